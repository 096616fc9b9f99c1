"""A few neighbouring frames of a scan, on which a reconstruction takes a moment."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.frames import Frames
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.engines.scan import Rates, ScanEngine
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed
from phaselift_cli.instruments.ptychography.preconditioners import position_curvatures
from phaselift_cli.instruments.ptychography.probes import scaled_to
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import GAINS
from phaselift_cli.models.scan import placed, without_trend
from phaselift_cli.solvers.polish.rpie import stepped_gains

FRAMES = 64
BATCH, LAST_RATE = 2, 0.3
POSITIONS_EVERY = 4  # epochs


class Trial(NamedTuple):
    geometry: Geometry
    probe: np.ndarray
    image: np.ndarray | None = None
    loss: float = np.inf  # of the held-out pixels
    offsets: np.ndarray | float = 0.0  # of the positions, from where the geometry puts them
    gains: np.ndarray | float = 1.0

    def times(self, factor: complex) -> "Trial":
        """In another geometry, from a clear specimen."""
        return self._replace(geometry=self.geometry.times(factor), image=None)


def _neighbours(positions: np.ndarray, middle: np.ndarray, reach: float) -> np.ndarray:
    """A dense scan is thinned out, so that the subscan is still wider than the probe."""
    distances = np.linalg.norm(positions - middle, axis=1)
    near = np.argsort(distances, kind="stable")[: max(FRAMES, np.sum(distances <= reach))]
    return np.sort(np.random.default_rng(0).permutation(near)[:FRAMES])


def _variety(frames: Frames, which: np.ndarray) -> float:
    return float(np.sqrt(np.maximum(frames.read(which[::4])[0], 0)).var(axis=0).sum())


def _stepped_positions(engine: ScanEngine, p: Params) -> Params:
    """Newton's step, but for a linear map, which is the geometry's."""
    gradient = engine.evaluate(p, free=("positions",)).gradients["positions"]
    curvature = position_curvatures(p[IMAGE], p["probe"], p["corners"])
    move = np.clip(-1.5 * gradient / (curvature + 0.3 * curvature.mean() + 1e-9), -1, 1)
    moved = p["positions"] + without_trend(p["positions"])(np.nan_to_num(move))
    return placed(moved, p[IMAGE].shape, engine.model.window_shape)


class Subscan:
    """It lies in the scan's middle, unless the specimen has far more detail elsewhere."""

    def __init__(self, scan: ScanProblem) -> None:
        self._scan, reach, positions = scan, min(scan.model.window_shape) / 3, scan.positions
        low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
        places = [(row, column) for row in (low[0], high[0]) for column in (low[1], high[1])]
        choices = [_neighbours(positions, np.array(each), reach) for each in (middle, *places)]
        varieties = [_variety(scan.frames, each) for each in choices]
        chosen = choices[np.argmax([1.5 * varieties[0], *varieties[1:]])]
        self.positions = positions[chosen]
        self._frames = scan.frames.subset(chosen).holding_out(scan.choices.seed)

    def frames(self) -> np.ndarray:
        """Pixels that are not used show the mean frame."""
        data, roles = self._frames.read()
        return np.where(roles, np.maximum(data, 0), self._scan.mean_frame).astype("f")

    def run(self, trial: Trial, epochs: int, moves_probe: bool, is_alone: bool = True) -> Trial:
        """Epochs of rPIE, from the trial's image or from a clear specimen. Gains and positions
        move too, or a false scale would make up for their errors."""
        scan, probe, image = self._scan, trial.probe, trial.image
        stated, shape = framed(trial.geometry.applied(self.positions), scan.model.window_shape)
        if image is None:
            probe = scaled_to(probe, scan.mean_frame)
            image = np.ones(shape, scan.model.complex_type)
        model = scan.model.on(probe.astype(scan.model.complex_type), stated, shape)
        threads = min(scan.threads, BATCH) if is_alone else 1
        engine, rng = scan_engine(model, threads).derive(self._frames), np.random.default_rng(0)
        p = model.start | placed(stated + trial.offsets, shape, model.window_shape)
        p |= {IMAGE: image, GAINS: p[GAINS] * trial.gains}
        for left in range(epochs)[::-1]:
            rate = min(1, LAST_RATE * 1.35**left)
            rates = Rates(BATCH, rate, 0.8 * rate * moves_probe)
            p, met = engine.epoch(p, rng.permutation(len(stated)), rates)
            if not np.isfinite(met.loss):
                return trial._replace(loss=np.inf)
            if scan.may_fit(GAINS):
                p |= {GAINS: stepped_gains(engine, p, met)}
            if scan.may_fit("positions") and left % POSITIONS_EVERY == 2:
                p |= _stepped_positions(engine, p)
        found = p["probe"], p[IMAGE], met.held_out_loss, p["positions"] - stated, p[GAINS]
        return Trial(trial.geometry, *found)

    def run_all(self, trials: Sequence[Trial], epochs: int, moves_probe: bool) -> list[Trial]:
        run = partial(self.run, epochs=epochs, moves_probe=moves_probe)
        threads = self._scan.threads
        abreast = len(trials) - (len(trials) % threads == 1)  # one that is left over gets all cores
        done = shared_out(partial(run, is_alone=False), trials[:abreast], threads)
        return [*done, *map(run, trials[abreast:])]
