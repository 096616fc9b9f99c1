"""The default course: a few lifted iterations, then a rank-one fit, and more if that fails.

A fit that stalls above the noise is followed by other attempts, each ending in a new fit:
reflections, and further lifted iterations. The best fit is kept, and regularised if it is noisy.
"""

import json
from functools import cached_property
from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fill import sobolev_fill, undarkened
from phaselift_cli.core.pointwise import inner
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import State
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.optics.detector import Loss
from phaselift_cli.solvers.course import Course, Progress
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexCourse
from phaselift_cli.solvers.lifted.lifting import leading_signals
from phaselift_cli.solvers.noise import CLEAN, NoiseEvidence, noise_evidence
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.polish.raar import Raar, spectral_image
from phaselift_cli.solvers.polish.regularise import Regulariser
from phaselift_cli.solvers.settings import Settings

SOLVED = 1e-5  # a misfit that only the right image reaches, if the data determine one
CONVERGED = 1e-6
SMOOTH = 0.45
NOISE_MARGIN = 1.3
BREAKTHROUGH = 0.1  # of the best fit's residual: the reflections have left its local minimum


class PolishedCourse(Course):
    """Its stages: `lifted`, `fit`, `reflect`, `regularise`, `done`."""

    kept = (
        *("stage", "left", "convex", "descent", "raar", "regulariser", "quick", "patient"),
        *("best", "best_misfit", "best_residual", "attempts", "failures", "regularised"),
    )

    def __init__(self, problem: MaskedFourier, settings: Settings, cached: bool) -> None:
        self.problem, self.settings = problem, settings
        fidelity = settings.fidelity
        is_given = fidelity.alpha is not None or fidelity.noise is not None
        convex = ConvexCourse(problem, settings, fidelity if is_given else EXACT, cached)
        self.convex: ConvexCourse | None = convex
        self.descent = Descent(problem, settings)
        self.raar = Raar(problem, beta=0.99)
        self.regulariser = Regulariser(self.descent)
        self.quick, self.patient = Stall(8, 0.75), Stall(20, 0.9)
        self.stage, self.left = "lifted", 2 if convex.preconditioned else 10
        self.best: np.ndarray | None = None  # of the plain fits
        self.best_misfit = self.best_residual = float("inf")
        self.attempts = self.failures = 0
        self.regularised = False  # whether `best` has been

    def restore(self, state: State) -> None:
        if "convex" not in state:
            self.convex = None
        super().restore(state)

    def advance(self) -> Progress:
        if self.stage == "lifted":
            return self._lift()
        if self.stage == "reflect":
            residual = self.raar.step()
            self.left -= 1
            if not self.left or residual < BREAKTHROUGH * self.best_residual:
                self._begin_fit(self.raar.image)
        else:
            self._descend()
            residual = self.descent.residual
        image = self._image()
        return Progress("polish", residual, np.array([inner(image, image)]))

    def _lift(self) -> Progress:
        assert self.convex is not None
        progress = self.convex.advance()
        self.left -= 1
        if self.left <= 0 and len(progress.values):
            tensor = self.convex.solver.lifting.signals(self.convex.solver.factors).diagonalised()
            self._begin_fit(leading_signals(self.problem, tensor)[0])
        return progress

    def _begin_fit(self, image: np.ndarray | None) -> None:
        assert image is not None
        self.descent.use_loss(Loss())
        self.descent.begin(image)
        self.stage = "fit"
        self.quick.reset()
        self.patient.reset()

    def _descend(self) -> None:
        descent, regulariser = self.descent, self.regulariser
        if self.stage == "regularise":
            regulariser.step()
            if regulariser.stage == "done":
                self._after_regularising()
            return
        earlier = descent.misfit if descent.steps else float("inf")
        descent.step()
        if self.stage == "done":
            return
        if descent.misfit <= CONVERGED < earlier:  # keeps the result file small
            descent.lbfgs.forget()
        if descent.misfit <= SOLVED:
            self.convex = self.raar.field = None
        self.quick.observe(descent.misfit)
        self.patient.observe(descent.misfit)
        is_last = descent.misfit <= SOLVED or (self.regularised and not self.attempts)
        if (self.patient if is_last else self.quick).stalled:
            self._after_fit()

    def _after_fit(self) -> None:
        misfit = self.descent.misfit
        self.failures = 0 if misfit < 0.8 * self.best_misfit else self.failures + 1
        if misfit < 0.5 * self.best_misfit and not self.regulariser.needless:
            self.regularised = False
        if misfit < self.best_misfit:
            self.best, self.best_misfit = self.descent.image, misfit
            self.best_residual = self.descent.residual
        self._choose()

    def _after_regularising(self) -> None:
        self.regularised = True
        if self.regulariser.needless:
            if not self.problem.is_determined:  # a closer fit is then no better an image
                self.best_misfit = float("inf")
            self._begin_fit(self.regulariser.image)
        else:
            self.best_residual = min(self.best_residual, self.descent.residual)
            self._choose()

    @cached_property
    def _evidence(self) -> NoiseEvidence:
        return noise_evidence(self.problem)

    def _choose(self) -> None:
        problem = self.problem
        assert self.best is not None
        solved = self.best_misfit <= SOLVED and problem.is_determined
        if solved and not self._must_regularise:
            return self._end()
        is_smooth = roughness(self.best, problem.covered) < SMOOTH
        noise = max(self._evidence.level, self.settings.fidelity.noise or 0.0)
        explained = solved or self.best_residual <= NOISE_MARGIN * noise
        allowed = 2 if problem.is_ample else 3 if is_smooth else 8
        if explained:
            allowed = 0 if problem.is_ample else 1 if is_smooth else 3
        settled = self.failures >= allowed or self.convex is None
        if not self.regularised and (settled or is_smooth):
            self.stage = "regularise"
            # Ample data have no local minima to speak of, so what is left there is noise.
            is_noisy = noise >= CLEAN or (problem.is_ample and not self._evidence.source)
            self.regulariser.begin(self.best, self.best_misfit, is_noisy)
        elif settled or (is_smooth and (explained or not problem.is_determined)):
            self._end()
        else:
            self._attempt(is_smooth)

    @property
    def _must_regularise(self) -> bool:
        fidelity = self.settings.fidelity
        return not self.regularised and bool(fidelity.alpha or fidelity.noise)

    def _attempt(self, is_smooth: bool) -> None:
        assert self.best is not None and self.convex is not None
        self.attempts += 1
        if self.attempts % 3 == 2:
            if self.convex.preconditioned:
                self.convex.leave_coverage()
            self.stage, self.left = "lifted", 15 * self.attempts
            return
        if self.raar.field is None:
            seed = self.settings.solver.seed
            start = self.best if is_smooth else spectral_image(self.problem, seed, thorough=True)
            self.raar.begin(start)
        self.stage, self.left = "reflect", 60 * self.attempts

    def _end(self) -> None:
        self.stage = "done"
        self.convex = self.raar.field = self.raar.image = None
        self.descent.lbfgs.forget()

    def stop_reason(self, tolerance: float) -> str | None:
        if self.stage == "fit" and self.descent.steps and self.descent.misfit <= tolerance:
            is_final = self.problem.is_determined or self.regularised
            if is_final and not self._must_regularise:
                return "converged"
        if self.stage == "done":
            return "converged" if self._is_regularised else "stalled"
        return None

    @property
    def _is_regularised(self) -> bool:
        return self.stage == "regularise" or (self.regularised and not self.regulariser.needless)

    def _image(self) -> np.ndarray:
        """The best image so far; the pixels that no mask covers may be unset."""
        beats = 0.5 if self._is_regularised else 1.0
        is_fitting = self.stage == "fit" and self.descent.steps
        if self.best is None or (is_fitting and self.descent.misfit < beats * self.best_misfit):
            return self.descent.image
        image = self.regulariser.image if self._is_regularised else self.best
        assert image is not None
        return image

    def tensor(self) -> Factors:
        problem, space = self.problem, self.settings.space
        if self.best is None and self.stage == "lifted":
            assert self.convex is not None
            return self.convex.tensor()
        image = self._image()
        if image is not self.regulariser.image or not self.regulariser.strength:
            image = image * problem.covered
            if space.kind == "sobolev":
                image = sobolev_fill(image, problem.holes, undarkened(space.mu), 1e-4)
        if problem.support is not None:
            image = image * problem.support
        return Factors(np.ones(1), (image.reshape(1, -1),))

    def details(self) -> dict[str, Any]:
        details = {"fidelity": "exact"}
        if self.convex is not None and self.convex.fidelity.kind != "exact":
            details = self.convex.details()
        if self._is_regularised:
            details |= json.loads(self.regulariser.choices)
        loss = self.regulariser.held_out_loss
        if 0 < loss < float("inf") and (self.regularised or self._is_regularised):
            return details | {"held_out_error": (2 * loss) ** 0.5}
        return details
