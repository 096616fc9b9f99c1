"""Finds the modes of partially coherent light, and how many of them are real.

The lifted problem gives one mode after another, and a descent refines them together. Held-out
pixels end the growth, and then take away what is not needed. What remains must beat one image,
calibrated or seen through any detector response.
"""

import numpy as np

from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import Stateful
from phaselift_cli.optics.detector import Loss, LossKind
from phaselift_cli.problems.calibratable import BLUR
from phaselift_cli.solvers.course import Progress
from phaselift_cli.solvers.lifted.growth import grown, orthogonal
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.incoherence import (
    DECISIVE,
    GAP,
    faintest_share,
    has_floor,
    is_beam,
    is_decisive,
    mode_limits,
    response_loss,
)
from phaselift_cli.solvers.polish.strays import stray_round

EXACT_FIT = 1e-6
CHANCE = 20  # over the number of held-out pixels: a gain that luck seldom gives
DULL = 0.6  # of one image's loss: what a response leaves of it where patterns have lost contrast
FIRST_MODES = 5  # by then real modes have drawn level with the rival
MODEL_ERROR = 0.1  # a misfit that the calibrated model of a real instrument may leave
BLURRED = 0.05  # of the loss
MOST_AGAINST_BLUR = 8
CLOSE = 0.005  # a residual that is not worth another search
ROUND_STEPS = 150


class ModeSearch(Stateful):
    """Its stages: `waiting`, `baseline`, `grow`, `prune`, `last`, `done`.

    A calibration may have taken the modes for a fault. If it leaves more than noise, a search on
    the uncalibrated instrument comes before the one that moves its parameters too. So it does for
    a blurred beam: a beam is measured to learn its coherence, and gets the benefit of the doubt.
    """

    kept = (
        *("stage", "stall", "noise", "free_names", "is_uncalibrated", "calibrated", "image"),
        *("modes", "loss", "residual", "rival", "first", "bar", "hidden", "is_blurred"),
        *("found", "found_values", "found_names", "limit", "tried", "found_hidden"),
    )

    def __init__(self, descent: Descent) -> None:
        self._descent, self._problem = descent, descent.problem
        self._uncalibrated = dict(self._problem.values)
        self.stage, self.stall = "waiting", Stall(8, 0.97)
        self.noise = 0.0  # the residual up to which a fit is explained
        self.free_names = ""  # the parameters that the calibration has fitted
        self.is_uncalibrated = False  # whether they are set aside for now
        self.is_blurred = False  # whether a blur among them has explained nearly all
        self.calibrated: dict[str, np.ndarray] | None = None
        self.image: np.ndarray | None = None  # that the search began from
        # The best stack of this search, with its mean held-out loss, its residual and its rival's.
        self.modes: np.ndarray | None = None
        self.loss = self.residual = self.rival = float("inf")
        self.hidden = 0.0  # the light's share in the last mode that was refused
        self.first = self.bar = float("inf")  # the loss of `image`, and of the answer so far
        self.found: np.ndarray | None = None  # the answer, if it is not `image`
        self.found_values: dict[str, np.ndarray] | None = None
        self.found_names = ""
        self.limit, self.tried, self.found_hidden = "", 1, 0.0  # as in a Claim

    @property
    def is_running(self) -> bool:
        return self.stage not in ("waiting", "done")

    @property
    def _asked(self) -> int | None:
        asked = self._problem.choices.modes
        return None if asked == "auto" else asked

    def _has_room(self, count: int) -> bool:
        return count + 1 <= min(mode_limits(self._problem).values())

    def is_promising(self, image: np.ndarray, misfit: float, fitted: list[str]) -> bool:
        problem = self._problem
        if self.stage != "waiting" or not problem.policy.has_field_modes or not self._has_room(1):
            return False
        if self._asked:
            return True
        if not problem.is_ample or (problem.policy.calibrates_first and misfit < MODEL_ERROR):
            return False
        return BLUR in fitted or has_floor(problem, image)  # a blur fills the dark places too

    def begin(self, image: np.ndarray, noise: float, fitted: list[str]) -> None:
        problem = self._problem
        self.image, self.noise, self.calibrated = image, noise, dict(problem.values)
        self.free_names = " ".join(name for name in fitted if name in problem.optics.parameters)
        # The amplitude loss is biased by noise, and another mode would make up for that.
        lowest, level = float(problem.sample(problem.data).min()), problem.typical_level
        shift = min(max(0.1 * level, -2 * lowest), 30 * level)
        self._descent.use_loss(Loss(LossKind.POISSON, shift))
        self._open("baseline", image[None])

    @property
    def _free(self) -> str:
        return "" if self.is_uncalibrated else self.free_names

    def _open(self, stage: str, modes: np.ndarray) -> None:
        free = {"baseline": "", "last": self.found_names}.get(stage, self._free)
        modes = orthogonal(self._problem, modes)
        self._descent.begin(modes, 0.0, stage != "last", tuple(free.split()))
        self.stage = stage
        self.stall.reset()

    @property
    def answer(self) -> np.ndarray:
        """The best stack so far for the parameters as they are now. It may be of one mode."""
        assert self.image is not None
        if self.stage == "last":
            return self._descent.image
        if self.modes is None:
            return self.image[None]
        return self.modes if self._is_real else self.modes[:1]

    def take_answer(self) -> np.ndarray | None:
        """Hands it over, so that a checkpoint holds it once."""
        found, self.found, self.image = self.found, None, None
        return found

    def step(self) -> Progress:
        descent = self._descent
        descent.step()
        progress = descent.progress("modes", descent.image)
        # Many modes converge slowly, and the next round goes on where this one ends.
        haste = 5 if len(progress.values) > FIRST_MODES and self.stage != "last" else 1
        self.stall.observe(max(descent.lbfgs.value, 0) ** (1 / haste))
        goal = descent.settings.solver.tolerance if self.stage == "last" else EXACT_FIT
        is_long = descent.steps >= ROUND_STEPS and self.stage != "last"
        if self.stall.stalled or is_long or descent.misfit <= goal:
            self._close(orthogonal(self._problem, descent.image))
        return progress

    def _beats(self, loss: float, other: float) -> bool:
        gain = max(self._problem.policy.trial_gain, CHANCE / max(self._descent.held_out_count, 1))
        return loss < (1 - gain) * other and not self._is_exact(other)

    @staticmethod
    def _is_exact(loss: float) -> bool:
        return 2 * max(loss, 0) ** 0.5 <= 10 * EXACT_FIT

    def _close(self, modes: np.ndarray) -> None:
        descent, stage = self._descent, self.stage
        if stage == "last":
            self.found, self.stage = modes, "done"
            return descent.rest()
        loss = descent.held_out_loss / max(descent.held_out_count, 1)
        is_kept = {
            "baseline": True,
            "grow": bool(self._asked) or self._beats(loss, self.loss),
            "prune": not self._beats(self.loss, loss),
        }[stage]
        if stage == ("prune" if is_kept else "grow") and self.modes is not None:
            self.hidden = faintest_share(self.modes if is_kept else modes)
        if is_kept:
            self._keep(modes, loss)
        elif descent.anchors:
            self._problem.values = descent.anchors
        if stage == "baseline":
            self._after_baseline()
        else:
            self._go_on(may_grow=is_kept and stage == "grow", may_prune=is_kept or stage == "grow")

    def _after_baseline(self) -> None:
        if self.bar == float("inf"):
            self.bar = self.first = self.loss
            is_doubted = self._is_blurred_beam or not self._is_explained
            if self.free_names and self._may_uncalibrate and is_doubted:
                return self._begin_again(is_uncalibrated=True)
        if self._has_blur and not (self._asked or self._is_blurred_beam):
            self.is_blurred = self.is_uncalibrated and self.first < BLURRED * self.loss
            if not self.is_uncalibrated and self._is_explained:
                return self._conclude()
        self._go_on(may_grow=True, may_prune=False)

    def _go_on(self, may_grow: bool, may_prune: bool) -> None:
        descent = self._descent
        assert self.modes is not None
        if may_grow and self._needs_more:
            chosen = Loss(LossKind(descent.kind), descent.shift)
            more = grown(self._problem, self.modes, descent.roles, chosen, descent.curvature)
            self._open("grow", more)
        elif len(self.modes) > 1 and not self._asked and may_prune:
            self._open("prune", self.modes[:-1])
        else:
            self._conclude()

    def _keep(self, modes: np.ndarray, loss: float) -> None:
        descent, problem = self._descent, self._problem
        self.modes, self.loss = modes, loss
        # A fit follows some of the noise, and more modes follow more.
        followed = (len(modes) - 1) * problem.real_unknowns / problem.used_count
        self.residual = descent.residual / max(1 - followed, 0.05) ** 0.5
        chosen = Loss(LossKind(descent.kind), descent.shift)
        self.rival = response_loss(problem, modes[0], chosen) / descent.curvature

    @property
    def _may_uncalibrate(self) -> bool:
        problem = self._problem
        return problem.choices.calibrate == "auto" and not problem.policy.calibrates_first

    @property
    def _needs_more(self) -> bool:
        assert self.modes is not None
        is_futile = len(self.modes) >= FIRST_MODES and self.loss > self.rival and not self._asked
        is_futile = is_futile or (self.is_blurred and len(self.modes) >= MOST_AGAINST_BLUR)
        return self._has_room(len(self.modes)) and not (is_futile or self._is_exact(self.loss))

    def _begin_again(self, is_uncalibrated: bool) -> None:
        assert self.image is not None and self.calibrated is not None
        self.is_uncalibrated, self.modes = is_uncalibrated, None
        self.hidden = 0.0
        self._problem.values = self._uncalibrated if is_uncalibrated else self.calibrated
        self._open("baseline", self.image[None])

    @property
    def _has_blur(self) -> bool:
        return BLUR in self.free_names.split()

    @property
    def _is_blurred_beam(self) -> bool:
        assert self.image is not None
        return self._has_blur and is_beam(self.image)

    @property
    def _is_explained(self) -> bool:
        return self.residual <= self.noise or self._is_exact(self.loss)

    @property
    def _has_end(self) -> bool:
        """A fault's modes fade one after another."""
        assert self.modes is not None
        return self.hidden < GAP**2 * faintest_share(self.modes)

    @property
    def _is_real(self) -> bool:
        assert self.modes is not None
        followed = len(self.modes) / self._problem.redundancy
        is_clear = self._is_explained or is_decisive(self.loss, self.rival, followed)
        if self.is_blurred:
            is_clear = self._is_explained and self._has_end
        return bool(self._asked) or (is_clear and self._beats(self.loss, self.rival))

    def _conclude(self) -> None:
        assert self.modes is not None
        count, is_close = len(self.modes), self._is_explained or self.residual <= CLOSE
        is_cut_short = not (self._is_explained or self._has_room(count) or self.is_blurred)
        if is_cut_short and self.rival < DULL * self.first:
            limits = mode_limits(self._problem)
            self.limit, self.tried = min(limits, key=limits.__getitem__), count
        if count == 1:  # the detour through a higher rank can leave a local minimum
            is_better = self.loss < DECISIVE * self.bar
        else:
            is_due = self.found is None and (self._asked or (is_close and self._is_blurred_beam))
            is_better = self._is_real and bool(is_due or self._beats(self.loss, self.bar))
        if is_better:
            self.found, self.bar, self.found_hidden = self.modes, self.loss, self.hidden
            self.found_values, self.found_names = dict(self._problem.values), self._free
        is_settled = is_better and is_close and (self._has_end or self._is_blurred_beam)
        if self.is_uncalibrated and not (self.is_blurred or is_settled):
            return self._begin_again(is_uncalibrated=False)
        self._problem.values = self.found_values or self.calibrated or {}
        self.modes, self.is_uncalibrated = None, self.found_names != self.free_names
        if self.found is None:
            self.stage = "done"
            return self._descent.rest()
        review = stray_round(self._problem).prepare
        if review and len(self._problem.strays):  # one image may have taken other modes for them
            self.found = review(self.found)
        self._open("last", self.found)
