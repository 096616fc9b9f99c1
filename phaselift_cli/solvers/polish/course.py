"""The default course: a few lifted iterations, then a rank-one fit, and more if that fails.

A fit that stalls above the noise is followed by other attempts, each ending in a new fit:
reflections, and further lifted iterations. The best fit is kept, and regularised if it is noisy.
An instrument's rounds of calibration come first, or when the fit points to a fault. Light
that one image does not explain is searched for modes.
"""

import json
from typing import Any

import numpy as np

from phaselift_cli.core.coherence import tensor_of
from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fill import sobolev_fill, undarkened
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import State
from phaselift_cli.errors import TfprError
from phaselift_cli.optics.detector import Loss
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.course import Claim, Course, Objective, Progress
from phaselift_cli.solvers.lifted.convex import EXACT, ConvexCourse
from phaselift_cli.solvers.lifted.lifting import leading_signals
from phaselift_cli.solvers.noise import CLEAN, NoiseEvidence, noise_evidence
from phaselift_cli.solvers.polish.calibrate import Calibration
from phaselift_cli.solvers.polish.choice import Standing, next_stage
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.modes import ModeSearch
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.polish.raar import Raar, spectral_image
from phaselift_cli.solvers.polish.regularise import Regulariser
from phaselift_cli.solvers.polish.rivals import better_rival
from phaselift_cli.solvers.settings import Settings

SOLVED = 1e-5  # a misfit that only the right image reaches, if the data determine one
CONVERGED = 1e-6
BARREN = 30  # lifted steps beyond the planned ones
SMOOTH = 0.45
NOISE_MARGIN = 1.3
MOVES = 3  # searches for a rival of the best fit
BREAKTHROUGH = 0.1  # of the best fit's residual: the reflections have left its local minimum


class PolishedCourse(Course):
    """Its stages: `lifted`, `fit`, `reflect`, `calibrate`, `modes`, `regularise`, `done`."""

    kept = (
        *("stage", "left", "convex", "descent", "raar", "regulariser", "quick", "patient"),
        *("best", "best_misfit", "best_residual", "attempts", "failures", "regularised"),
        *("calibration", "search", "moves_left"),
    )
    optional = ("moves_left", "calibration", "search")

    def __init__(self, problem: IntensityProblem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.policy = policy = problem.policy
        self.convex: ConvexCourse | None = None
        if not policy.calibrates_first:
            fidelity = settings.fidelity
            is_given = fidelity.alpha is not None or fidelity.noise is not None
            chosen = fidelity if is_given else EXACT
            self.convex = ConvexCourse(problem.linear(), settings, chosen)
        self.descent = Descent(problem, settings)
        self.raar = Raar(problem, policy.relaxation)
        self.regulariser = Regulariser(self.descent)
        self.calibration = Calibration(self.descent)
        self.search = ModeSearch(self.descent)
        self.quick, self.patient = Stall(*policy.quick), Stall(*policy.patient)
        self.stage = "lifted"
        self.left = policy.lifted_steps[not (self.convex and self.convex.preconditioned)]
        self.best: np.ndarray | None = None  # of the plain fits: an image, or a stack of modes
        self.best_misfit = self.best_residual = float("inf")
        self.attempts = self.failures = 0
        self.moves_left = MOVES
        self.regularised = False  # whether `best` has been
        self._noise_level: NoiseEvidence | None = None
        if policy.calibrates_first:
            self._calibrate(problem.first_image() if problem.start is None else problem.start)
        elif problem.start is not None:
            self._begin_fit(problem.start)

    def restore(self, state: State) -> None:
        if "convex" not in state:
            self.convex = None
        if "calibration" not in state:  # it began in a version without, and ends as it would have
            self.calibration.stage = self.search.stage = "done"
            self.moves_left = 0
        super().restore(state)

    def advance(self) -> Progress:
        if self.stage == "lifted":
            return self._lift()
        if self.stage == "calibrate":
            return self._advance_calibration()
        if self.stage == "modes":
            return self._advance_search()
        if self.stage == "reflect":
            residual, amplitudes = self.raar.step()
            self.left -= 1
            if not self.left or residual < BREAKTHROUGH * self.best_residual:
                self._begin_fit(self.raar.image)
            progress = self.descent.progress("polish", self._image())
            return progress._replace(residual=residual, amplitude_residual=amplitudes)
        self._descend()
        return self.descent.progress("polish", self._image())

    def _calibrate(self, image: np.ndarray) -> None:
        self.stage = "calibrate"
        self.calibration.begin(image)

    def _advance_calibration(self) -> Progress:
        calibration, descent = self.calibration, self.descent
        if calibration.is_running:
            calibration.step()
        progress = descent.progress("calibrate", calibration.present)
        if not calibration.is_running:
            image = calibration.take_image()
            if calibration.fitted or self.best is None:  # all that came before had another model
                self.best, self.best_misfit = image, descent.misfit
                self.best_residual, self.regularised = descent.residual, False
                self.convex = self.raar.field = self._noise_level = None
            self._choose()
        return progress

    def _advance_search(self) -> Progress:
        search = self.search
        progress = search.step()
        if not search.is_running:
            found = search.take_answer()
            if found is not None and search.is_uncalibrated:
                self.calibration.fitted = []
            if found is None:
                self._choose()
            elif len(found) == 1:
                self._begin_fit(found[0])
            else:
                self.best, self.regularised = found, False
                self._end()
        return progress

    def _lift(self) -> Progress:
        assert self.convex is not None
        progress = self.convex.advance()
        self.left -= 1
        if self.left <= 0 and len(progress.values):
            tensor = self.convex.solver.lifting.signals(self.convex.solver.factors).diagonalised()
            if self.convex.preconditioned:  # frees its arrays: an attempt would start anew
                self.convex.leave_coverage()
            self._begin_fit(leading_signals(self.problem, tensor)[0])
        elif self.left <= -BARREN:  # gross stray values can keep the tensor at zero
            self._begin_fit(self.problem.first_image())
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
        if self.stage == "done" and not descent.damping:
            descent.begin(self._image())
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
            if misfit > SOLVED and self.moves_left and self.problem.is_determined:
                self.moves_left -= 1
                found = better_rival(self.problem, self.settings, self.best, misfit)
                if found is not None:
                    return self._begin_fit(found)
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

    @property
    def _evidence(self) -> NoiseEvidence:
        self._noise_level = self._noise_level or noise_evidence(self.problem)
        return self._noise_level

    def _choose(self) -> None:
        problem, settings = self.problem, self.settings
        assert self.best is not None
        solved = self.best_misfit <= SOLVED and problem.is_determined
        if solved and not self._must_regularise:
            return self._end()
        if (lack := -problem.choices.spare_bytes) > 0:
            raise TfprError(
                "a first fit has left a misfit, and the stages that follow need "
                f"{lack / 2**20:,.0f} MiB more memory. Raise the memory setting, or free some"
            )
        noise = max(self._evidence.level, settings.fidelity.noise or 0.0)
        is_asked = bool(settings.prior.tv) or settings.fidelity.kind not in ("auto", "exact")
        is_close = self.best_misfit < self.policy.close_enough
        is_worth_it = self.policy.regularises and not is_close
        is_explained = solved or self.best_residual <= NOISE_MARGIN * noise
        fitted = self.calibration.fitted
        standing = Standing(
            is_explained=is_explained,
            is_smooth=roughness(self.best, problem.covered) < SMOOTH,
            is_ample=problem.is_ample,
            is_determined=problem.is_determined,
            failures=self.failures,
            can_attempt=self.convex is not None,
            can_regularise=not self.regularised and (is_worth_it or is_asked),
            can_calibrate=self.calibration.is_possible,
            checks_every_fit=self.policy.checks_every_fit,
            must_calibrate=settings.calibrate != "auto",
            may_have_modes=not (is_close and settings.modes == "auto")
            and self.search.is_promising(self.best, self.best_misfit, fitted),
        )
        match next_stage(standing):
            case "calibrate":
                self._calibrate(self.best)
            case "modes":
                self.stage = "modes"
                self.search.begin(self.best, NOISE_MARGIN * noise, fitted)
            case "regularise":
                self.stage = "regularise"
                # Ample data have no local minima to speak of, so what is left there is noise.
                is_noisy = noise >= CLEAN or (problem.is_ample and not self._evidence.source)
                self.regulariser.begin(self.best, self.best_misfit, is_noisy)
            case "attempt":
                self._attempt(standing.is_smooth)
            case "end":
                self._end()

    @property
    def _must_regularise(self) -> bool:
        fidelity = self.settings.fidelity
        return not self.regularised and bool(fidelity.alpha or fidelity.noise)

    def _attempt(self, is_smooth: bool) -> None:
        assert self.best is not None and self.convex is not None
        self.attempts += 1
        if self.attempts % 3 == 2 or not self.problem.field_optics:
            if self.convex.preconditioned:
                self.convex.leave_coverage()
            self.stage, self.left = "lifted", self.policy.lifted_attempt * self.attempts
            return
        if self.raar.field is None:
            seed = self.settings.solver.seed
            start = self.best if is_smooth else spectral_image(self.problem, seed, thorough=True)
            self.raar.begin(start)
        self.stage, self.left = "reflect", self.policy.reflections * self.attempts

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
            is_final = self._is_regularised or self.policy.calibrates_first or self._has_modes
            return "converged" if is_final else "stalled"
        return None

    @property
    def _is_regularised(self) -> bool:
        return self.stage == "regularise" or (self.regularised and not self.regulariser.needless)

    def _image(self) -> np.ndarray:
        """The best image so far; the pixels that no mask covers may be unset."""
        if self.stage == "calibrate":
            return self.calibration.present
        if self.stage == "modes":
            return self.search.answer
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
        modes = image.reshape(-1, *problem.optics.image_shape)
        if image is not self.regulariser.image or not self.regulariser.strength:
            modes = modes * problem.covered
            for mode in modes if space.kind == "sobolev" else ():
                mode[:] = sobolev_fill(mode, problem.holes, undarkened(space.mu), 1e-4)
        return tensor_of(modes if problem.support is None else modes * problem.support)

    @property
    def _has_modes(self) -> bool:
        is_fitted = self.best is not None or self.stage != "lifted"
        return is_fitted and self._image().size > self.problem.covered.size

    def objective(self) -> Objective:
        if self._is_regularised and self._image() is self.regulariser.image:
            return Objective(self.regulariser.strength, True)
        return Objective(self.policy.strength(self.calibration.history))

    def claim(self) -> Claim:
        search = self.search
        return Claim(self._has_modes, search.limit, search.tried, search.found_hidden)

    def details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"fidelity": "exact"}
        if self.convex is not None and self.convex.fidelity.kind != "exact":
            details = self.convex.details()
        if self._is_regularised:
            details |= json.loads(self.regulariser.choices)
        details |= self.calibration.details()
        loss = self.regulariser.held_out_loss
        if 0 < loss < float("inf") and (self.regularised or self._is_regularised):
            return details | {"held_out_error": (2 * loss) ** 0.5}
        return details
