"""A scan with electrons, whose probe is known but for its aberrations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.instruments.lengths import ANGSTROM
from phaselift_cli.instruments.ptychography import summary
from phaselift_cli.instruments.ptychography.electrons import twin
from phaselift_cli.instruments.ptychography.electrons.aberrations import ORDERS, aberrations
from phaselift_cli.instruments.ptychography.electrons.disc import Disc
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import Params
from phaselift_cli.problems.base import Finding

ATOM = 0.2 * ANGSTROM  # they hardly scatter into the angles that a finer pixel adds


class Column(NamedTuple):
    """The microscope, in metres and radians."""

    wavelength: float
    detector_angle: float
    disc: Disc  # with zero frequency at [0, 0]
    defocus: float | None  # as stated

    def probe(self, lag: np.ndarray, defocus: float) -> np.ndarray:
        """At a defocus in the unit of `lag`."""
        spectrum = np.sqrt(self.disc.cover(lag.shape)) * np.exp(1j * lag * defocus)
        return scipy.fft.fftshift(scipy.fft.ifft2(spectrum))[None]


class ElectronScan(ScanProblem):
    defocus_unit: float
    finds_thickness = True
    suspects = (
        "optics.thickness, scan_step and semiangle, the order of the scan (a snake? frames of the "
        "flyback?), and the dark level"
    )

    def __init__(self, *scan: Any, column: Column, has_own_probe: bool, **more: Any) -> None:
        """Unless the user has given a probe, the guess is the column's."""
        super().__init__(*scan, **more)
        self.column, self.has_own_probe = column, has_own_probe

    @property
    def skewness(self) -> float:
        return twin.skewness(self.slices, self.lit)

    def with_bright_atoms(self) -> Params | None:
        """The twin, if that has them. Slices fit only one of the two."""
        if self.depth.slices > 1 or self.is_real or self.skewness > -twin.PLAIN:
            return None
        return twin.twin(self.model, self.params, self.depth.thickness)

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        return super().calibration(fitted) | {"detector_angle": self.column.detector_angle}

    def _defocus(self) -> dict[str, float]:
        wavelength, angle, disc, _ = self.column
        found = aberrations(self.probe, disc, angle, 1)["C10"].real * wavelength
        return {"defocus": found, "defocus_in_pixels": found / self.defocus_unit}

    def findings(self) -> list[Finding]:
        count, thickness = self.depth
        if count == 1 or thickness < 1.01 * (self.thickness or 0):
            return super().findings()
        cause = (
            "more than optics.thickness"
            if self.thickness
            else "slices, though no optics.thickness is stated"
        )
        reason = (
            f"The data call for {cause}: {count} slices span "
            f"{thickness * self.defocus_unit / ANGSTROM:.3g} Å. The outer ones may be empty."
        )
        return [*super().findings(), Finding("good", reason, 0.0)]

    def _twin_findings(self) -> list[Finding]:
        if self.keeps_guess:
            return []
        found, stated = self._defocus()["defocus"], self.column.defocus
        is_plain = self.depth.slices > 1 or self.skewness > twin.PLAIN
        if stated and abs(found + stated) < abs(found - stated):
            reason = (
                f"optics.defocus is {stated / ANGSTROM:.4g} Å, but the data show "
                f"{found / ANGSTROM:.4g} Å, so its sign was corrected. Positive is overfocus here, "
                "and underfocus in abTEM, py4DSTEM, PtyRAD and fold_slice."
            )
            return [Finding("good", reason, 0.0)]
        if is_plain or stated or self.has_own_probe:
            return []
        reason = (
            "No atoms show the sign of the phase: the negated phase, with the scan turned by 180° "
            f"and a defocus of {-found / ANGSTROM:.4g} Å, fits as well. optics.defocus settles it."
        )
        return [Finding("uncertain", reason, 0.0)]

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, details = super().results(signal)
        wavelength, angle, disc, _ = self.column
        lengths = {"wavelength": wavelength, "pixel": self.pixel_size or 0}
        lengths["defocus"] = self._defocus()["defocus"]
        if thickness := summary.slicing(self.depth, self.defocus_unit).get("thickness"):
            lengths |= {"thickness": thickness, "slice_thickness": thickness / self.depth.slices}
        found: dict[str, Any] = {f"{name}_angstrom": x / ANGSTROM for name, x in lengths.items()}
        found |= {"semiangle_mrad": 1e3 * angle * disc.radius, "detector_angle_mrad": 1e3 * angle}
        found["aberrations"] = {
            name: _in_polar(size * wavelength / ANGSTROM, ORDERS[name][1])
            for name, size in aberrations(self.probe, disc, angle).items()
        }
        return arrays, details | {"microscope": found}


def _in_polar(size: complex, symmetry: int) -> dict[str, float]:
    if not symmetry:
        return {"angstrom": size.real}
    return {"angstrom": abs(size), "degrees": float(np.angle(size, deg=True)) / symmetry}
