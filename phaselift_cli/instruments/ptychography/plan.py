"""The plan of a scan: a coarse search, rPIE, then descents with ever more free."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography import positions, probes
from phaselift_cli.instruments.ptychography.coarse_search import CoarseSearch, searched
from phaselift_cli.instruments.ptychography.depth import Depth
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.ptychography.problem import AFFINE, ScanProblem
from phaselift_cli.instruments.ptychography.thickness import with_slices_gain
from phaselift_cli.models.base import Params
from phaselift_cli.models.beam import BEAM, TILTS
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.models.slices import SLICES
from phaselift_cli.solvers.calibration import (
    NOISY,
    Calibration,
    held_out_gain,
    promised_share,
    repeated,
)
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.polish.descent import Descent, curvature_of
from phaselift_cli.solvers.polish.rpie import EPOCHS, THICK_EPOCHS, Rpie
from phaselift_cli.solvers.steps import Record, Steps, Stop

MOST_MODES = 8
FAINT = 0.03  # of the light: a mode that may be needless
SLIGHT, NO_HARM = 0.002, -0.01  # gains of the held-out loss; positions hardly show in it
THICK_MODE = 0.05  # the gain for which a mode is passed through all slices
PLAIN = 0.2  # of the loss: no other fault lets gains remove so much
WORK = 2e8  # pixels of frames times iterations, in a step that only refines
QUICK_STOP, SLOW_STOP = Stop(4, 0.005), Stop(7, 0.001)


def _gains_promise(scan: ScanProblem, share: float) -> bool:
    """The score test: whether they would remove this share of the loss."""
    found = scan.engine.evaluate(scan.params, free=(GAINS,))
    promised = np.sum(found.gradients[GAINS] ** 2) / (scan.mean_frame.sum() / 4)
    return bool(promised > share * found.loss)


def _with_modes(scan: ScanProblem, count: int) -> ScanProblem:
    return scan.at(scan.params | {"probe": probes.with_modes(scan.probe, count)})


def _shifting_image(scan: ScanProblem) -> ScanProblem:
    return scan.at(scan.params | {"shifts_probe": np.array(False)})


def _is_near(scan: ScanProblem) -> tuple[bool, bool]:
    """Whether the run begins at an earlier one's image and probe; and at its positions too."""
    is_near = scan.has_start and scan.has_probe
    return is_near, is_near and bool(np.abs(scan.corrections).max() > 1e-6)


class ScanCalibration(Calibration[ScanProblem]):
    prior = 10.0  # where the specimen is blank, positions would lock on to its noise
    rests_at_last = ("positions",)  # the faint pixels must not bend them again
    slices, _at_last = 1, 0.0

    @property
    def strength(self) -> float:
        """At last it follows the counts' scatter, as total variation should. Dark pixels lower the
        loss's curvature, and must not weaken it."""
        return max(super().strength, self._at_last)

    def use_likelihood(self) -> None:
        super().use_likelihood()
        curvature = self.run.ask("curvature", lambda scan: curvature_of(scan.frames, self.loss))
        self._at_last = min(self._counted**0.5, self.misfit) / curvature

    def search(self, scan: ScanProblem) -> CoarseSearch:
        return CoarseSearch(scan)

    def steps(self) -> Steps[None]:
        trial, found = self._trial, self.allowed("probe", "rotation", "scale")
        is_near, has_positions = self.run.ask("start", _is_near)
        self.change("first gains", (GAINS,), ScanProblem.with_first_gains)
        self._count_slices()
        # Small batches come from far away many times sooner, but would shake a start that is near.
        method, search = Descent if is_near else Rpie, partial(searched, search=self.search)
        yield from self.fit("rPIE", found, self._epochs, prepare=search, method=method)
        self._count_slices()
        # A beam that flickers has left its noise all over the image.
        when = partial(_gains_promise, share=PLAIN)
        yield from self.fit("rPIE with gains", (GAINS,), self._epochs, when=when, method=method)
        # A frame that fits badly may only be misplaced.
        yield from self.outliers(refits=False, of_frames=not self.allowed("positions"))
        # Positions would lock on to the noise that small batches leave.
        self.loss = positions.BRIGHT if self.allowed("positions") else self.loss
        yield from trial("image", (), 6, is_trial=False)
        # The usual faults of a beamline, the gravest first.
        moved = yield from trial(
            "positions", ("positions",), 30, SLIGHT, is_trial=not has_positions
        )
        yield from trial(GAINS, (GAINS,), 10, when=partial(_gains_promise, share=self.min_gain))
        yield from self._first_beam()
        yield from trial(BACKGROUND, (BACKGROUND,), 15, stop=Stop(6, 0.005))
        # The slow phase comes last, and until it has, any further trial would gain.
        yield from trial("settled", (), self._long, is_trial=False, stop=SLOW_STOP)
        if moved.kept:  # a probe that reaches its window's edge cannot be shifted within it
            shift = partial(trial, "shifted image", (), 30, SLIGHT, _shifting_image)
            yield from shift(when=lambda scan: bool(scan.params["shifts_probe"]))
        if TILTS not in self.fitted and (yield from self._beam()).kept:
            yield from trial("settled", (), self._long, is_trial=False, stop=SLOW_STOP)
        if self.allowed("scale") and "scale" not in self.run.without:
            yield from self._stated_scale()
            yield from repeated(5, self._scale)
        if moved.kept:
            yield from self._positions()
        if self.settings.modes == "auto" and self.allowed("probe"):
            yield from self._modes()
        yield from self.outliers(refits=False)
        self.run.change("gauge", lambda scan: with_fixed_gauge(scan).params)
        if self.slices == 1 and self.misfit > NOISY and not self.settings.prior.real:
            step = self._step("slices", self.allowed("probe"), 0, {"holds_out": True})
            self.run.change(
                "slices tried", partial(with_slices_gain, settings=self.settings, step=step)
            )

    def following(self, fitted: list[str], by_frame: list[str], misfit: float) -> Steps[Record]:
        return super().following(fitted, by_frame + [SLICES] * (SLICES in fitted), misfit)

    def _count_slices(self) -> None:
        """Every later descent moves them."""
        self.slices = self.run.ask("slices", lambda scan: scan.depth.slices)
        self.fitted += [SLICES] * (self.slices > 1 and SLICES not in self.fitted)

    def _first_beam(self) -> Steps[Record]:
        """Before a long descent lets the image take up its tilts as a slow phase."""
        step = self._step("beam", tuple(self.fitted), 10, {})

        def is_supported(scan: ScanProblem) -> bool:
            scan = scan.at(scan.params | {"misfit": np.array(self.misfit)})
            return promised_share(scan, BEAM) > 0 and (
                held_out_gain(scan, self.settings, step, BEAM) > self.min_gain / 2
            )

        return self._trial("beam", BEAM, min(self._long, 60), -math.inf, when=is_supported)

    def _beam(self) -> Steps[Record]:
        """It doubles the cost of every later step. It promises little by now, as the image has
        followed it as far as it can."""

        def is_promising(scan: ScanProblem) -> bool:
            return promised_share(scan, BEAM, chances=2) > SLIGHT

        return self._trial("beam", BEAM, min(self._long, 60), 3 * self.min_gain, when=is_promising)

    def _stated_scale(self) -> Steps[None]:
        """A smooth specimen hardly shows the scale, so the search may have left it for nothing."""
        search = partial(positions.stated_scale, settings=self.settings, free=tuple(self.fitted))
        if change := self.run.ask("stated scale?", search):
            move = partial(positions.rescaled, change=change)
            more: dict[str, Any] = {"move": move, "is_trial": False, "stop": SLOW_STOP}
            yield from self._trial("stated scale", (), self._long, **more)

    def _scale(self) -> Steps[Record]:
        """A descent only crawls along the scale, so it is searched for."""
        search = partial(positions.better_scale, settings=self.settings, free=tuple(self.fitted))
        if not (change := self.run.ask("better scale", search)):
            return Record()
        move = partial(positions.rescaled, change=change)
        # A larger image follows more noise, so only held-out pixels may overrule the stated scale.
        gain = 0 if self.run.ask("as stated", lambda scan: scan.is_as_stated) else NO_HARM
        return (yield from self._trial("scale", (), self._long, gain, move, stop=SLOW_STOP))

    def _positions(self) -> Steps[None]:
        trial, latest = self._trial, Latest()

        def relocated(scan: ScanProblem) -> ScanProblem:
            return latest.get("relocated", lambda: positions.relocated(scan), scan.params)

        # No gradient frees a position that has caught on the wrong detail.
        relocate = partial(trial, "outlying frames", (), min(self._long, 60), 0, relocated)
        relocate = partial(relocate, when=lambda scan: relocated(scan).params is not scan.params)
        yield from repeated(2, partial(relocate, stop=SLOW_STOP))
        # A shear waits until all else is right, as a wrong probe looks much like one.
        yield from repeated(4, partial(trial, AFFINE, (), 50, also=(AFFINE,), stop=Stop(5, 0.002)))

    def _modes(self) -> Steps[None]:
        """The search began with two. More are added while that helps, and faint ones may go."""
        run, count = self.run, self.run.ask("modes", lambda scan: len(scan.probe))
        iterations, gain = (15, THICK_MODE) if self.slices > 1 else (25, None)
        while count < MOST_MODES:
            move = partial(_with_modes, count=count + 1)
            if not (yield from self._trial("more modes", (), iterations, gain, move)).kept:
                break
            count += 1
        while count > 1 and run.ask("faintest", lambda s: probes.shares_of(s.probe)[-1]) < FAINT:
            count, move = count - 1, partial(_with_modes, count=count - 1)
            if not (yield from self._trial("fewer modes", (), iterations, NO_HARM, move)).kept:
                break

    @property
    def _epochs(self) -> int:
        return THICK_EPOCHS if self.slices > 1 or self.run.problem().finds_thickness else EPOCHS

    @property
    def _long(self) -> int:
        size = math.prod(self.run.problem().frames.shape) * self.slices
        return int(np.clip(WORK / size, 20, 150))

    def _trial(
        self,
        name: str,
        free: tuple[str, ...],
        iterations: int,
        min_gain: float | None = None,
        move: Callable[[ScanProblem], ScanProblem] = lambda scan: scan,
        **more: Any,
    ) -> Steps[Record]:
        """A descent from where `move` leads, with the gauge fixed."""
        misfit = np.array(self.misfit)

        def prepare(scan: ScanProblem) -> Params:
            return with_fixed_gauge(move(scan)).params | {"misfit": misfit}

        usual: dict[str, Any] = {"is_trial": True, "stop": QUICK_STOP, "prepare": prepare}
        return self.fit(name, free, iterations, min_gain=min_gain, **usual | more)


class ScanPlan(IntensityPlan):
    calibration_class = ScanCalibration
    calibrates_first, regularises, has_field_modes = True, False, False

    def steps(self) -> Steps[str]:
        self.run.change("stated thickness", self._sliced)
        return (yield from super().steps())

    def _sliced(self, scan: Any) -> Params | None:
        settings = self.settings
        if scan.thickness is None:
            if settings.slices not in ("auto", 1) and not scan.finds_thickness:
                raise InputError(f"slices: {settings.slices} needs optics.thickness")
            return scan.with_depth(Depth()).params if settings.slices == 1 else None
        depth = Depth.parted(scan.thickness, scan.thickest_slice, settings.slices)
        if depth.slices > 1 and (
            settings.certificate or settings.prior.real or not settings.polish
        ):
            raise InputError(
                f"the specimen has {depth.slices} slices, but polish: false, certificate and "
                "prior.real take only one; set slices: 1"
            )
        is_kept = scan.depth.thickness > depth.thickness and settings.slices == "auto"
        return None if is_kept and scan.finds_thickness else scan.with_depth(depth).params
