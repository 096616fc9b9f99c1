"""A wild bootstrap: it repeats the end of a run on a known object, to see how far off that ends.

That object is the answer with other fine detail. Its data get the run's own residuals with a random
sign for each frame, which keeps their pattern. The descent gets the run's loss, penalty and free
calibration. So a replicate has the same noise, smoothing, slow directions and blind spots.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.pointwise import chunks, inner
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.detector import Loss, LossKind, Role
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Step
from phaselift_cli.trust.contrast import Ambiguities, contrast_of
from phaselift_cli.trust.uncertainty import fine_detail

DETAIL = 0.7  # of the answer's own
DARK = 3.0
# A smooth factor, for the slow phase that scans fix last: its share of the contrast, and its most.
SLOW, MOST_SLOW, SLOW_WAVES = 0.3, 0.1, 8
SETTLED = 0.03  # the error has changed by less than this over the last third of the steps
NEAR = 0.02  # an error from which a steady fall may be extrapolated
SAME_FIT = 1.3  # a replicate whose misfit is so near the run's has come as far
LEAST_STEPS = 4
MOST_SKEW = 4.0
PLAIN = Step("bootstrap", Descent)


class Trace(NamedTuple):
    """How a replicate's error fell with its misfit."""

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


class Replicate:
    def __init__(self, problem: IntensityProblem, seed: int) -> None:
        self._problem, self._answer = problem, problem.params[IMAGE]
        self._rng = np.random.default_rng(seed)
        self.truth = self._confined(self._answer + problem.unknown_of(self._other_detail()))
        self.data = problem.with_image(self.truth).predict()
        self._ambiguities = Ambiguities(
            problem.framed(self._modes(self.truth)[0]), problem.lit, problem.unseen
        )

    def _modes(self, image: np.ndarray) -> np.ndarray:
        return image.reshape(-1, *self._problem.image_shape)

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
        answer = self._problem.picture_of(self._answer)
        covered = self._problem.covered | (answer is not self._answer)
        squares = np.array([fine_detail(mode, covered) for mode in self._modes(answer)])
        # Beside a bright point, what is dark stays dark.
        sizes = np.sqrt(np.minimum(squares, DARK * squared_modulus(self._modes(answer))))
        detail = (sizes * covered).reshape(answer.shape) * self._normal(answer.shape)
        relative = (inner(detail, detail) / inner(answer, answer)) ** 0.5
        return detail * min(DETAIL, self._problem.most_detail / (relative + 1e-30))

    def _slow_factor(self) -> np.ndarray | float:
        if not self._problem.has_slow_factor:
            return 1.0
        orders = np.arange(SLOW_WAVES)
        down, across = (
            np.cos(np.pi * np.outer(np.linspace(0, 1, length), orders))
            for length in self._answer.shape[-2:]
        )
        sizes = np.hypot(*np.meshgrid(orders, orders))
        sizes[0, 0] = np.inf
        problem = self._problem
        size = min(
            SLOW * contrast_of(problem.framed(problem.image), problem.lit, problem.unseen),
            MOST_SLOW,
        )
        weights = self._normal(sizes.shape) / sizes * (2 * size / np.linalg.norm(1 / sizes))
        return 1 + (down @ weights).astype(weights.dtype) @ across.T

    def add_noise(self, loss: Loss, fitted: np.ndarray, factor: float, is_white: bool) -> None:
        """`fitted` is the answer's prediction, and `factor` restores what the fit absorbed.
        White residuals may take a sign for each pixel, so that replicates differ more."""
        frames = self._problem.frames
        signs, size = (
            self._rng.permutation(np.resize([1, -1], frames.count)),
            frames.layout.frame_size,
        )
        for part in chunks(fitted.size):
            clean, model = np.maximum(self.data[part], 0), np.maximum(fitted[part], 0)
            chance = self._rng.random(len(clean), clean.dtype)
            if is_white:
                sign = self._rng.choice(np.array([-1, 1], clean.dtype), len(clean))
            else:
                sign = signs[(part.start + np.arange(len(clean))) // size].astype(clean.dtype)
            noisy = _noisy(loss, clean, model, self._problem.data[part], factor * sign, chance)
            self.data[part] = noisy * (self._problem.frames.roles[part] != Role.UNUSED)

    def run(
        self,
        settings: Settings,
        most_steps: int,
        goal: float,
        step: Step = PLAIN,
    ) -> Trace:
        """It may stop early while its misfit is far above `goal`."""
        problem, misfits, errors = self._problem, [], []
        start = self._confined(
            problem.unknown_of(problem.picture_of(self._answer) * self._slow_factor())
        )
        other = problem.with_frames(replace(problem.frames, data=self.data)).with_image(start)
        descent = Descent(other, settings, step)
        for number in range(max(most_steps, LEAST_STEPS)):
            before = descent.lbfgs.point
            misfit = descent.advance().misfit
            if number and descent.lbfgs.point is before:
                continue
            difference, error = self._apart(descent.estimate()[IMAGE])
            misfits.append(misfit + 1e-30)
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
        difference[0] = self._ambiguities.removed(difference[0])
        seen = difference if problem.lit is None else difference * problem.lit
        return difference[0], (inner(seen, seen) / (inner(lit, lit) or 1)) ** 0.5 + 1e-30


def _noisy(
    loss: Loss,
    clean: np.ndarray,
    model: np.ndarray,
    data: np.ndarray,
    factor: np.ndarray | float,
    chance: np.ndarray,
) -> np.ndarray:
    """`clean`, as far off in the terms of the loss as `data` are from `model`."""
    if loss.kind == LossKind.AMPLITUDE:
        return (np.sqrt(clean) + factor * (np.sqrt(np.maximum(data, 0)) - np.sqrt(model))) ** 2
    apart = factor * (data - model)
    if loss.kind == LossKind.GAUSSIAN:
        return clean + apart
    # A count cannot fall far below a small mean. So it falls often by little, and rises seldom.
    apart *= np.sqrt((clean + loss.shift) / (model + loss.shift))
    skew = np.clip(np.abs(apart) / (clean + loss.shift), 1, MOST_SKEW)
    skewed = np.abs(apart) * np.where(chance * (1 + skew**2) < 1, skew, -1 / skew)
    return clean + np.where(skew > 1, skewed, apart)


def _has_ended(misfits: list[float], errors: list[float], goal: float) -> bool:
    back = max(3, len(errors) // 3)
    is_steady = errors[-1] / errors[-1 - back] < (misfits[-1] / misfits[-1 - back]) ** 0.7 < 0.5
    if is_steady and errors[-1] < NEAR and misfits[-1] > 10 * goal:
        return True
    recent = errors[-1 - back :]
    if misfits[-1] > SAME_FIT * goal and misfits[-1] < 0.9 * misfits[-1 - back]:
        return False
    return len(errors) > 2 * LEAST_STEPS and max(recent) < (1 + SETTLED) * min(recent)
