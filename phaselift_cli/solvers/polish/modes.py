"""Finds the modes of partially coherent light, and how many of them are real.

The lifted problem gives one mode after another, and a descent refines them together. Held-out
pixels end the growth, and then take away what is not needed. What remains must beat one image,
calibrated or seen through any detector response.
"""

import numpy as np

from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.core.stall import Stall
from phaselift_cli.core.state import Stateful
from phaselift_cli.optics.detector import Loss, LossKind
from phaselift_cli.problems.intensity import DETERMINED
from phaselift_cli.solvers.course import Progress
from phaselift_cli.solvers.lifted.growth import grown, orthogonal
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.incoherence import DECISIVE, has_floor, is_decisive, response_loss
from phaselift_cli.solvers.polish.strays import stray_round

MAX_MODES = 16
VECTORS_PER_MODE = 2 * MEMORY + 20  # of memory
EXACT_FIT = 1e-6
CHANCE = 20  # over the number of held-out pixels: a gain that luck seldom gives
DULL = 0.6  # of one image's loss: what a response leaves of it where patterns have lost contrast
FIRST_MODES = 5  # by then real modes have drawn level with the rival
ROUND_STEPS = 150


class ModeSearch(Stateful):
    """Its stages: `waiting`, `baseline`, `grow`, `prune`, `last`, `done`.

    A calibration may have taken the modes for a fault. If it leaves more than noise, a search on
    the uncalibrated instrument comes before the one that moves its parameters too.
    """

    kept = (
        *("stage", "stall", "noise", "free_names", "is_uncalibrated", "calibrated", "image"),
        *(
            "modes",
            "loss",
            "residual",
            "rival",
            "first",
            "bar",
            "found",
            "found_values",
            "found_names",
        ),
        *("limit", "tried"),
    )

    def __init__(self, descent: Descent) -> None:
        self._descent, self._problem = descent, descent.problem
        self._uncalibrated = dict(self._problem.values)
        self.stage, self.stall = "waiting", Stall(8, 0.97)
        self.noise = 0.0  # the residual up to which a fit is explained
        self.free_names = ""  # the parameters that the calibration has fitted
        self.is_uncalibrated = False  # whether they are set aside for now
        self.calibrated: dict[str, np.ndarray] | None = None
        self.image: np.ndarray | None = None  # that the search began from
        # The best stack of this search, with its mean held-out loss, its residual and its rival's.
        self.modes: np.ndarray | None = None
        self.loss = self.residual = self.rival = float("inf")
        self.first = self.bar = float("inf")  # the loss of `image`, and of the answer so far
        self.found: np.ndarray | None = None  # the answer, if it is not `image`
        self.found_values: dict[str, np.ndarray] | None = None
        self.found_names = ""
        self.limit, self.tried = "", 1  # as in a Claim

    @property
    def is_running(self) -> bool:
        return self.stage not in ("waiting", "done")

    @property
    def _asked(self) -> int | None:
        asked = self._problem.choices.modes
        return None if asked == "auto" else asked

    def _limits(self) -> dict[str, float]:
        problem = self._problem
        if self._asked:
            return {"count": min(self._asked, problem.covered_count)}
        image_bytes = 2 * problem.covered.size * problem.data.itemsize
        return {
            "data": problem.redundancy / DETERMINED,
            "memory": 1 + problem.choices.spare_bytes / (VECTORS_PER_MODE * image_bytes),
            "count": MAX_MODES,
        }

    def _has_room(self, count: int) -> bool:
        return count + 1 <= min(self._limits().values())

    def is_promising(self, image: np.ndarray, hides_floor: bool) -> bool:
        problem = self._problem
        if self.stage != "waiting" or not problem.policy.has_field_modes or not self._has_room(1):
            return False
        return bool(self._asked) or (
            problem.is_ample and (hides_floor or has_floor(problem, image))
        )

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
        """A stack that has passed every test, or else the image. It may be of one mode."""
        if self.stage == "last":
            return self._descent.image
        assert self.image is not None
        return self.image[None] if self.found is None else self.found

    def take_answer(self) -> np.ndarray | None:
        """Hands it over, so that a checkpoint holds it once."""
        found, self.found, self.image = self.found, None, None
        return found

    def step(self) -> Progress:
        descent = self._descent
        descent.step()
        self.stall.observe(descent.lbfgs.value)
        progress = descent.progress("modes", descent.image)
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
        if is_kept:
            self._keep(modes, loss)
        elif descent.anchors:
            self._problem.values = descent.anchors
        assert self.modes is not None
        if stage == "baseline" and self.bar == float("inf"):
            self.bar = self.first = loss
            if self.free_names and self.residual > self.noise and self._may_uncalibrate:
                return self._begin_again(is_uncalibrated=True)
        if is_kept and stage != "prune" and self._goes_on:
            chosen = Loss(LossKind(descent.kind), descent.shift)
            more = grown(self._problem, self.modes, descent.roles, chosen, descent.curvature)
            self._open("grow", more)
        elif len(self.modes) > 1 and not self._asked and (is_kept or stage == "grow"):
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
    def _goes_on(self) -> bool:
        assert self.modes is not None
        is_futile = len(self.modes) >= FIRST_MODES and self.loss > self.rival and not self._asked
        return self._has_room(len(self.modes)) and not (is_futile or self._is_exact(self.loss))

    def _begin_again(self, is_uncalibrated: bool) -> None:
        assert self.image is not None and self.calibrated is not None
        self.is_uncalibrated = is_uncalibrated
        self._problem.values = self._uncalibrated if is_uncalibrated else self.calibrated
        self._open("baseline", self.image[None])

    def _conclude(self) -> None:
        assert self.modes is not None
        is_explained = self.residual <= self.noise or self._is_exact(self.loss)
        followed = len(self.modes) / self._problem.redundancy
        is_real = self._beats(self.loss, self.rival) and (
            is_explained or is_decisive(self.loss, self.rival, followed)
        )
        if not (is_explained or self._has_room(len(self.modes))) and self.rival < DULL * self.first:
            limits = self._limits()
            self.limit, self.tried = min(limits, key=limits.__getitem__), len(self.modes)
        if len(self.modes) == 1:  # the detour through a higher rank can leave a local minimum
            is_better = self.loss < DECISIVE * self.bar
        else:
            is_first_asked = bool(self._asked) and self.found is None
            is_better = is_first_asked or (
                (is_real or bool(self._asked)) and self._beats(self.loss, self.bar)
            )
        if is_better:
            self.found, self.bar = self.modes, self.loss
            self.found_values, self.found_names = dict(self._problem.values), self._free
        if self.is_uncalibrated and not (is_better and is_explained):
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
