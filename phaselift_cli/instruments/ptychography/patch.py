"""A few neighbouring frames of a scan, on which a reconstruction takes a moment."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.threads import shared_out
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed
from phaselift_cli.instruments.ptychography.probes import scaled_to
from phaselift_cli.optics.detector import Role
from phaselift_cli.optics.scan import ScanOptics, Steps
from phaselift_cli.optics.scan_compiled import fastest_scan

FRAMES = 64
HELD_OUT = 0.08
BATCH, LAST_RATE = 2, 0.3

# The packed data and roles of some frames.
Reader = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Trial(NamedTuple):
    geometry: Geometry
    probe: np.ndarray
    image: np.ndarray | None = None
    loss: float = np.inf  # of the held-out pixels


def _neighbours(positions: np.ndarray, middle: np.ndarray, reach: float) -> np.ndarray:
    """A dense scan is thinned out, so that the patch is still wider than the probe."""
    distances = np.linalg.norm(positions - middle, axis=1)
    near = np.argsort(distances, kind="stable")[: max(FRAMES, np.sum(distances <= reach))]
    return np.sort(np.random.default_rng(0).permutation(near)[:FRAMES])


def _variety(read: Reader, frames: np.ndarray) -> float:
    return float(np.sqrt(np.maximum(read(frames[::4])[0], 0)).var(axis=0).sum())


class Patch:
    """It lies in the scan's middle, unless the specimen has far more detail elsewhere."""

    def __init__(self, optics: ScanOptics, positions: np.ndarray, read: Reader) -> None:
        self._optics, reach = optics, min(optics.window_shape) / 3
        low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
        places = [(row, column) for row in (low[0], high[0]) for column in (low[1], high[1])]
        choices = [_neighbours(positions, np.array(each), reach) for each in (middle, *places)]
        varieties = [_variety(read, each) for each in choices]
        chosen = choices[np.argmax([1.5 * varieties[0], *varieties[1:]])]
        self.positions = positions[chosen]
        self._data, roles = read(chosen)
        is_held = np.random.default_rng(0).random((len(chosen), *optics.frame_shape)) < HELD_OUT
        is_held = optics.layout.pack(is_held).reshape(roles.shape)
        self._roles = np.where(is_held, roles * np.uint8(Role.HELD_OUT), roles)

    def frames(self) -> np.ndarray:
        """Pixels that are not used show the mean frame."""
        unpack, mean = self._optics.layout.unpack, self._optics.mean_frame
        return np.where(unpack(self._roles), np.maximum(unpack(self._data), 0), mean).astype("f")

    def run(self, trial: Trial, epochs: int, moves_probe: bool, is_alone: bool = True) -> Trial:
        """Goes on from the trial's image, or from a clear specimen."""
        whole = self._optics
        positions, shape = framed(trial.geometry.applied(self.positions), whole.window_shape)
        probe, image = trial.probe, trial.image
        if image is None:
            probe, image = scaled_to(probe, whole.mean_frame), np.ones(shape, whole.complex_type)
        probe = probe.astype(whole.complex_type)
        scan = replace(whole.scan, probe=probe, positions=positions, image_shape=shape)
        optics = fastest_scan(scan, min(whole.threads, BATCH) if is_alone else 1)
        rng = np.random.default_rng(0)
        for rate in np.minimum(1, LAST_RATE * 1.35 ** np.arange(epochs)[::-1]):
            steps = Steps(BATCH, rate, 0.8 * rate * moves_probe)
            order = rng.permutation(len(positions))
            image, sums = optics.epoch(image, self._data.ravel(), self._roles.ravel(), order, steps)
        return Trial(
            trial.geometry, optics.values["probe"], image, np.nan_to_num(sums[1], nan=np.inf)
        )

    def run_all(self, trials: Sequence[Trial], epochs: int, moves_probe: bool) -> list[Trial]:
        run = partial(self.run, epochs=epochs, moves_probe=moves_probe)
        threads = self._optics.threads
        abreast = len(trials) - (len(trials) % threads == 1)  # one that is left over gets all cores
        done = shared_out(partial(run, is_alone=False), trials[:abreast], threads)
        return [*done, *map(run, trials[abreast:])]
