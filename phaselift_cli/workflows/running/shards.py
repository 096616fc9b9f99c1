"""One scan on many Dask workers. Each keeps runs of its frames, and gives their gradients."""

import math
import secrets
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.pointwise import chunks
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.frames import Frames
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.engines.scan import ScanEngine
from phaselift_cli.errors import TfprError
from phaselift_cli.models.base import IMAGE, Names, Params
from phaselift_cli.models.detector import AMPLITUDES, Evaluation, Loss
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.windows import MARGIN

LARGEST_SHARD, SHARDS_IN_MEMORY = 1 << 28, 24  # bytes; and a worker's memory holds so many


def _read(path: str, kind: str, rows: np.ndarray, stored: Layout, model: Scan, *_: Any) -> Any:
    """On a worker, whose processor may want another order."""
    own = scan_engine(model).frames.layout
    frames = np.memmap(path, kind, "r").reshape(-1, stored.frame_size)[rows]
    return (
        np.array(frames).ravel()
        if own.whole.matches(stored.whole)
        else own.pack(stored.unpack(frames))
    )


def _evaluate(
    model: Scan,
    data: np.ndarray,
    roles: np.ndarray,
    strays: np.ndarray,
    fields: dict[str, Any],
    *problem: Any,
) -> Evaluation:
    engine = scan_engine(model)
    strays = np.sort(engine.frames.layout.places_of(strays))
    frames = replace(engine.frames, data=data, roles=roles, strays=strays, **fields)
    return engine.derive(frames).evaluate(*problem)


class Shards:
    """Called with an engine, it gives one that evaluates a whole scan on the workers. They read
    their frames from files in `folder`, and Dask has those of a lost worker read again."""

    def __init__(self, client: Any, folder: Path, workers: int, memory: int) -> None:
        """`memory` is that of a worker."""
        self._client, self._folder, self._workers = client, folder, workers
        self._most = min(memory // SHARDS_IN_MEMORY, LARGEST_SHARD)
        self._futures: dict[int, list[Any]] = {}  # by the identity of an array
        self._runs: list[slice] = []
        self.moved = 0  # bytes of parameters and gradients, in the last evaluation

    def __call__(self, engine: Engine) -> Engine:
        frames = engine.frames
        if not self._runs:  # the first is the whole scan
            each = math.ceil(frames.data.nbytes / self._most / self._workers)
            size = math.ceil(frames.count / (each * self._workers))
            self._runs = [*chunks(frames.count, size)]
        is_whole = isinstance(engine, ScanEngine) and frames.count == self._runs[-1].stop
        return cast(Engine, _Sharded(engine, self)) if is_whole else engine

    def _spread(
        self, packed: np.ndarray, places: np.ndarray, engine: Engine, beside: list[Any]
    ) -> list[Any]:
        """Frames may share their row of `packed`. A shard is read where `beside` is."""
        if id(packed) not in self._futures:
            packed.tofile(path := self._folder / secrets.token_hex(8))
            layout, model = engine.frames.layout, cast(Scan, engine.model)
            optics = model.on(model.start["probe"], np.zeros((1, 2)), model.window_shape)
            rows = (np.unique(places[run]) for run in self._runs)
            self._futures[id(packed)] = [
                self._client.submit(
                    _read, str(path), packed.dtype.str, *(each, layout, optics, near), pure=False
                )
                for each, near in zip(rows, beside, strict=True)
            ]
            weakref.finalize(packed, self._forget, id(packed), path)
        return self._futures[id(packed)]

    def _forget(self, key: int, path: Path) -> None:
        del self._futures[key]
        path.unlink(missing_ok=True)

    def evaluate(self, engine: Engine, p: Params, loss: Loss, free: Names) -> Evaluation:
        model, frames = cast(Scan, engine.model), engine.frames
        data = self._spread(frames.data, np.arange(frames.count), engine, [None] * len(self._runs))
        roles = self._spread(frames.roles, frames.role_rows, engine, data)
        units = {"scale": frames.scale, "offset": frames.offset}
        by_frame = {"corners", *(name for name, each in model.blocks.items() if each.by_frame)}
        images = {IMAGE, "slices"} & p.keys()
        tasks, places, self.moved = [], [], 0
        for run, *shard in zip(self._runs, data, roles, strict=True):
            first = (p["corners"][run].min(axis=0) - MARGIN).clip(0).astype(int)
            last = (p["corners"][run].max(axis=0) + model.window_shape + MARGIN).astype(int)
            place: dict[str, Any] = dict.fromkeys(images, (..., *map(slice, first, last)))
            places.append(place := place | dict.fromkeys(by_frame, (run,)))
            own = {name: p[name][place.get(name, ...)] for name in p.keys() & model.start.keys()}
            own |= {name: own[name] - first for name in ("positions", "corners")}
            own[IMAGE] = p[IMAGE][place[IMAGE]]
            part = model.on(own["probe"][:1], own["positions"], own[IMAGE].shape)
            problem = own, loss, tuple(free)
            fields = units | {"shared_rows": np.unique_inverse(frames.role_rows[run])[1]}
            strays = frames.strays[slice(*frames.stray_bounds[[run.start, run.stop]])]
            strays = frames.layout.pixels_at(strays - run.start * frames.layout.frame_size)
            arguments = part, *shard, strays, fields, *problem
            tasks.append(self._client.submit(_evaluate, *arguments, pure=False))
            self.moved += sum(each.nbytes for each in (strays, *own.values()))
        gradients = {name: np.zeros(p[name].shape, p[name].dtype) for name in (IMAGE, *free)}
        sums = np.zeros((frames.count, 4))
        # In the shards' order, whoever has worked them out and whenever.
        for run, place, found in zip(self._runs, places, self._gathered(tasks), strict=True):
            sums[run] = found.by_frame
            for name, gradient in found.gradients.items():
                gradients[name][place.get(name, ...)] += gradient
            self.moved += sum(each.nbytes for each in (found.by_frame, *found.gradients.values()))
        engine.passes.count += 2
        return Evaluation(sums, gradients)

    def _gathered(self, tasks: list[Any]) -> list[Evaluation]:
        try:
            return self._client.gather(tasks)
        except Exception as error:
            raise TfprError(
                f"the workers failed on a shard of the scan ({type(error).__name__}: {error}). "
                "They need the output's folder, and memory for a shard; go on with --resume"
            ) from None


class _Sharded:
    """All but an evaluation stays with the local engine: it comes seldom, or frame after frame."""

    def __init__(self, local: Engine, shards: Shards) -> None:
        self._local, self._shards = local, shards

    def __getattr__(self, name: str) -> Any:
        return getattr(self._local, name)

    def derive(self, frames: Frames) -> Engine:
        return self._shards(self._local.derive(frames))

    def evaluate(self, p: Params, loss: Loss = AMPLITUDES, free: Names = ()) -> Evaluation:
        if p[IMAGE].ndim > 2:
            return self._local.evaluate(p, loss, free)
        return self._shards.evaluate(self._local, p, loss, free)
