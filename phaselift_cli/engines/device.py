"""The array engine on a device, which keeps the frames and the model's constants."""

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from phaselift_cli.core import arrays
from phaselift_cli.core.arrays import Array
from phaselift_cli.core.pointwise import chunks
from phaselift_cli.core.resources import available_memory
from phaselift_cli.engines.array import BATCH, Engine
from phaselift_cli.engines.frames import Frames, Which
from phaselift_cli.engines.masks import MasksEngine
from phaselift_cli.engines.scan import ScanEngine
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.models.base import IMAGE, Model, Params

ROOM = 0.3  # of the free memory, that one set of frames may take
WORKSPACE = 2000  # bytes for each pixel of a batch: some dozen arrays, with modes and slices
TOLERANCE = 1e-2  # of single precision, where a gradient has large terms that cancel
_SINGLE = {"float64": np.float32, "complex128": np.complex64}


def _constants(value: Any, depth: int = 3) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value if not isinstance(value.base, np.ndarray) else value.base
    elif depth and isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _constants(each, depth - 1)


class Device:
    """Calling it copies an array there, unless it holds that already."""

    def __init__(self, sample: Array, free_bytes: Callable[[], int], batch: int = BATCH) -> None:
        """`sample` is any array on it."""
        self._xp, self._place, self._free_bytes = (
            arrays.namespace(sample),
            sample.device,
            free_bytes,
        )
        self._has_double, self.batch = arrays.widest(sample) == self._xp.float64, batch
        self._held: dict[int, Array] = {}  # by the identity of an array on the host
        self._frames = weakref.WeakKeyDictionary[Frames, tuple[Array, Array] | None]()
        self._models = weakref.WeakKeyDictionary[Model, Model]()
        arrays.PUTS[type(sample), str(self._place)] = self

    def _sent(self, values: np.ndarray) -> Array:
        kind = None if self._has_double else _SINGLE.get(values.dtype.name)
        return self._xp.asarray(np.array(values, kind, order="C"), device=self._place)

    def __call__(self, values: np.ndarray) -> Array:
        values = np.asarray(values)
        whole = values.base if isinstance(values.base, np.ndarray) else values
        is_part = values.dtype == whole.dtype and values.flags.c_contiguous
        if not is_part or (held := self._held.get(id(whole))) is None:
            return self._sent(values)
        first = (values.ctypes.data - whole.ctypes.data) // values.itemsize
        return self._xp.reshape(held[first : first + values.size], values.shape)

    def hold(self, model: object) -> None:
        for each in _constants(vars(model)):
            is_new = id(each) not in self._held and each.flags.c_contiguous
            if is_new and each.nbytes < ROOM * self._free_bytes() and each.dtype.kind in "fc":
                self._held[id(each)] = self._sent(each.reshape(-1))
                weakref.finalize(each, self._held.pop, id(each))

    def _whole(self, frames: Frames) -> tuple[Array, Array] | None:
        if (frames.real_type().itemsize + 1) * math.prod(frames.shape) > ROOM * self._free_bytes():
            return None
        first = [*map(self._sent, frames.read(slice(1)))]
        data, roles = (self._xp.empty(frames.shape, dtype=a.dtype, device=a.device) for a in first)
        for part in chunks(frames.count, max(self.batch // frames.layout.frame_size, 1)):
            data[part, ...], roles[part, ...] = map(self._sent, frames.read(part))
        return data, roles

    def read(self, frames: Frames, which: Which) -> list[Array]:
        """Frames that do not fit are streamed."""
        if frames not in self._frames:
            self._frames[frames] = self._whole(frames)
        if (whole := self._frames[frames]) is None:
            return [*map(self._sent, frames.read(which))]
        if isinstance(which, slice):
            return [each[which, ...] for each in whole]
        return [self._xp.take(each, self._sent(which), axis=0) for each in whole]

    def engine(self, engine: Engine) -> Engine:
        """With the same model and frames, in the same order on the host."""
        model = engine.model
        if isinstance(engine, MasksEngine) and not hasattr(model, "masks"):
            if model not in self._models:  # the C engine has taken them
                self._models[model] = copy.copy(model)
                vars(self._models[model]).update(masks=engine.masks)
            model = self._models[model]
        self.hold(model)
        kind = next(each for each in (ScanEngine, MasksEngine, Engine) if isinstance(engine, each))
        other = kind(model, engine.threads if self._xp is np else 1, self).derive(engine.frames)
        other.passes, other.pointwise = engine.passes, engine.pointwise
        other.batch, other.read = self.batch, self.read
        return other

    def check(self, engine: Engine, p: Params) -> None:
        """One batch must give what it does on the CPU."""
        rng, image = np.random.default_rng(0), p[IMAGE]
        p = p | {IMAGE: image * np.exp(1j * rng.random(image.shape)).astype(np.complex64)}
        there = self.engine(engine)
        here = type(there)(there.model).derive(there.frames)
        for found, true in zip(there.first_batch(p), here.first_batch(p), strict=True):
            self.confirm(found, true)

    def confirm(self, found: np.ndarray, true: np.ndarray) -> None:
        if not np.linalg.norm(found - true) <= TOLERANCE * np.linalg.norm(true):
            raise TfprError(
                f"device: {self._place} computes a test batch wrongly; check its driver and "
                "the build of PyTorch, or use device: cpu"
            )


@cache
def _numpy() -> Device:
    return Device(np.zeros(1), available_memory)


@cache
def _torch(name: str) -> Device:
    try:
        import array_api_compat  # noqa: F401
        import torch
    except ImportError:
        raise InputError(
            "engine: torch and any device but the CPU need PyTorch: install tfpr with its gpu "
            "extra, pip install '.[gpu]'"
        ) from None
    kind, _, number = name.partition(":")
    count = torch.cuda.device_count() if kind == "cuda" else int(torch.backends.mps.is_available())
    if kind != "cpu" and int(number or 0) >= count:
        raise InputError(
            f"device: {name} is not there; PyTorch {torch.__version__} finds {count or 'no'} "
            f"{kind} device{'s' * (count != 1)}"
        )
    sample = torch.zeros(1, device=name)
    if kind == "cpu":
        return Device(sample, available_memory, 2 * BATCH)
    free = (lambda: torch.cuda.mem_get_info(name)[0]) if kind == "cuda" else available_memory
    return Device(sample, free, int(np.clip(free() // WORKSPACE, BATCH, 1 << 24)))


def device_for(engine: str, device: str, threads: int) -> Device | None:
    """None where a problem's own engine runs: the C kernels if they apply, and else NumPy."""
    if engine == "torch" or (engine == "auto" and device != "cpu"):
        found = _torch(device)
        import torch

        torch.set_num_threads(threads)
        return found
    if device != "cpu":
        raise InputError(f"device: {device} needs engine: torch or auto, not {engine}")
    return _numpy() if engine == "numpy" else None
