"""The plan of all intensities: a few lifted iterations, a fit of rank one, and more if that fails.

A fit that stalls above the noise is followed by other attempts, each ending in a new fit: RAAR,
and further lifted iterations. The best fit is kept, and regularised if it is noisy. An
instrument's calibration comes first, or when the fit points to a fault. Light that one image does
not explain is searched for modes.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.core.coherence import tensor_of
from phaselift_cli.core.factors import Factors
from phaselift_cli.core.fill import sobolev_fill, undarkened
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.lifted.convex import EXACT, LIFTED, lifted
from phaselift_cli.solvers.noise import CLEAN, convex_fidelity, noise_evidence
from phaselift_cli.solvers.plan import Claim, Plan, Summary
from phaselift_cli.solvers.polish.alternatives import better_start
from phaselift_cli.solvers.polish.choice import NOISE_MARGIN, SMOOTH, SOLVED, Standing, next_stage
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.modes import ModeSearch
from phaselift_cli.solvers.polish.penalties import roughness
from phaselift_cli.solvers.polish.raar import Raar, with_spectral_image
from phaselift_cli.solvers.polish.regularise import Regularisation
from phaselift_cli.solvers.run_state import ANSWER, RunState
from phaselift_cli.solvers.settings import FidelitySettings, Settings
from phaselift_cli.solvers.steps import Step, Steps, Stop

BEST, RAAR = "best", "RAAR"  # the best fit without a penalty; and a step's name
FIRST_LIFTED = (10, 1)  # iterations of the start: on scarce data, and on ample
BARREN = 30  # more of them, while gross outliers keep the tensor at zero
LIFTED_ATTEMPT, RAAR_ATTEMPT = 15, 60  # iterations, times the attempts so far
FIT_STOP, LAST_FIT_STOP = Stop(8, 0.44), Stop(20, 0.19)
ALTERNATIVE_SEARCHES = 3
BREAKTHROUGH = 0.1  # of the best fit's residual: RAAR has left its local minimum


def _with_first_image(problem: IntensityProblem) -> Params | None:
    return None if problem.has_start else problem.params | {IMAGE: problem.first_image()}


class IntensityPlan(Plan[IntensityProblem]):
    """The defaults suit random masks, whose lifted start is near the image."""

    calibration_class: type[Calibration] = Calibration
    calibrates_first = False  # from `first_image`
    needs_calibration = True  # if it comes first, it does so with `polish: false` too
    checks_every_fit = False  # a fit that is down to the noise is calibrated too
    regularises = True  # a noisy fit gets a penalty without being asked
    close_enough = 0.0  # below this misfit, neither that nor a search for modes pays
    has_field_modes = True  # `modes` counts those of the image, and not those of a probe

    def __init__(self, run: RunState[IntensityProblem], settings: Settings) -> None:
        super().__init__(run, settings)
        if settings.prior.tv and run.problem().penalty == "l2":
            raise InputError("prior.tv has no meaning here: the unknown is a spectrum")
        self.calibration = self.calibration_class(run, settings)
        self._regularisation = Regularisation(run, settings)
        self._search = ModeSearch(run, settings, self.calibration.min_gain, self.calibrates_first)
        fidelity = settings.fidelity
        self._is_given = bool(fidelity.alpha or fidelity.noise)
        self._fidelity = fidelity if self._is_given and not self.calibrates_first else EXACT
        self._misfit = self._residual = math.inf  # of the best fit
        self._attempts = self._failures = 0
        self._searches = ALTERNATIVE_SEARCHES
        self._is_calibrated = self._was_regularised = False
        self._can_attempt = not self.calibrates_first

    def steps(self) -> Steps[str]:
        run = self.run
        if self.settings.polish or self.calibrates_first:
            self.calibration.screen()
        if not self.settings.polish:
            yield from self._convex()
        elif self.calibrates_first:
            run.change("first image", _with_first_image)
            yield from self._calibrate()
        else:
            if not run.ask("has a start", lambda problem: problem.has_start):
                yield from self._lifted_start()
            yield from self._fit()
        while (yield from self._improve()):
            pass
        run.load(ANSWER)
        run.drop(BEST, LIFTED, RAAR)
        has_modes = run.ask("has modes", lambda problem: problem.params[IMAGE].ndim > 2)
        return (
            "converged" if self._is_regularised or self.calibrates_first or has_modes else "stalled"
        )

    def _convex(self) -> Steps[None]:
        """The paper's method alone. Its step has no end of its own."""
        run, settings = self.run, self.settings
        if not self.has_field_modes:
            settings = settings.model_copy(update={"modes": 1})
        elif settings.modes not in ("auto", 1):  # reweighting would favour fewer
            solver = settings.solver.model_copy(update={"max_rank": settings.modes})
            settings = settings.model_copy(update={"solver": solver, "reweighting": False})
        is_needed = self.calibrates_first and self.needs_calibration
        calibrates = is_needed if settings.calibrate == "auto" else settings.calibrate != "none"
        has_start, was_lifted = run.ask("start", lambda p: (p.has_start, LIFTED in run.paused))
        if calibrates and not was_lifted:
            spectral = partial(with_spectral_image, thorough=False)
            run.change(
                "first image", _with_first_image if self.calibrates_first or has_start else spectral
            )
            yield from self._calibrate()
        elif calibrates:
            self.calibration.fitted = run.ask("fitted", IntensityProblem.moved)
            self._residual = run.ask(
                "residual", lambda p: p.evaluation.squared_misfit**0.5 / p.data_norm
            )
        residual = self._residual if calibrates else 0.0
        chosen = run.ask("fidelity", lambda p: convex_fidelity(p, settings, residual).model_dump())
        self._fidelity = FidelitySettings(**chosen)
        yield lifted(settings, self._fidelity, is_warm=has_start or calibrates, may_converge=True)

    def _lifted(self, iterations: int, **more: Any) -> Step:
        def is_done(progress: Any, count: int) -> bool:
            return count >= iterations and len(progress.values) > 0

        more |= {"iterations": iterations + BARREN, "until": is_done}
        return lifted(self.settings, self._fidelity, **more)

    def _lifted_start(self) -> Steps[None]:
        """An attempt will go on from it, unless it is in the coverage's inner product."""
        solver = self.settings.solver
        is_quick = solver.precondition and solver.automatic and self._fidelity.kind == "exact"
        is_quick = is_quick and self.run.ask("is ample", lambda problem: problem.is_ample)
        yield self._lifted(FIRST_LIFTED[is_quick], resumes=not is_quick, is_one_step=is_quick)

    @property
    def _is_regularised(self) -> bool:
        """Whether the saved answer is."""
        found = self._regularisation
        return found.is_running or (self._was_regularised and not found.is_needless)

    @property
    def _must_regularise(self) -> bool:
        return self._is_given and not self._was_regularised

    def _keep_best(self, misfit: float, residual: float) -> None:
        self._misfit, self._residual = misfit, residual
        self.run.save(BEST)
        if not self._is_regularised:
            self.run.save(ANSWER)

    def _fit(self) -> Steps[None]:
        run, is_determined = self.run, self.run.ask("is determined", lambda p: p.is_determined)
        while True:
            record = yield Step(
                "fit",
                Descent,
                stop=LAST_FIT_STOP if self._was_regularised and not self._attempts else FIT_STOP,
                solved_stop=LAST_FIT_STOP,
                may_converge=(is_determined or self._was_regularised) and not self._must_regularise,
                shown_below=self._misfit * (0.5 if self._is_regularised else 1),
            )
            self._can_attempt = self._can_attempt and record.misfit > SOLVED
            self._failures = 0 if record.misfit < 0.8 * self._misfit else self._failures + 1
            if record.misfit < 0.5 * self._misfit and not self._regularisation.is_needless:
                self._was_regularised = False
            if not record.misfit < self._misfit:
                return
            self._keep_best(record.misfit, record.residual)
            if record.misfit <= SOLVED or not (self._searches and is_determined):
                return
            self._searches -= 1
            search = partial(better_start, settings=self.settings, misfit=record.misfit)
            if not run.change("alternative starts", search):
                return

    def _calibrate(self) -> Steps[None]:
        run, calibration = self.run, self.calibration
        self._is_calibrated = True
        if previous := run.ask("series", _of_previous):
            record = yield from calibration.following(*previous)
        else:
            yield from calibration.steps()
            if not (calibration.fitted or self.calibrates_first):
                return
            record = yield from calibration.last()
        # All that came before had another model.
        self._was_regularised = self._can_attempt = False
        self._fidelity = EXACT
        run.drop(LIFTED, RAAR)
        self._keep_best(record.misfit, record.residual)

    def _standing(self, problem: IntensityProblem) -> tuple[Standing, float, bool] | None:
        """With the noise's share of the data, and whether they are known to have any."""
        settings, is_solved = self.settings, self._misfit <= SOLVED and problem.is_determined
        if is_solved and not self._must_regularise:
            return None
        if (lack := -problem.choices.spare_bytes) > 0:
            raise TfprError(
                "a first fit has left a misfit, and the stages that follow need "
                f"{lack / 2**20:,.0f} MiB more memory. Raise the memory setting, or free some"
            )
        evidence = noise_evidence(problem)
        noise = max(evidence.level, settings.fidelity.noise or 0.0)
        is_asked = bool(settings.prior.tv) or settings.fidelity.kind not in ("auto", "exact")
        is_close = self._misfit < self.close_enough
        # In a series, the light has been searched for modes before.
        has_modes = self.has_field_modes and not (problem.previous and problem.previous.rank == 1)
        standing = Standing(
            is_explained=is_solved or self._residual <= NOISE_MARGIN * noise,
            is_smooth=roughness(problem.image, problem.covered) < SMOOTH,
            is_ample=problem.is_ample,
            is_determined=problem.is_determined,
            failures=self._failures,
            can_attempt=self._can_attempt,
            can_regularise=not self._was_regularised
            and (is_asked or (self.regularises and not is_close)),
            can_calibrate=not self._is_calibrated
            and any(map(problem.may_fit, problem.calibratable)),
            checks_every_fit=self.checks_every_fit,
            must_calibrate=settings.calibrate != "auto",
            may_have_modes=has_modes
            and not (is_close and settings.modes == "auto")
            and self._search.is_promising(problem, self._misfit, self.calibration.fitted),
        )
        # Ample data have no local minima to speak of, so what is left there is noise.
        return standing, noise, noise >= CLEAN or (problem.is_ample and not evidence.source)

    def _improve(self) -> Steps[bool]:
        """One stage more, from the best fit. Tells whether another may follow."""
        run = self.run
        run.load(BEST)
        if not (found := run.ask("standing", self._standing)):
            return False
        standing, noise, is_noisy = Standing(*found[0]), found[1], found[2]
        match next_stage(standing):
            case "calibrate":
                yield from self._calibrate()
            case "modes":
                count = yield from self._search.steps(NOISE_MARGIN * noise, self.calibration.fitted)
                if count and self._search.is_uncalibrated:
                    self.calibration.fitted = []
                if count > 1:
                    self._was_regularised = False
                    return False
                if count:
                    yield from self._fit()
            case "regularise":
                yield from self._regularise(standing, is_noisy)
            case "attempt":
                yield from self._attempt(standing.is_smooth)
            case "end":
                return False
        return True

    def _regularise(self, standing: Standing, is_noisy: bool) -> Steps[None]:
        record = yield from self._regularisation.steps(self._misfit, is_noisy)
        self._was_regularised = True
        if not self._regularisation.is_needless:
            self._residual = min(self._residual, record.residual)
            return
        self.run.save(ANSWER, BEST)
        if not standing.is_determined:  # a closer fit is then no better an image
            self._misfit = math.inf
        yield from self._fit()

    def _attempt(self, is_smooth: bool) -> Steps[None]:
        self._attempts += 1
        if self._attempts % 3 == 2 or not self.run.ask(
            "has fields", lambda p: bool(p.field_operator)
        ):
            more = {"precondition": False, "resumes": True, "shown_below": 0}
            yield self._lifted(LIFTED_ATTEMPT * self._attempts, **more)
        else:
            goal = BREAKTHROUGH * self._residual
            yield Step(
                RAAR,
                Raar,
                prepare=None if is_smooth else with_spectral_image,
                iterations=RAAR_ATTEMPT * self._attempts,
                until=lambda progress, _: progress.residual < goal,
                shown_below=0,
                resumes=True,
            )
        yield from self._fit()

    def _is_penalised(self, step: Step | None) -> bool:
        return self._is_regularised and (step is None or step.strength > 0)

    def tensor(self, answer: IntensityProblem, step: Step | None) -> Factors:
        """Without a penalty, nothing has set the pixels that no light reaches."""
        modes, space = answer.params[IMAGE].reshape(-1, *answer.image_shape), self.settings.space
        if not (self._is_penalised(step) and self._regularisation.strength):
            modes = modes * answer.covered
            for mode in modes if space.kind == "sobolev" else ():
                mode[:] = sobolev_fill(mode, answer.holes, undarkened(space.mu), 1e-4)
        return tensor_of(modes if answer.support is None else modes * answer.support)

    def summary(self, answer: IntensityProblem, step: Step | None) -> Summary:
        chosen = self._fidelity.model_dump(include={"alpha", "noise"}, exclude_none=True)
        details: dict[str, Any] = {"fidelity": self._fidelity.kind, **chosen}
        regularisation, calibration = self._regularisation, self.calibration
        if is_penalised := self._is_penalised(step):
            details |= regularisation.details
        if found := answer.calibration(calibration.fitted):
            details["calibration"] = found
        details["left_out"] = answer.rejected()
        if self.calibrates_first and calibration.held_out_misfit is not None:
            details["held_out_misfit"] = calibration.held_out_misfit
        loss = regularisation.held_out_loss
        if 0 < loss < math.inf and (self._was_regularised or regularisation.is_running):
            details["held_out_error"] = (2 * loss) ** 0.5
        claim = self._search.claim._replace(has_modes=np.ndim(answer.params.get(IMAGE, 0)) > 2)
        strength = regularisation.strength if is_penalised else calibration.strength
        if not self.settings.polish:
            asked = self.settings.modes if self.has_field_modes else 1
            claim, strength = Claim(None if asked == "auto" else asked > 1), 0.0
        summary = Summary(details, strength, is_penalised, self.calibrates_first, claim)
        if not (self.calibrates_first and self.settings.polish):
            return summary
        return summary._replace(loss=calibration.loss, free=tuple(calibration.fitted))


def _of_previous(problem: IntensityProblem) -> tuple[list[str], list[str], float] | None:
    """What the item before has fitted, what of that differs by frame, and its misfit."""
    if not (last := problem.previous):
        return None
    blocks = problem.model.blocks
    fitted = [name for name in last.fitted if name in blocks]
    return fitted, [name for name in fitted if blocks[name].by_frame], 2 * last.amplitude_residual
