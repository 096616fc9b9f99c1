"""A ptychographic scan as a problem of intensities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography import account, probes
from phaselift_cli.instruments.ptychography.beam import is_smooth, mean_frame
from phaselift_cli.instruments.ptychography.charts import SlowPhaseChart, phase_reach
from phaselift_cli.instruments.ptychography.counts import ScanData
from phaselift_cli.instruments.ptychography.geometry import (
    Geometry,
    framed,
    geometry_between,
    reframed,
)
from phaselift_cli.instruments.ptychography.rounds import NAMES, Rounds
from phaselift_cli.optics.parameters import Chart, without_mean
from phaselift_cli.optics.scan import Scan
from phaselift_cli.optics.scan_compiled import fastest_scan
from phaselift_cli.optics.scan_scales import brightness, spread, usual
from phaselift_cli.optics.scan_windows import SLACK
from phaselift_cli.problems.base import Forerunner, Unknown
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.policy import Policy, Record, Round

LIT = 0.1  # of the coverage that most of the light meets
DAMPING = 0.02  # of the same; it keeps noise out of the image where little light falls
EXCERPT = 2**24  # pixels of the frames by which a long scan is judged
LARGE_IMAGE = 2**22  # pixels


def _norm(probe: np.ndarray, frames: int, shape: tuple[int, ...]) -> float:
    """The probe over this gives a coverage of mean one."""
    peak = float(np.abs(probe).max())
    return peak * float(frames * brightness(probe / peak).sum() / np.prod(shape)) ** 0.5


class ScanProblem(ScanData):
    """The image is the smallest that holds all windows, so its shape follows the positions."""

    policy = Policy(calibrates_first=True, regularises=False, has_field_modes=False)
    chart_is_anchored = True
    cure = "more overlap"
    suspects = "the positions and their unit, the beam centre, and the dark level"
    stated = Geometry()  # it has been applied to the given positions
    metres_per_spread: float | None = None

    def __init__(
        self,
        frames: np.ndarray,
        positions: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        guess: np.ndarray | None = None,
        transfer: np.ndarray | None = None,
        beam: tuple[int, int] = (0, 0),
        real_type: type = np.float32,
        threads: int = 1,
    ) -> None:
        """`positions` are in pixels. In the far field, zero frequency lies at `beam`."""
        self.given, self.beam, self.has_corner_beam = positions, beam, transfer is None
        self.has_guess = self.has_probe = guess is not None  # the latter also from a result
        mean = np.roll(mean_frame(frames, valid), np.negative(beam), (0, 1))
        if guess is None:
            guess = (
                probes.defocused(mean, 0) if transfer is None else probes.near_guess(mean, transfer)
            )
        elif not guess.any():
            raise InputError("the probe is zero everywhere")
        placed, shape = framed(positions, guess.shape[1:])
        unit = _norm(guess, len(frames), shape)
        probe = (guess / unit).astype(np.result_type(real_type, np.complex64))
        shifts_probe = transfer is None and is_smooth(mean)
        optics = fastest_scan(
            Scan(probe, placed, shape, mean.shape, transfer, shifts_probe), threads
        )
        super().__init__(optics, frames, valid, coverage=np.ones(shape, real_type), unit=unit)
        optics.mean_frame = mean / self.data_scale
        # The optics multiply the light as a plain FFT does. Free space does not.
        self._probe_unit = 1.0 if transfer is None else transfer.size**0.5
        self._given_scale = self.tensor_scale * self._probe_unit**2
        if self.coverage.size > LARGE_IMAGE:
            self.policy = replace(self.policy, memory=3)
        self._covered_for: tuple[np.ndarray, ...] = ()
        self.refresh()

    # The parameters, and what follows from them

    @property
    def probe(self) -> np.ndarray:
        return self.values["probe"]

    @property
    def keeps_guess(self) -> bool:
        return self.has_guess and np.array_equal(self.probe, self.optics.scan.probe)

    @property
    def geometry(self) -> Geometry:
        return geometry_between(self.given, self.values["positions"])

    def place(self, positions: np.ndarray) -> None:
        self.optics.place(*framed(positions, self.optics.window_shape))

    def take_probe(self, probe: np.ndarray) -> float:
        """Returns the factor by which it has divided it."""
        norm = _norm(probe, self.optics.frames, self.optics.image_shape)
        self.values = {"probe": (probe / norm).astype(self.optics.complex_type)}
        return norm

    def refresh(self) -> None:
        super().refresh()
        shape, now = self.optics.image_shape, tuple(self.values[n] for n in ("probe", "corners"))
        if [*map(id, now)] == [*map(id, self._covered_for)]:
            return
        vars(self).pop("lit", None)
        self.unknowns, self._covered_for = (Unknown(shape, self.unknowns[0].dtype),), now
        self.cover(spread(brightness(now[0]), now[1], shape))
        # A fitted probe has no scale of its own. The image then transmits one on average.
        clear = self.coverage.size / self.total_light
        self.tensor_scale = self._given_scale if self.keeps_guess else clear

    @cached_property
    def lit(self) -> np.ndarray:
        """In the near field, without the light that passes beside the detector."""
        optics, coverage = self.optics, self.coverage
        if optics.scan.transfer is not None:
            spare = np.subtract(optics.window_shape, optics.frame_shape)
            seen = np.pad(
                np.ones(optics.frame_shape), np.transpose([spare // 2, spare - spare // 2])
            )
            coverage = spread(brightness(self.probe) * seen, self.values["corners"], coverage.shape)
        return coverage > LIT * usual(coverage)

    @property
    def holes(self) -> np.ndarray:
        return np.zeros_like(self.covered)

    @property
    def real_unknowns(self) -> int:
        of_image = int(np.count_nonzero(self.lit)) * (1 if self.is_real else 2)
        return of_image + (0 if self.keeps_guess else 2 * self.probe.size)

    # The descent

    @property
    def calibratable(self) -> tuple[str, ...]:
        return NAMES

    def choose(self, choices: Choices) -> None:
        super().choose(choices)
        if not self.may_fit("probe") and not self.has_probe:
            raise InputError("calibrate leaves out the probe, so data.probe must give it")
        if not self.may_fit("probe") and choices.modes not in ("auto", count := len(self.probe)):
            raise InputError(f"modes: the probe has {count}, and calibrate leaves it as it is")

    def next_round(self, history: Sequence[Record]) -> Round | None:
        return Rounds(self, history).next()

    def last_round(self, history: Sequence[Record]) -> Round:
        return Rounds(self, history).last(super().last_round(history))

    def image_chart(self, anchor: np.ndarray | None, damping: float) -> Chart:
        damping += DAMPING * usual(self.coverage)
        if anchor is None or self.is_real:
            return super().image_chart(anchor, damping)
        return SlowPhaseChart(
            anchor, self.coverage + damping, phase_reach(self.optics), self.threads
        )

    def prior(self, name: str) -> tuple[float, np.ndarray | float]:
        """Where the specimen is blank, a position stays where the stage says."""
        if name != "positions" or not (tether := float(self.values["tether"])):
            return super().prior(name)
        apart = without_mean(self.values[name] - self.values["expected"])
        return tether * float(np.sum(apart**2)), tether * apart

    # From one run to the next

    def unframed(self, image: np.ndarray) -> np.ndarray:
        """Corrected positions move the image's edges by a few pixels."""
        spare = np.subtract(image.shape, shape := self.optics.image_shape)
        is_near = np.abs(spare).max() <= 2 * SLACK
        return reframed(image, spare // 2, shape) if is_near else super().unframed(image)

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        starts = {name: each.start for name, each in self.optics.parameters.items()}
        fitted = {n: v for n, v in self.values.items() if not np.array_equal(v, starts.get(n, []))}
        if "background" in fitted:
            fitted["background"] = fitted["background"] * self.data_scale
        return fitted | {"given": self.given}

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> None:
        self.values = {name: each for name, each in fitted.items() if name != "given"}
        if "background" in fitted:
            self.values = {"background": fitted["background"] / self.data_scale}
        if "probe" in fitted:
            self.values, self.has_probe = (
                {"probe": self.probe.astype(self.optics.complex_type)},
                True,
            )
        self.refresh()

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> None:
        """The probe, the background, and how the scan lies to the detector."""
        if "probe" not in fitted or "given" not in fitted:
            raise InputError("holds no fitted probe")
        if (found := fitted["probe"].shape[1:]) != (shape := self.optics.window_shape):
            raise InputError(f"its probe has the shape {found}, but here it is {shape}")
        if "positions" in fitted:
            self.place(geometry_between(fitted["given"], fitted["positions"]).applied(self.given))
        self.adopt({name: fitted[name] for name in ("probe", "background") if name in fitted})
        self.take_probe(self.probe)
        self.refresh()

    def follow(self, last: Forerunner) -> None:
        """On the same path, a stage's errors tend to repeat. On another they are found anew."""
        fitted = last.fitted
        if not np.array_equal(fitted["given"], self.given):
            self.reuse(fitted)
            self.values = {"expected": self.values["positions"]}
            kept = {name: fitted[name] for name in ("tether", "background") if name in fitted}
            fitted = kept | {
                n: self.values[n] for n in ("probe", "positions", "gains") if n in fitted
            }
        super().follow(last._replace(fitted=fitted))

    # Results

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        return account.calibration(self, fitted)

    def findings(self, image: np.ndarray) -> list[Finding]:
        return account.findings(self)

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        unit = (self.data_scale / self.tensor_scale) ** 0.5 * self._probe_unit
        arrays = {"probe": probes.orthogonal(self.probe) * unit, "lit": self.lit}
        arrays |= {"positions": self.values["positions"]}
        return arrays | {"position_corrections": account.corrections(self)}, {}

    def _part(self, frames: np.ndarray, image: np.ndarray) -> tuple[Self, np.ndarray]:
        """Some frames as a problem of their own, and the image's part that they see."""
        part, values = self.widened(frames), self.values
        corners, origin = values["corners"][frames], values["corners"][frames].min(axis=0)
        shape = np.ptp(corners, axis=0).astype(int) + self.optics.window_shape + 4 * SLACK
        origin = origin - 2 * SLACK
        positions = values["positions"][frames] - origin
        scan = replace(self.optics.scan, positions=positions, image_shape=tuple(shape.tolist()))
        part.optics = fastest_scan(scan, self.threads)
        part.values = {name: values[name] for name in ("probe", "background", "shifts_probe")}
        part.values = {"corners": corners - origin, "gains": values["gains"][frames]}
        return part, reframed(image, origin, scan.image_shape)

    def excerpt(self, image: np.ndarray) -> tuple[Self, np.ndarray]:
        if not self.has_counts:
            return self, image
        positions = self.values["positions"]
        distances = np.abs(positions - np.median(positions, axis=0)).max(axis=1)
        count = max(EXCERPT // self.optics.layout.frame_size, 64)
        part, image = self._part(np.sort(np.argsort(distances)[:count]), image)
        part.refresh()
        return part, image

    def patterns(self, image: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame as measured, with NaN where it is not used, and as the result has it."""
        optics, image = self.optics, image / self.tensor_scale**0.5
        for frames in np.array_split(np.arange(optics.frames), 1 + optics.size // EXCERPT):
            part, seen = self._part(frames, image)
            fitted = part.optics.predicted(seen.astype(optics.complex_type))
            data, roles, model = map(optics.layout.unpack, (part.data, part.roles, fitted))
            for measured, used, frame in zip(data, roles, model, strict=True):
                measured = np.where(used, measured.astype(float), np.nan)
                yield measured * self.data_scale, frame.astype(float) * self.data_scale
