"""Minimises loss(|F u|², g) + α penalty(u) over images, by L-BFGS in the coverage metric."""

from functools import cached_property

import numpy as np

from phaselift_cli.core.lbfgs import Lbfgs
from phaselift_cli.core.spaces import DiagonalSpace
from phaselift_cli.core.state import State, Stateful
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.optics.detector import Fit, Loss, LossKind, Role
from phaselift_cli.solvers.polish.penalties import sobolev, total_variation
from phaselift_cli.solvers.settings import Settings

TV_CORNER = 0.03  # of the image's root mean square


class Descent(Stateful):
    """The loss is divided by `curvature`, which gives every kind the amplitude loss's scale.
    `strength` is α in that scale."""

    kept = (
        *("lbfgs", "kind", "shift", "curvature", "strength", "damping", "holds_out"),
        *("steps", "loss", "held_out_loss", "residual"),
    )

    def __init__(self, problem: MaskedFourier, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.lbfgs = Lbfgs()
        self.use_loss(Loss())
        self.strength = self.damping = 0.0
        self.holds_out = False
        self.steps = 0
        self.loss = self.held_out_loss = self.residual = float("inf")  # at `image`

    def use_loss(self, loss: Loss) -> None:
        self.kind, self.shift = int(loss.kind), loss.shift
        self.curvature = 1.0
        if loss.kind != LossKind.AMPLITUDE:
            levels = np.maximum(self.problem.sample(self.problem.data), 0)
            shares = levels / (levels + loss.shift) if loss.kind == LossKind.POISSON else levels
            self.curvature = 2 * max(float(shares.mean()), 1e-3)

    @cached_property
    def penalty_name(self) -> str:
        space, tv = self.settings.space.kind, self.settings.prior.tv
        is_chosen = self.settings.fidelity.alpha is None
        return "tv" if tv or (tv is None and is_chosen and space == "sobolev") else space

    def _penalty(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        if self.penalty_name == "tv":
            level = (self.problem.total_light / self.problem.covered_count) ** 0.5
            return total_variation(image, TV_CORNER * level)
        if self.penalty_name == "l2":
            return sobolev(image, (1, 0, 0))
        mu = self.settings.space.mu
        # The data fix the image's energy. Only an α that the user gives has to act on all of H.
        return sobolev(image, mu if self.settings.fidelity.alpha else (0, *mu[1:]))

    @cached_property
    def _split_roles(self) -> np.ndarray:
        roles, transform = self.problem.roles, self.problem.transform
        shape = (transform.frames, *transform.frame_shape)
        rng = np.random.default_rng([self.settings.solver.seed, *shape])
        spare = 0.08 if self.problem.redundancy >= 1.5 else 0.02
        share = min(max(spare, 300 / self.problem.used_count), 0.08)
        chosen = transform.layout.pack(rng.integers(0, 256, shape, np.uint8) < 256 * share)
        return np.where(chosen, roles * np.uint8(Role.HELD_OUT), roles)

    @cached_property
    def held_out_count(self) -> int:
        return int(np.count_nonzero(self._split_roles == Role.HELD_OUT))

    @property
    def fitted_count(self) -> int:
        return self.problem.used_count - (self.held_out_count if self.holds_out else 0)

    def _set_space(self) -> None:
        problem, image = self.problem, self.problem.unknowns[0]
        self._space = DiagonalSpace(image.shape, image.dtype, problem.coverage + self.damping)

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.damping:
            self._set_space()

    def begin(self, image: np.ndarray, strength: float = 0.0, holds_out: bool = False) -> None:
        self.strength, self.holds_out, self.steps = strength, holds_out, 0
        self.damping = 1e-6 + 2 * strength  # about the diagonal of the penalty's Hessian
        self._set_space()
        self.lbfgs.begin(self._space.coordinates(image), 1.0)

    @property
    def image(self) -> np.ndarray:
        return self._space.signal(self.lbfgs.point)

    def fit(self, image: np.ndarray) -> Fit:
        roles = self._split_roles if self.holds_out else self.problem.roles
        kind = Loss(LossKind(self.kind), self.shift)
        fit = self.problem.transform.fit(image, self.problem.data, roles, kind)
        gradient = fit.gradient if self.curvature == 1 else fit.gradient / self.curvature
        loss, held_out = fit.loss / self.curvature, fit.held_out_loss / self.curvature
        return fit._replace(gradient=gradient, loss=loss, held_out_loss=held_out)

    def step(self) -> None:
        fits = []

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            image = self._space.signal(point)
            fits.append(self.fit(image))
            value, gradient = fits[0].loss, fits[0].gradient
            if self.strength:
                penalty, slope = self._penalty(image)
                value, gradient = value + self.strength * penalty, gradient + self.strength * slope
            return value, self._space.pull(gradient)

        self.steps += 1
        if self.lbfgs.step(objective):
            self.loss, self.held_out_loss, squared_misfit = fits[0][1:4]
            self.residual = squared_misfit**0.5 / self.problem.data_norm

    @property
    def misfit(self) -> float:
        """About the relative error of the intensities, each weighted by its inverse."""
        return 2 * (max(self.loss, 0) / self.fitted_count) ** 0.5
