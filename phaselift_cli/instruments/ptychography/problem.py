"""A ptychographic scan as a problem of intensities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.charts import SlowPhaseChart
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed, geometry_between
from phaselift_cli.instruments.ptychography.rounds import NAMES, Rounds
from phaselift_cli.optics.detector import squared_modulus
from phaselift_cli.optics.parameters import Chart, without_mean
from phaselift_cli.optics.scan import Scan, ScanOptics
from phaselift_cli.optics.scan_compiled import fastest_scan
from phaselift_cli.optics.scan_scales import brightness, spread
from phaselift_cli.problems.base import Unknown
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.problems.policy import Policy, Record, Round

LIT = 0.1  # of the coverage that most of the light meets
DAMPING = 0.02  # of the same; it keeps noise out of the image where little light falls


def mean_frame(frames: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """With the pixels filled in that are never valid."""
    valid = np.broadcast_to(True if valid is None else valid, frames.shape)
    counts = valid.sum(axis=0)
    mean = frames.sum(axis=0, dtype=np.float64, where=valid) / np.maximum(counts, 1)
    if not 0 < mean.sum() < np.inf:
        cause = "hold no light" if np.isfinite(mean.sum()) else "hold NaN or infinity"
        raise InputError(f"the intensities {cause} in their valid pixels")
    return probes.filled(np.maximum(mean, 0), counts > 0)


def _is_smooth(mean: np.ndarray) -> bool:
    """Whether interpolation shifts the far-field probe faithfully."""
    is_fine = np.abs(probes.frequencies(mean.shape)).max(axis=0) > 0.3
    beam = mean * (mean > 0.2 * np.sum(mean**2) / mean.sum())
    return bool(beam[is_fine].sum() < 0.15 * beam.sum())


class ScanProblem(IntensityProblem):
    """The image is the smallest that holds all windows, so its shape follows the positions."""

    optics: ScanOptics
    policy = Policy(calibrates_first=True, regularises=False, has_field_modes=False, last_steps=60)
    chart_is_anchored = True
    cure = "more overlap"
    suspects = "the positions and their unit, the beam centre, and the dark level"

    def __init__(
        self,
        frames: np.ndarray,
        positions: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        guess: np.ndarray | None = None,
        transfer: np.ndarray | None = None,
        real_type: type = np.float32,
        threads: int = 1,
    ) -> None:
        """Far-field frames have zero frequency at [0, 0]. `positions` are in pixels."""
        self.given, self.has_guess = positions, guess is not None
        mean = mean_frame(frames, valid)
        if guess is None:
            guess = (
                probes.defocused(mean, 0) if transfer is None else probes.near_guess(mean, transfer)
            )
        placed, shape = framed(positions, guess.shape[1:])
        peak = float(np.abs(guess).max())
        unit = peak * self.probe_norm(guess / peak, len(frames), shape)
        probe = (guess / unit).astype(np.result_type(real_type, np.complex64))
        scan = Scan(
            probe, placed, shape, frames.shape[1:], transfer, transfer is None and _is_smooth(mean)
        )
        optics = fastest_scan(scan, threads)
        super().__init__(optics, frames, valid, coverage=np.ones(shape, real_type), unit=unit)
        optics.mean_frame = mean / self.data_scale
        # The optics multiply the light as a plain FFT does. Free space does not.
        self._probe_unit = 1.0 if transfer is None else transfer.size**0.5
        self._given_scale = self.tensor_scale * self._probe_unit**2
        self.has_corner_beam = transfer is None
        self._rounds = Rounds(self)
        self.refresh()

    @staticmethod
    def probe_norm(probe: np.ndarray, frames: int, shape: tuple[int, ...]) -> float:
        """The probe over this gives a coverage of mean one."""
        return float(frames * brightness(probe).sum(dtype=np.float64) / np.prod(shape)) ** 0.5

    def read(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The packed data and roles of some frames."""
        data, roles = (each.reshape(self.optics.frames, -1) for each in (self.data, self.roles))
        return data[frames], roles[frames]

    # What follows from the parameters

    @property
    def probe(self) -> np.ndarray:
        return self.values["probe"]

    @property
    def keeps_guess(self) -> bool:
        return self.has_guess and np.array_equal(self.probe, self.optics.scan.probe)

    def refresh(self) -> None:
        optics = self.optics
        self.unknowns = (Unknown(optics.image_shape, self.unknowns[0].dtype),)
        self.cover(spread(brightness(self.probe), self.values["corners"], optics.image_shape))
        self._typical = float(np.sum(self.coverage**2) / self.coverage.sum())
        # A fitted probe has no scale of its own. The image then transmits one on average.
        clear = self.coverage.size / self.total_light
        self.tensor_scale = self._given_scale if self.keeps_guess else clear

    @property
    def lit(self) -> np.ndarray:
        return self.coverage > LIT * self._typical

    @property
    def geometry(self) -> Geometry:
        return geometry_between(self.given, self.values["positions"])

    @property
    def real_unknowns(self) -> int:
        of_image = int(np.count_nonzero(self.lit)) * (1 if self.is_real else 2)
        return of_image + (0 if self.keeps_guess else 2 * self.probe.size)

    @property
    def holes(self) -> np.ndarray:
        return np.zeros_like(self.covered)

    def image_chart(self, anchor: np.ndarray | None, damping: float) -> Chart:
        damping += DAMPING * self._typical
        if anchor is None or self.is_real:
            return super().image_chart(anchor, damping)
        return SlowPhaseChart(anchor, self.coverage + damping, self._phase_reach())

    def prior(self, name: str) -> tuple[float, np.ndarray | float]:
        """Where the specimen is blank, a position stays where the stage says."""
        if name != "positions":
            return super().prior(name)
        apart, tether = (
            without_mean(self.values[name] - self.values["expected"]),
            self.values["tether"],
        )
        return float(tether * np.sum(apart**2)), tether * apart

    def _phase_reach(self) -> float:
        """The distance over which a frame compares the image's phases."""
        waves = self.optics.propagated(self.probe)
        places = np.indices(waves.shape[1:]) - np.array(waves.shape[1:])[:, None, None] / 2
        if self.optics.scan.transfer is None:
            return max(probes.radius_of(self.probe) / 2**0.5, 1.0)
        moved = self.optics.propagated(places[:, None] * self.probe) - places[:, None] * waves
        return max(
            float(squared_modulus(moved).sum() / squared_modulus(waves).sum() / 2) ** 0.5, 1.0
        )

    # Calibration

    @property
    def calibratable(self) -> tuple[str, ...]:
        return NAMES

    def choose(self, choices: Choices) -> None:
        super().choose(choices)
        if not (self.has_guess or self.may_fit("probe")):
            raise InputError("calibrate leaves out the probe, so data.probe must give it")

    def next_round(self, history: Sequence[Record]) -> Round | None:
        return self._rounds.after(history)

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        return dict(self.values)

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if "probe" in fitted:
            found |= {
                "modes": len(self.probe),
                "mode_shares": probes.shares_of(self.probe).tolist(),
            }
        if {"rotation", "scale", "positions"} & set(fitted):
            geometry = self.geometry
            found |= {
                "rotation": geometry.rotation,
                "mirrored": geometry.mirrored,
                "scale": geometry.scale,
            }
        return found | {"fitted": list(fitted)}

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        unit = (self.data_scale / self.tensor_scale) ** 0.5 * self._probe_unit
        return {
            "probe": probes.orthogonal(self.probe) * unit,
            "positions": self.values["positions"],
            "lit": self.lit,
        }, {}
