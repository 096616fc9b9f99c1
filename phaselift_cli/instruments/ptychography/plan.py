"""The plan of a scan: a coarse search, rPIE, then descents with ever more free."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.instruments.ptychography import positions, probes
from phaselift_cli.instruments.ptychography.coarse_search import searched
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.ptychography.problem import AFFINE, ScanProblem
from phaselift_cli.models.base import Params
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.solvers.calibration import Calibration, repeated
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.polish.rpie import EPOCHS, Rpie
from phaselift_cli.solvers.steps import Record, Steps, Stop

MOST_MODES = 8
FAINT = 0.03  # of the light: a mode that may be needless
SLIGHT = 0.002  # of the held-out loss: positions hardly show in it
PLAIN = 0.2  # of the loss: no other fault lets gains remove so much
WORK = 2e8  # pixels of frames times iterations, in a step that only refines
QUICK_STOP, SLOW_STOP = Stop(4, 0.005), Stop(7, 0.001)

Move = Callable[[ScanProblem], ScanProblem]


def _gains_promise(scan: ScanProblem, share: float) -> bool:
    """The score test: whether they would remove this share of the loss."""
    found = scan.engine.evaluate(scan.params, free=(GAINS,))
    promised = np.sum(found.gradients[GAINS] ** 2) / (scan.mean_frame.sum() / 4)
    return bool(promised > share * found.loss)


def _with_modes(scan: ScanProblem, count: int) -> ScanProblem:
    return scan.at(scan.params | {"probe": probes.with_modes(scan.probe, count)})


def _shifting_image(scan: ScanProblem) -> ScanProblem:
    return scan.at(scan.params | {"shifts_probe": np.array(False)})


class ScanCalibration(Calibration[ScanProblem]):
    prior = 10.0  # where the specimen is blank, positions would lock on to its noise

    rests_at_last = ("positions",)

    @property
    def _long(self) -> int:
        return int(np.clip(WORK / self.run.problem().frames.size, 20, 150))

    def _descent(
        self, name: str, free: tuple[str, ...], steps: int, move: Move | None = None, **more: Any
    ) -> Steps[Record]:
        """A trial, unless `more` says otherwise."""
        misfit = np.array(self.misfit)

        def prepare(scan: ScanProblem) -> Params:
            return with_fixed_gauge(move(scan) if move else scan).params | {"misfit": misfit}

        usual: dict[str, Any] = {"is_trial": True, "stop": QUICK_STOP, "prepare": prepare}
        return self.fit(name, free, steps, **usual | more)

    def steps(self) -> Steps[None]:
        descent, found = self._descent, self.allowed("probe", "rotation", "scale")
        # rPIE would shake a start that is already near.
        is_near = self.run.ask("start", lambda scan: scan.has_start and scan.has_probe)
        were_fitted = self.run.ask("corrected", lambda scan: np.abs(scan.corrections).max() > 1e-6)
        method = Descent if is_near else Rpie
        yield from self.fit("rPIE", found, EPOCHS, prepare=searched, method=method)
        # A beam that flickers has left its noise all over the image.
        flickers = partial(_gains_promise, share=PLAIN)
        yield from self.fit("rPIE with gains", (GAINS,), EPOCHS, when=flickers, method=method)
        self.loss = positions.BRIGHT if self.allowed("positions") else self.loss
        yield from descent("image", (), 6, is_trial=False)
        more: dict[str, Any] = {"min_gain": SLIGHT, "is_trial": not (is_near and were_fitted)}
        has_moved = (yield from descent("positions", ("positions",), 30, **more)).kept
        yield from descent(BACKGROUND, (BACKGROUND,), 15, stop=Stop(6, 0.005))
        yield from descent(GAINS, (GAINS,), 10, when=partial(_gains_promise, share=self.min_gain))
        yield from descent("settled", (), self._long, is_trial=False, stop=SLOW_STOP)
        if self.allowed("scale"):
            yield from self._scale()
        if has_moved:
            yield from self._positions()
        if self.settings.modes == "auto" and self.allowed("probe"):
            yield from self._modes()

    def _positions(self) -> Steps[None]:
        slow, latest = partial(self._descent, min_gain=SLIGHT, stop=SLOW_STOP), Latest()

        def relocated(scan: ScanProblem) -> ScanProblem:
            return latest.get("relocated", lambda: positions.relocated(scan), scan.params)

        # No gradient frees a position that has caught on the wrong detail.
        more: dict[str, Any] = {
            "when": lambda scan: relocated(scan).params is not scan.params,
            "min_gain": 0,
        }
        steps = min(self._long, 60)
        yield from repeated(2, partial(slow, "outlying frames", (), steps, relocated, **more))
        # A probe that reaches its window's edge cannot be shifted within it.
        more = {"when": lambda scan: bool(scan.params["shifts_probe"]), "stop": QUICK_STOP}
        yield from slow("shifted image", (), 30, _shifting_image, **more)
        # Until all else is right, a wrong probe would pull the whole scan astray.
        more = {"also": (AFFINE,), "stop": Stop(5, 0.002)}
        yield from repeated(4, partial(self._descent, AFFINE, (), 50, **more))

    def _scale(self) -> Steps[None]:
        search = partial(positions.better_scale, settings=self.settings, free=tuple(self.fitted))
        for _ in range(5 * ("scale" not in self.run.without)):
            if not (change := self.run.ask("better scale", search)):
                return
            move = partial(positions.rescaled, change=change)
            more: dict[str, Any] = {"stop": SLOW_STOP, "min_gain": -0.01}
            if not (yield from self._descent("scale", (), self._long, move, **more)).kept:
                return

    def _modes(self) -> Steps[None]:
        """Modes are added while that helps. Then the weakest goes, if that does no harm."""
        run, count = self.run, self.run.ask("modes", lambda scan: len(scan.probe))
        while count < MOST_MODES:
            move = partial(_with_modes, count=count + 1)
            if not (yield from self._descent("more modes", (), 25, move)).kept:
                break
            count += 1
        while count > 1 and run.ask("faintest", lambda s: probes.shares_of(s.probe)[-1]) < FAINT:
            move = partial(_with_modes, count=count - 1)
            if not (yield from self._descent("fewer modes", (), 25, move, min_gain=-0.01)).kept:
                break
            count -= 1


class ScanPlan(IntensityPlan):
    calibration_class = ScanCalibration
    calibrates_first, regularises, has_field_modes = True, False, False
