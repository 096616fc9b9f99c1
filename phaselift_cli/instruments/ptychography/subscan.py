"""A few neighbouring frames of a scan, on which a reconstruction takes a moment."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.frames import Frames
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.engines.scan import Rates
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed
from phaselift_cli.instruments.ptychography.probes import scaled_to
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import IMAGE

FRAMES = 64
BATCH, LAST_RATE = 2, 0.3


class Trial(NamedTuple):
    geometry: Geometry
    probe: np.ndarray
    image: np.ndarray | None = None
    loss: float = np.inf  # of the held-out pixels


def _neighbours(positions: np.ndarray, middle: np.ndarray, reach: float) -> np.ndarray:
    """A dense scan is thinned out, so that the subscan is still wider than the probe."""
    distances = np.linalg.norm(positions - middle, axis=1)
    near = np.argsort(distances, kind="stable")[: max(FRAMES, np.sum(distances <= reach))]
    return np.sort(np.random.default_rng(0).permutation(near)[:FRAMES])


def _variety(frames: Frames, which: np.ndarray) -> float:
    return float(np.sqrt(np.maximum(frames.read(which[::4])[0], 0)).var(axis=0).sum())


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
        """Epochs of rPIE, from the trial's image or from a clear specimen."""
        scan, probe, image = self._scan, trial.probe, trial.image
        positions, shape = framed(trial.geometry.applied(self.positions), scan.model.window_shape)
        if image is None:
            probe, image = (
                scaled_to(probe, scan.mean_frame),
                np.ones(shape, scan.model.complex_type),
            )
        model = scan.model.on(probe.astype(scan.model.complex_type), positions, shape)
        engine = scan_engine(model, min(scan.threads, BATCH) if is_alone else 1).derive(
            self._frames
        )
        p, rng = model.start | {IMAGE: image}, np.random.default_rng(0)
        for rate in np.minimum(1, LAST_RATE * 1.35 ** np.arange(epochs)[::-1]):
            rates = Rates(BATCH, rate, 0.8 * rate * moves_probe)
            p, met = engine.epoch(p, rng.permutation(len(positions)), rates)
        return Trial(
            trial.geometry, p["probe"], p[IMAGE], np.nan_to_num(met.held_out_loss, nan=np.inf)
        )

    def run_all(self, trials: Sequence[Trial], epochs: int, moves_probe: bool) -> list[Trial]:
        run = partial(self.run, epochs=epochs, moves_probe=moves_probe)
        threads = self._scan.threads
        abreast = len(trials) - (len(trials) % threads == 1)  # one that is left over gets all cores
        done = shared_out(partial(run, is_alone=False), trials[:abreast], threads)
        return [*done, *map(run, trials[abreast:])]
