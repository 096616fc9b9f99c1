"""Finds the regularisation that the data call for, and the image that goes with it.

The penalty starts too strong and is halved again and again. Under `auto`, detector pixels that
were kept out of the fit say when to stop. This also leads scarce clean data past local minima.
"""

import json
from typing import Any

import numpy as np

from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import Stateful
from phaselift_cli.optics.detector import Loss, LossKind
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.noise import variance_model
from phaselift_cli.solvers.polish.denoise import denoised
from phaselift_cli.solvers.polish.descent import Descent

WEAKEST = 2e-4  # a penalty below this is taken as none
NEAR_GAUSSIAN = 30.0  # a larger shift gains nothing, and bright peaks would slow the descent
TRUSTED_COVERAGE = 0.05
PLATEAU = 1.2


def likelihood(problem: IntensityProblem, image: np.ndarray, kind: str) -> Loss:
    """The loss for a kind of fidelity. Under `auto`, the misfits of `image` choose it."""
    if kind in ("tikhonov", "ball"):
        return Loss(LossKind.GAUSSIAN)
    least = 0.01 * problem.typical_level  # keeps the logarithm's slope bounded
    if kind == "poisson":
        return Loss(LossKind.POISSON, least)
    fitted = problem.optics.predicted(image)
    measured = problem.sample(problem.data)
    read, gain = variance_model(problem.sample(fitted), measured)
    # Shifted so, Poisson counts have the variance of counts with read noise.
    shift = max(read / gain, least, -2 * float(measured.min()))
    return Loss(LossKind.POISSON, min(shift, NEAR_GAUSSIAN * problem.typical_level))


class Regulariser(Stateful):
    """Its stages: `path`, then `loose` and `final`, or `final` alone; then `done`."""

    kept = (
        *("stage", "stall", "image", "strength", "held_out_loss", "rises"),
        *("is_noisy", "noise", "denoises", "needless", "choices"),
    )

    def __init__(self, descent: Descent) -> None:
        self._descent, self._problem = descent, descent.problem
        self._fidelity = descent.settings.fidelity
        self.stage = "done"
        self.stall = Stall(8, 1 - 1e-5)
        self.image: np.ndarray | None = None  # the best so far
        self.strength = 0.0  # of the penalty that gave it
        self.held_out_loss = float("inf")  # its mean
        self.rises = 0
        self.is_noisy = False  # whether that is known beforehand
        self.noise = 0.0  # the least residual, corrected for the unknowns fitted
        self.denoises = False
        self.needless = False  # whether the data turned out to need no penalty
        self.choices = "{}"  # as JSON, once it is done

    def begin(self, image: np.ndarray, misfit: float, is_noisy: bool) -> None:
        descent, problem, fidelity = self._descent, self._problem, self._fidelity
        self.image, self.held_out_loss, self.rises = image, float("inf"), 0
        self.denoises, self.needless, self.choices = False, False, "{}"
        self.is_noisy, self.noise = is_noisy and fidelity.kind != "exact", 1.0
        descent.use_loss(likelihood(problem, image, fidelity.kind))
        if fidelity.alpha:
            power = 2 if fidelity.kind == "tikhonov" else 1
            alpha = fidelity.alpha * problem.tensor_scale / problem.data_scale**power
            self.strength = alpha / descent.curvature
            self._enter("final", self.strength)
        else:
            # The best strength is some tens of times the relative error of a plain fit.
            error = misfit / max(2 * (problem.redundancy - 1), 0.5) ** 0.5
            self._enter("path", min(max(80 * error, 0.2), 50))

    def _free_share(self, fitted: int) -> float:
        """The share of the measurements that the unknowns cannot follow."""
        return max(1 - self._problem.real_unknowns / fitted, 0.05)

    def _enter(self, stage: str, strength: float, image: np.ndarray | None = None) -> None:
        holds_out = stage != "final" and self._fidelity.kind != "ball"
        image = self.image if image is None else image
        assert image is not None
        self._descent.begin(image, strength, holds_out)
        self.stage = stage
        self.stall.reset()

    def step(self) -> None:
        descent = self._descent
        descent.step()
        self.stall.observe(descent.lbfgs.value)
        free = self._free_share(self._problem.used_count)
        self.noise = min(self.noise, descent.residual / free**0.5)
        if self.stage == "final" and not self.denoises:
            self.image = descent.image
        if self.stall.stalled or descent.steps >= self._steps_allowed():
            ends = {"path": self._after_path, "loose": self._after_loose}
            ends.get(self.stage, self._after_final)()

    def _steps_allowed(self) -> float:
        if self._fidelity.alpha:
            return float("inf")
        return 12 if self._problem.is_ample else 20 + 4 * np.log2(1 + 0.2 / self._descent.strength)

    def _after_path(self) -> None:
        descent, kind = self._descent, self._fidelity.kind
        mean = descent.held_out_loss / max(descent.held_out_count, 1)
        if kind in ("exact", "ball") or mean < self.held_out_loss:
            self.image, self.strength, self.held_out_loss = descent.image, descent.strength, mean
            self.rises = 0
        no_worse = mean <= PLATEAU * self.held_out_loss
        if mean > self.held_out_loss and (self.is_noisy or not no_worse):
            self.rises += 1  # on clean data a plateau may still lead down
        if kind == "ball" and descent.residual <= (self._fidelity.noise or 0):
            self._enter("final", self.strength)
        elif self.rises < 2 and descent.strength > WEAKEST:
            self._enter("path", descent.strength / 2, descent.image)
        elif descent.strength <= WEAKEST and no_worse and not self.is_noisy:
            self.image, self.stage, self.needless = descent.image, "done", True
        elif descent.penalty_name == "tv" and self._problem.redundancy > 1.5:
            self._enter("loose", self.strength / 100, descent.image)
        else:
            self._enter("final", self.strength)

    def _denoised(self) -> np.ndarray:
        """A fit with next to no penalty is the truth plus nearly white noise of known variance."""
        descent, problem = self._descent, self._problem
        free = self._free_share(descent.fitted_count)
        per_unknown = 2 * descent.loss / descent.fitted_count / free**2
        per_pixel = per_unknown * problem.real_unknowns / problem.covered_count
        trusted = problem.coverage > TRUSTED_COVERAGE
        variance = per_pixel / np.where(trusted, problem.coverage, 1)
        return denoised(descent.image, variance, trusted)

    def _after_loose(self) -> None:
        descent, candidate = self._descent, self._denoised()
        mean = descent.fit(candidate).held_out_loss / max(descent.held_out_count, 1)
        if mean < self.held_out_loss:
            self.image, self.held_out_loss, self.denoises = candidate, mean, True
            self._enter("final", descent.strength, descent.image)
        else:
            self._enter("final", self.strength)

    def _after_final(self) -> None:
        if self.denoises:
            self.image = self._denoised()
        self.stage, self.choices = "done", json.dumps(self._choices())

    def _choices(self) -> dict[str, Any]:
        """The objective in the terms of the settings: a large shift makes the loss Gaussian."""
        descent, problem = self._descent, self._problem
        alpha = self.strength * descent.curvature * problem.data_scale / problem.tensor_scale
        if descent.kind == LossKind.GAUSSIAN:
            fidelity, alpha = "tikhonov", alpha * problem.data_scale
        elif descent.shift > problem.typical_level:
            fidelity, alpha = "tikhonov", alpha * problem.data_scale * (descent.shift + 1)
        else:
            fidelity = "poisson"
        return {
            "fidelity": fidelity if self._fidelity.kind == "auto" else self._fidelity.kind,
            "alpha": alpha,
            "penalty": descent.penalty_name,
            "denoised": self.denoises,
            "noise": self.noise,
        }
