"""Epochs of rPIE on a scan: small batches move the image and the probe quickly, from far away."""

from typing import cast

import numpy as np

from phaselift_cli.engines.scan import Rates, ScanEngine
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import GAINS, Evaluation
from phaselift_cli.models.slices import SLICES, THIN, is_thick
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import progress_of
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Method, Progress, Step

EPOCHS, ROUGH_EPOCHS = 6, 3  # the rough ones spare the shifts by fractions of a pixel
THICK_EPOCHS = 10
DECAY, THICK_DECAY = 0.62, 0.8  # of the image's rate: slices take longer to share out a specimen


def shuffled(corners: np.ndarray, batch: int, rng: np.random.Generator) -> np.ndarray:
    """Each batch has a frame from each strip of the scan, so that its frames seldom overlap."""
    strips = np.array_split(np.argsort(corners[:, 0], kind="stable"), batch)
    turns = np.concatenate([rng.permutation(len(strip)) for strip in strips])
    return np.concatenate(strips)[np.argsort(turns, kind="stable")]


def stepped_gains(engine: ScanEngine, p: Params, met: Evaluation) -> np.ndarray:
    """Half of Newton's step in their logarithm: the epoch has given the image the same cue."""
    change = -2 * p[GAINS] * met.gradients[GAINS] / (engine.frames.light_by_frame + 1e-30)
    block = engine.model.blocks[GAINS]
    assert block.gauge and block.bounds
    return np.clip(p[GAINS] * np.exp(block.gauge(np.clip(change, -1, 1))), *block.bounds)


class Rpie(Method):
    """The rates shrink from epoch to epoch, as the noise of small batches would else remain."""

    kept = ("epochs", "image", "probe", "gains", "slices")

    def __init__(self, problem: IntensityProblem, settings: Settings, step: Step) -> None:
        self._problem, self._step = problem, step
        frames = problem.split if step.holds_out else problem.frames
        self._engine = cast(ScanEngine, problem.engine.derive(frames))
        self.epochs, self.image, self.probe = 0, problem.image, problem.params["probe"]
        self.gains, self.slices = problem.params[GAINS], (THIN | problem.params)[SLICES]

    def estimate(self) -> Params:
        found = {IMAGE: self.image, "probe": self.probe, GAINS: self.gains}
        return found | {SLICES: self.slices} if len(self.slices) else found

    def advance(self) -> Progress:
        problem, frames, number = self._problem, self._engine.frames, self.epochs
        p = problem.params | self.estimate()
        # The steps of a batch wait in the cache, where those of slices take more room.
        batch = int(np.clip(frames.count // (256 if is_thick(p) else 128), 2, 32))
        order = shuffled(p["corners"], batch, np.random.default_rng([problem.choices.seed, number]))
        of_image, of_probe = 1.4 * DECAY**number, 0.5**number
        if is_thick(p):  # at first, the probe would take up what the slices still lack
            of_image, of_probe = 1.4 * THICK_DECAY**number, 0.4 * THICK_DECAY**number * (number > 1)
        elif number < ROUGH_EPOCHS:
            p = p | {"positions": p["corners"]}
        rates = Rates(batch, of_image, of_probe * ("probe" in self._step.free))
        p, met = self._engine.epoch(p, order, rates)
        self.image = p[IMAGE].real if problem.is_real else p[IMAGE]
        self.epochs, self.probe, self.slices = number + 1, p["probe"], p.get(SLICES, self.slices)
        if GAINS in self._step.free:
            self.gains = stepped_gains(self._engine, p, met)
        return progress_of(frames, self._step, self.image, met.by_frame.sum(axis=0))
