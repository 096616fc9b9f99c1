"""Minimises loss(model(u), g) + α penalty(u) over images and free parameters, by L-BFGS."""

from functools import cached_property

import numpy as np

from phaselift_cli.core.lbfgs import Lbfgs
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.state import State, Stateful
from phaselift_cli.errors import InputError
from phaselift_cli.optics.detector import Fit, Loss, LossKind
from phaselift_cli.optics.parameters import Chart
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.course import Progress
from phaselift_cli.solvers.polish.charts import IMAGE, JointChart, ModesChart
from phaselift_cli.solvers.polish.penalties import bending, sobolev, total_variation
from phaselift_cli.solvers.settings import Settings

TV_CORNER = 0.03  # of the image's root mean square
_NOWHERE = np.zeros(0), np.zeros(0)


class Descent(Stateful):
    """The loss is divided by `curvature`, which gives every kind the amplitude loss's scale.
    `strength` is α in that scale. In place of an image it takes a stack of orthogonal modes,
    strongest first."""

    kept = (
        *("lbfgs", "kind", "shift", "curvature", "strength", "damping", "holds_out"),
        *("steps", "loss", "held_out_loss", "residual"),
        *("amplitude_residual", "free_names", "anchor", "anchors"),
    )
    optional = ("amplitude_residual", "free_names")

    def __init__(self, problem: IntensityProblem, settings: Settings) -> None:
        if settings.prior.tv and not problem.unknowns[0].smooth:
            raise InputError("prior.tv has no meaning here: the unknown is a spectrum")
        self.problem, self.settings = problem, settings
        self.lbfgs = Lbfgs(problem.policy.memory, problem.threads)
        self.use_loss(Loss())
        self.strength = self.damping = 0.0
        self.holds_out = False
        self.steps = 0
        self.loss = self.held_out_loss = self.residual = float("inf")  # at `image`
        self.amplitude_residual = 1.0
        self.free_names = ""  # the parameters that move with the image
        # The image and the parameters that the charts were made for, where they depend on them.
        self.anchor: np.ndarray | None = None
        self.anchors: dict[str, np.ndarray] | None = None
        self._visited = _NOWHERE  # the last point that was evaluated, and its image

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
        if not self.problem.unknowns[0].smooth:
            return "l2"
        is_chosen = self.settings.fidelity.alpha is None
        if tv is None and is_chosen and space == "sobolev":
            return self.problem.policy.penalty
        return "tv" if tv else space

    def _penalty(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        level = (self.problem.total_light / self.problem.covered_count) ** 0.5
        if self.penalty_name == "bending" and np.iscomplexobj(image):
            return bending(image, level, TV_CORNER * level)
        if self.penalty_name in ("tv", "bending"):
            return total_variation(image, TV_CORNER * level)
        if self.penalty_name == "l2":
            return sobolev(image, (1, 0, 0))
        mu = self.settings.space.mu
        # The data fix the image's energy. Only an α that the user gives has to act on all of H.
        return sobolev(image, mu if self.settings.fidelity.alpha else (0, *mu[1:]))

    @property
    def roles(self) -> np.ndarray:
        return self.problem.split.roles if self.holds_out else self.problem.roles

    @property
    def held_out_count(self) -> int:
        return self.problem.split.held_out_count

    @property
    def fitted_count(self) -> int:
        return self.problem.used_count - (self.held_out_count if self.holds_out else 0)

    def _is_stack(self, image: np.ndarray) -> bool:
        return image.ndim > len(self.problem.optics.image_shape)

    def _make_chart(self) -> None:
        problem, optics = self.problem, self.problem.optics
        problem.refresh()
        image = self.anchor
        self._stiffness = problem.stiffness(image)
        if image is not None and self._is_stack(image):
            charts: dict[str, Chart] = {IMAGE: ModesChart(problem.coverage_space(), image)}
            image = image[0]
        else:
            charts = {IMAGE: problem.image_chart(image, self.damping)}
        for name in self.free_names.split():
            assert image is not None
            charts[name] = problem.chart(name, image)
        self._chart = JointChart(charts, optics.real_type)

    def restore(self, state: State) -> None:
        self.anchor = self.anchors = None  # of a run that has begun again
        super().restore(state)
        if self.damping:
            problem, now = self.problem, self.problem.values
            problem.values = self.anchors or {}
            self._make_chart()
            if self.anchor is not None:
                self._chart.coordinates({**problem.values, IMAGE: self.anchor})
            problem.values = now
        else:
            self.problem.refresh()

    def begin(
        self,
        image: np.ndarray,
        strength: float = 0.0,
        holds_out: bool = False,
        free: tuple[str, ...] = (),
    ) -> None:
        values = self.problem.values
        self.strength, self.holds_out, self.steps = strength, holds_out, 0
        self.damping = 1e-6 + 2 * strength  # about the diagonal of the penalty's Hessian
        self.free_names, self.anchors = " ".join(free), dict(values) or None
        is_anchored = free or self.problem.chart_is_anchored or self._is_stack(image)
        self.anchor = image if is_anchored else None
        self._make_chart()
        self.lbfgs.begin(self._chart.coordinates({**values, IMAGE: image}), 1.0)

    def rest(self) -> None:
        """Drops all but the figures, until the next `begin`."""
        self.lbfgs.begin(self.lbfgs.point[:0], 1.0)
        self.damping, self.free_names, self.anchor, self.anchors = 0.0, "", None, None
        self._visited = _NOWHERE
        self.problem.refresh()

    @property
    def image(self) -> np.ndarray:
        point, image = self._visited
        return image if point is self.lbfgs.point else self._chart.value(IMAGE, self.lbfgs.point)

    def fit(self, image: np.ndarray) -> Fit:
        kind, free = Loss(LossKind(self.kind), self.shift), self.free_names.split()
        fit = self.problem.optics.fit(image, self.problem.data, self.roles, kind, free)
        gradient = fit.gradient if self.curvature == 1 else fit.gradient / self.curvature
        loss, held_out = fit.loss / self.curvature, fit.held_out_loss / self.curvature
        return fit._replace(gradient=gradient, loss=loss, held_out_loss=held_out)

    def _move(self, point: np.ndarray) -> dict[str, np.ndarray]:
        values = self._chart.values(point)
        if self.problem.chart_is_anchored:  # such a chart is dear to evaluate
            self._visited = point, values[IMAGE]
        self.problem.values = {name: values[name] for name in self.free_names.split()}
        return values

    def step(self) -> None:
        fits = []

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            values = self._move(point)
            fits.append(fit := self.fit(values[IMAGE]))
            value, gradient = fit.loss, fit.gradient
            if self.strength:
                penalty, slope = self._penalty(values[IMAGE])
                value, gradient = value + self.strength * penalty, gradient + self.strength * slope
            if self._stiffness is not None:
                pulled = self._stiffness * values[IMAGE]
                value, gradient = value + inner(pulled, values[IMAGE]), gradient + pulled
            slopes = {name: each / self.curvature for name, each in fit.slopes.items()}
            for name in slopes:
                penalty, pull = self.problem.prior(name)
                value, slopes[name] = value + penalty, slopes[name] + pull
            return value, self._chart.pull(slopes | {IMAGE: gradient}, values)

        self.steps += 1
        if self.lbfgs.step(objective):
            self.note(fits[0])
        elif self.free_names:
            self._move(self.lbfgs.point)

    def note(self, fit: Fit) -> None:
        self.loss, self.held_out_loss = fit.loss, fit.held_out_loss
        self.residual = fit.squared_misfit**0.5 / self.problem.data_norm
        self.amplitude_residual = self.problem.amplitude_residual(fit.amplitude_misfit)

    def progress(self, phase: str, image: np.ndarray) -> Progress:
        size = np.array(
            [inner(mode, mode) for mode in (image if self._is_stack(image) else [image])]
        )
        return Progress(phase, self.residual, size, amplitude_residual=self.amplitude_residual)

    @property
    def misfit(self) -> float:
        """About the relative error of the intensities, each weighted by its inverse."""
        return 2 * (max(self.loss, 0) / self.fitted_count) ** 0.5
