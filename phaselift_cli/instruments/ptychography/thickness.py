"""Whether a specimen that was solved as one slice is too thick for that."""

from dataclasses import replace

import numpy as np

from phaselift_cli.instruments.ptychography.problem import SLICES_GAIN, ScanProblem
from phaselift_cli.models.base import Params
from phaselift_cli.models.slices import SLICES, SPACING
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Step
from phaselift_cli.trust.residuals import examine

TRIED = 2**19  # pixels of the frames
SPACINGS = 6.0, 16.0
ITERATIONS = 12  # in many more, slices would also take up what else the model lacks
NOTABLE = 0.02  # of the misfit that is no noise. The image's grid alone can leave nearly as much.


def _between_clear_slices(scan: ScanProblem, spacing: float) -> ScanProblem:
    """It gives the same frames. The near field begins at the last slice, so none follows there."""
    clear, back = np.ones_like(scan.image), scan.depth.thickness / 2 - 1.5 * spacing
    slices = np.array([clear, scan.image, clear][: 2 + scan.is_far])
    moved = {SLICES: slices, SPACING: np.array(spacing)}
    return scan.at(scan.params | moved | {"probe": scan.model.refocused(scan.probe, back)})


def with_slices_gain(scan: ScanProblem, settings: Settings, step: Step) -> Params:
    """The share of the held-out loss that further slices remove, in the middle of the scan."""

    def descended(part: ScanProblem, *free: str) -> tuple[ScanProblem, float]:
        descent = Descent(part, settings, replace(step, free=(*step.free, *free)))
        loss = descent.advance_by(ITERATIONS).held_out_loss
        return part.at(part.params | descent.estimate()), loss

    part = scan.middle(TRIED)
    fitted = part.predict()
    if part.misfit * examine(part, fitted, fitted, 0, ()).model_share ** 0.5 < NOTABLE:
        return scan.params | {SLICES_GAIN: np.zeros(())}
    part, _ = descended(part)  # or slices would gain by converging sooner
    thick = min(descended(_between_clear_slices(part, each), SLICES)[1] for each in SPACINGS)
    return scan.params | {SLICES_GAIN: np.array(1 - thick / (descended(part)[1] or 1))}
