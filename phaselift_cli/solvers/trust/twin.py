"""Repeats the end of a run in small, on an object that is known, to see how far off it ends.

That object is the answer with other fine detail. Its data get the run's own residuals with random
signs, and the descent gets the run's loss and penalty. So the twin suffers from the same noise,
smoothing, slow directions and blind spots.
"""

import copy
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.pointwise import chunks, inner
from phaselift_cli.optics.detector import Loss, LossKind, Role, squared_modulus
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.trust.uncertainty import fine_detail

MOST_DETAIL = 0.5  # of the image's norm; from further off, a descent could lose its way
DETAIL = 0.7  # of the answer's own
DARK = 3.0
SLOW, SLOW_WAVES = 0.05, 8  # a smooth factor, for the slow phase that scans fix last
SETTLED = 0.03  # the error has changed by less than this over the last third of the steps
NEAR = 0.02  # an error from which a steady fall may be extrapolated
SAME_FIT = 1.3  # a twin whose misfit is so near the run's has come as far
LEAST_STEPS = 4
MOST_SKEW = 4.0


class Trace(NamedTuple):
    """How the twin's error fell with its misfit."""

    misfits: list[float]
    errors: list[float]
    difference: np.ndarray  # of the strongest mode, at the end

    def error_at(self, misfit: float) -> float:
        """How far off it would end, had it gone on to fit so well."""
        misfits, errors = np.log(np.minimum.accumulate(self.misfits)), np.log(self.errors)
        wanted = min(np.log(misfit + 1e-30), misfits[-1])
        half = len(errors) // 2
        power = (errors[half] - errors[-1]) / max(misfits[half] - misfits[-1], 1e-3)
        return float(np.exp(errors[-1] + np.clip(power, 0, 1) * (wanted - misfits[-1])))


class Twin:
    def __init__(
        self,
        problem: IntensityProblem,
        settings: Settings,
        image: np.ndarray,
        loss: Loss,
        strength: float,
        seed: int,
    ) -> None:
        self._problem, self._loss, self._strength = problem, loss, strength
        self._answer, self._rng = image, np.random.default_rng(seed)
        self.truth = self._confined(image + self._other_detail())
        twin = copy.copy(problem)
        self._descent = Descent(twin, settings)
        self._descent.use_loss(loss)
        self.curvature = self._descent.curvature
        twin.data = self.data = problem.optics.predicted(self.truth)

    def _modes(self, image: np.ndarray) -> np.ndarray:
        return image.reshape(-1, *self._problem.optics.image_shape)

    def _confined(self, image: np.ndarray) -> np.ndarray:
        support = self._problem.support
        return (image if support is None else image * support).astype(self._answer.dtype)

    def _normal(self, shape: tuple[int, ...]) -> np.ndarray:
        """Of mean square one, and of the image's type."""
        kind = self._answer.dtype
        parts = 1 + (kind.kind == "c")
        values = self._rng.random((*shape[:-1], parts * shape[-1]), self._answer.real.dtype)
        return ((values - 0.5) * (12 / parts) ** 0.5).view(kind)

    def _other_detail(self) -> np.ndarray:
        covered, answer = self._problem.covered, self._answer
        squares = np.array([fine_detail(mode, covered) for mode in self._modes(answer)])
        # Beside a bright point, what is dark stays dark.
        sizes = np.sqrt(np.minimum(squares, DARK * squared_modulus(self._modes(answer))))
        detail = (sizes * covered).reshape(answer.shape) * self._normal(answer.shape)
        relative = (inner(detail, detail) / inner(answer, answer)) ** 0.5
        return detail * min(DETAIL, MOST_DETAIL / (relative + 1e-30))

    def _slow_factor(self) -> np.ndarray:
        orders = np.arange(SLOW_WAVES)
        down, across = (
            np.cos(np.pi * np.outer(np.linspace(0, 1, length), orders))
            for length in self._answer.shape[-2:]
        )
        sizes = np.hypot(*np.meshgrid(orders, orders))
        sizes[0, 0] = np.inf
        weights = self._normal(sizes.shape) / sizes * (2 * SLOW / np.linalg.norm(1 / sizes))
        return 1 + (down @ weights).astype(weights.dtype) @ across.T

    def add_noise(self, fitted: np.ndarray, factor: float) -> None:
        """`fitted` is the answer's prediction, and `factor` restores what the fit absorbed."""
        for part in chunks(fitted.size):
            clean, model = np.maximum(self.data[part], 0), np.maximum(fitted[part], 0)
            chance = self._rng.random(len(clean), clean.dtype)
            noisy = _noisy(self._loss, clean, model, self._problem.data[part], factor, chance)
            self.data[part] = noisy * (self._problem.roles[part] != Role.UNUSED)

    def run(self, most_steps: int, goal: float) -> Trace:
        """It may stop early while its misfit is far above `goal`."""
        descent, misfits, errors = self._descent, [], []
        descent.begin(
            self._confined(self._problem.modulated(self._answer, self._slow_factor())),
            self._strength,
        )
        for step in range(max(most_steps, LEAST_STEPS)):
            before = descent.lbfgs.point
            descent.step()
            if step and descent.lbfgs.point is before:
                continue
            difference, error = self._apart(descent.image)
            misfits.append(descent.misfit + 1e-30)
            errors.append(error)
            if len(errors) >= LEAST_STEPS and _has_ended(misfits, errors, goal):
                break
        return Trace(misfits, errors, difference)

    def _apart(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        """After the best phase, or the best mixing of modes, where the data see the image."""
        problem = self._problem
        found, truth = (
            np.array([*map(problem.framed, self._modes(a))]) for a in (image, self.truth)
        )
        lit = truth if problem.lit is None else truth * problem.lit
        left, _, right = np.linalg.svd([[np.vdot(f, t) for f in found] for t in lit])
        difference = np.tensordot((left @ right).astype(found.dtype), found, 1) - truth
        seen = difference if problem.lit is None else difference * problem.lit
        return difference[0], (inner(seen, seen) / (inner(lit, lit) or 1)) ** 0.5 + 1e-30


def _noisy(
    loss: Loss,
    clean: np.ndarray,
    model: np.ndarray,
    data: np.ndarray,
    factor: float,
    chance: np.ndarray,
) -> np.ndarray:
    """`clean`, as far off in the terms of the loss as `data` are from `model`."""
    if loss.kind == LossKind.AMPLITUDE:
        size = factor * (np.sqrt(np.maximum(data, 0)) - np.sqrt(model))
        return (np.sqrt(clean) + np.copysign(size, chance - 0.5)) ** 2
    size = factor * np.abs(data - model)
    if loss.kind == LossKind.GAUSSIAN:
        return clean + np.copysign(size, chance - 0.5)
    # A count cannot fall far below a small mean. So it falls often by little, and rises seldom.
    size *= np.sqrt((clean + loss.shift) / (model + loss.shift))
    skew = np.clip(size / (clean + loss.shift), 1, MOST_SKEW)
    return clean + size * np.where(chance * (1 + skew**2) < 1, skew, -1 / skew)


def _has_ended(misfits: list[float], errors: list[float], goal: float) -> bool:
    back = max(3, len(errors) // 3)
    is_steady = errors[-1] / errors[-1 - back] < (misfits[-1] / misfits[-1 - back]) ** 0.7 < 0.5
    if is_steady and errors[-1] < NEAR and misfits[-1] > 10 * goal:
        return True
    recent = errors[-1 - back :]
    if misfits[-1] > SAME_FIT * goal and misfits[-1] < 0.9 * misfits[-1 - back]:
        return False
    return len(errors) > 2 * LEAST_STEPS and max(recent) < (1 + SETTLED) * min(recent)
