"""The plan of a scan: a coarse search, rPIE, then descents with ever more free."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.instruments.ptychography import positions, probes
from phaselift_cli.instruments.ptychography.coarse_search import parabola, realigned, searched
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.ptychography.geometry import STAGE_TOLERANCE
from phaselift_cli.instruments.ptychography.problem import AFFINE, ScanProblem
from phaselift_cli.models.base import Params
from phaselift_cli.models.detector import GAINS, Loss, LossKind
from phaselift_cli.problems.intensity import misfit_of
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.rpie import EPOCHS, Rpie
from phaselift_cli.solvers.run_state import ANSWER
from phaselift_cli.solvers.steps import Record, Steps, Stop

MOST_MODES = 8
FAINT = 0.03  # of the light: a mode that may be needless
SLIGHT = 0.002  # of the held-out loss
SCALE_STEP, LEAST_RESCALING = 0.03, 0.003

Move = Callable[[ScanProblem], ScanProblem]


def _has_plain_gains(scan: ScanProblem) -> bool:
    """Whether they would remove a fifth of the loss, which no other fault would let them."""
    found = scan.engine.evaluate(scan.params, free=(GAINS,))
    return bool(np.sum(found.gradients[GAINS] ** 2) / (scan.mean_frame.sum() / 4) > found.loss / 5)


def _with_modes(scan: ScanProblem, count: int) -> ScanProblem:
    return scan.at(scan.params | {"probe": probes.with_modes(scan.probe, count)})


class ScanCalibration(Calibration[ScanProblem]):
    def _descent(
        self,
        name: str,
        free: tuple[str, ...],
        iterations: int,
        move: Move | None = None,
        **more: Any,
    ) -> Steps[Record]:
        misfit = np.array(min(each.misfit for each in self.kept))

        def prepare(scan: ScanProblem) -> Params:
            return with_fixed_gauge(move(scan) if move else scan).params | {"misfit": misfit}

        usual: dict[str, Any] = {"is_trial": True, "stop": Stop(4, 0.005), "prepare": prepare}
        return self.fit(name, free, iterations, **usual | more)

    def steps(self) -> Steps[None]:
        run, descent = self.run, self._descent
        found = self.allowed("probe", "rotation", "scale")
        # rPIE would shake a start that is already near.
        method = (
            Descent if run.ask("start", lambda scan: scan.has_start and scan.has_probe) else Rpie
        )
        yield from self.fit("rPIE", found, EPOCHS, prepare=searched, method=method)
        yield from descent("image", (), 10, is_trial=False)
        yield from descent("plain gains", (GAINS,), 8, when=_has_plain_gains)
        has_moved = (yield from descent("positions", ("positions",), 30, min_gain=SLIGHT)).kept
        if self.change("second search", ("rotation", "scale"), realigned):
            yield from self.fit("rPIE again", iterations=EPOCHS, method=Rpie)
        yield from descent("aligned", (), 150, is_trial=False, stop=Stop(5, 0.002))
        yield from descent("gains", (GAINS,), 10)
        yield from descent("background", ("background",), 15)
        if has_moved:
            yield from self._positions()
        if self.allowed("scale"):
            yield from self._scale()
        if self.settings.modes == "auto" and self.allowed("probe"):
            yield from self._modes()

    def _positions(self) -> Steps[None]:
        patient = partial(self._descent, min_gain=SLIGHT, stop=Stop(5, 0.002))
        for _ in range(2):
            when = lambda scan: bool(positions.outlying_frames(scan).size)
            record = yield from patient(
                "outlying frames", (), 60, positions.relocated, when=when, min_gain=0
            )
            if not record.kept:
                break
        when = lambda scan: bool(scan.params["shifts_probe"])
        move = lambda scan: scan.at(scan.params | {"shifts_probe": np.array(False)})
        yield from patient("shifted image", (), 30, move, when=when)
        for _ in range(4):
            if not (
                yield from self._descent("affine", (), 50, also=(AFFINE,), stop=Stop(7, 0.0012))
            ).kept:
                break

    def _scale(self) -> Steps[None]:
        run = self.run
        for _ in range(5 * ("scale" not in run.without)):
            run.save(ANSWER)
            tried = []
            for change in (-SCALE_STEP, 0, SCALE_STEP):
                more = {"min_gain": 1, "stop": None, "fixed": ("positions",), "shown_below": 0}
                move = partial(positions.rescaled, change=change)
                tried.append(
                    (
                        yield from self._descent(
                            "trial scale", (), 10, move, loss=Loss(LossKind.POISSON, 0.1), **more
                        )
                    )
                )
            if not all(each.iterations for each in tried):
                return
            alone = parabola(*(each.misfit**2 for each in tried))[0]
            both = parabola(*(each.misfit * misfit_of(each.held_out_loss) for each in tried))[0]
            change = 1.5 * SCALE_STEP * float(np.median([0, alone, both]))
            is_stated = run.ask(
                "scale", lambda scan: abs(scan.geometry.scale - 1) < STAGE_TOLERANCE
            )
            if abs(change) <= (STAGE_TOLERANCE if is_stated else LEAST_RESCALING):
                return
            move = partial(positions.rescaled, change=change)
            record = yield from self._descent(
                "rescaled", (), 40, move, min_gain=-self.min_gain, stop=Stop(12, 0.0002)
            )
            if not record.kept:
                return

    def _modes(self) -> Steps[None]:
        """Modes are added while that helps. Then the weakest goes, if that does no harm."""
        run, count = self.run, self.run.ask("modes", lambda scan: len(scan.probe))
        while count < MOST_MODES:
            if not (
                yield from self._descent(
                    "more modes", (), 25, partial(_with_modes, count=count + 1)
                )
            ).kept:
                break
            count += 1
        while (
            count > 1 and run.ask("faintest", lambda scan: probes.shares_of(scan.probe)[-1]) < FAINT
        ):
            move = partial(_with_modes, count=count - 1)
            if not (
                yield from self._descent("fewer modes", (), 25, move, min_gain=-self.min_gain)
            ).kept:
                break
            count -= 1


class ScanPlan(IntensityPlan):
    calibration_class = ScanCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
