"""The convex course on an instrument that is calibrated first."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.core.state import State
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.solvers.course import Claim, Course, Progress
from phaselift_cli.solvers.lifted.convex import ConvexCourse
from phaselift_cli.solvers.polish.calibrate import Calibration
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings


class CalibratedCourse(Course):
    """`convex_for` makes the convex course, given the calibration's image and its residual."""

    kept = ("descent", "calibration", "convex")

    def __init__(
        self,
        problem: IntensityProblem,
        settings: Settings,
        image: np.ndarray,
        convex_for: Callable[[np.ndarray, float], ConvexCourse],
    ) -> None:
        self.descent, self._convex_for = Descent(problem, settings), convex_for
        self.calibration = Calibration(self.descent)
        self.convex: ConvexCourse | None = None
        self.calibration.begin(image)

    def _hand_over(self) -> None:
        self.convex = self._convex_for(self.calibration.present, self.descent.residual)

    def restore(self, state: State) -> None:
        self.convex = None
        super().restore({name: each for name, each in state.items() if name != "convex"})
        if "convex" in state:
            self._hand_over()
            assert self.convex is not None
            self.convex.restore(state["convex"])

    def advance(self) -> Progress:
        if self.calibration.is_running:
            self.calibration.step()
            return self.descent.progress("calibrate", self.calibration.present)
        if self.convex is None:
            self._hand_over()
        assert self.convex is not None
        return self.convex.advance()

    def stop_reason(self, tolerance: float) -> str | None:
        return self.convex.stop_reason(tolerance) if self.convex else None

    def tensor(self) -> Factors:
        if self.convex:
            return self.convex.tensor()
        return Factors(np.ones(1), (self.calibration.present.reshape(1, -1),))

    def claim(self) -> Claim:
        return self.convex.claim() if self.convex else Claim()

    def details(self) -> dict[str, Any]:
        chosen = self.convex.details() if self.convex else {"fidelity": "exact"}
        return chosen | self.calibration.details()
