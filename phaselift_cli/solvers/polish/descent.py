"""Minimises loss(model, g) + strength · penalty(image) + priors, by preconditioned L-BFGS."""

import numpy as np

from phaselift_cli.core.lbfgs import Lbfgs
from phaselift_cli.core.pointwise import inner
from phaselift_cli.engines.frames import Frames
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.detector import Loss, LossKind
from phaselift_cli.problems.intensity import IntensityProblem, misfit_of
from phaselift_cli.solvers.polish.penalties import penalty_of
from phaselift_cli.solvers.polish.preconditioners import JointPreconditioner, ModesPreconditioner
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Method, Progress, Step


def curvature_of(frames: Frames, loss: Loss) -> float:
    """A loss over this has the amplitude loss's scale, and so have strengths and priors."""
    if loss.kind == LossKind.AMPLITUDE:
        return 1.0
    levels = np.maximum(frames.sample(), 0)
    shares = levels / (levels + loss.shift) if loss.kind == LossKind.POISSON else levels
    return 2 * max(float(shares.mean()), 1e-3)


def progress_of(frames: Frames, step: Step, image: np.ndarray, sums: np.ndarray) -> Progress:
    """From the sums of `compare`, with the losses in the amplitude loss's scale."""
    loss, held_out_loss, squares, amplitudes = sums.tolist()
    held_out = frames.held_out_count if step.holds_out else 0
    return Progress(
        squares**0.5 / frames.norm,
        np.array([inner(mode, mode) for mode in image.reshape(-1, *image.shape[-2:])]),
        frames.amplitude_residual(amplitudes),
        misfit=misfit_of(loss, frames.used_count - held_out),
        objective=loss,
        held_out_loss=held_out_loss / max(held_out, 1),
    )


class Descent(Method):
    """In place of an image it takes a stack of orthogonal modes, strongest first."""

    kept = ("lbfgs", "sums")

    def __init__(self, problem: IntensityProblem, settings: Settings, step: Step) -> None:
        self._step, self._start, image = step, problem.params, problem.params[IMAGE]
        self._engine = problem.engine.derive(problem.split if step.holds_out else problem.frames)
        self._curvature = curvature_of(problem.frames, step.loss)
        self._penalty = penalty_of(problem, settings) if step.strength else None
        self._free = [name for name in step.free if name in problem.model.blocks]
        self._priors = {name: problem.prior(name) for name in (IMAGE, *self._free)}
        if image.ndim > 2:
            of_image = ModesPreconditioner(problem.coverage_space(), image)
        else:  # the damping is about the diagonal of the penalty's Hessian
            of_image = problem.image_preconditioner(1e-6 + 2 * step.strength)  # type: ignore[assignment]
        parts = {name: problem.preconditioner(name, step.free) for name in self._free}
        self._coordinates = JointPreconditioner({IMAGE: of_image, **parts}, problem.model.real_type)
        self.lbfgs = Lbfgs(problem.lbfgs_memory, problem.threads)
        self.lbfgs.begin(self._coordinates.take_origin(), 1.0)
        self.sums = np.full(4, np.inf)  # of `compare`, at the estimate
        self._visited: tuple[np.ndarray | None, Params] = None, {}

    def estimate(self) -> Params:
        if self._visited[0] is not self.lbfgs.point:
            self._visited = self.lbfgs.point, self._coordinates.forward(self.lbfgs.point)[0]
        return self._visited[1]

    def answer(self) -> Params:
        """On its way to an exact fit, the last gradient is worth a step too."""
        if not self._step.may_converge:
            return self.estimate()
        return self._coordinates.forward(self.lbfgs.ahead())[0]

    def advance(self) -> Progress:
        step, tried, self._visited = self._step, [], (None, {})

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            values, backward = self._coordinates.forward(point)
            found = self._engine.evaluate(self._start | values, step.loss, self._free)
            sums, gradients = found.by_frame.sum(axis=0), found.gradients
            if self._curvature != 1:
                sums[:2] /= self._curvature
                for each in gradients.values():
                    each /= self._curvature
            tried.append((values, sums))
            value = float(sums[0])
            if self._penalty:
                penalty, gradient = self._penalty(values[IMAGE])
                value += step.strength * penalty
                gradients[IMAGE] = gradients[IMAGE] + step.strength * gradient
            for name, prior in self._priors.items():
                if prior:
                    penalty, gradient = prior(values[name])
                    value, gradients[name] = value + penalty, gradients[name] + gradient
            return value, backward(gradients)

        if self.lbfgs.step(objective):
            self._visited, self.sums = (self.lbfgs.point, tried[0][0]), tried[0][1]
        progress = progress_of(self._engine.frames, step, self.estimate()[IMAGE], self.sums)
        return progress._replace(objective=self.lbfgs.value)

    def stop_reason(self, tolerance: float) -> str | None:
        misfit = misfit_of(self.sums[0], self._engine.frames.used_count)
        return "converged" if misfit <= tolerance else None
