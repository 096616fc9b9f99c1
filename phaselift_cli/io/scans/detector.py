"""How the detector of a CXI or NeXus file lies: its axes, its distance and the beam on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.hdf5 import Hdf5File
from phaselift_cli.io.scans.fields import metres, number, unit_in_metres
from phaselift_cli.io.scans.pairs import real_values, stated_unit
from phaselift_cli.io.scans.transformations import axes_of, direction_of, turned_by
from phaselift_cli.io.scans.units import PIXELS

USUAL_AXES = np.array([[0.0, -1.0, 0.0], [-1.0, 0.0, 0.0]])  # rows along -y, columns along -x


@dataclass(frozen=True)
class Detector:
    file: Hdf5File
    group: str

    @cached_property
    def _basis(self) -> np.ndarray | None:
        """CXI's steps from row to row and from column to column, as (2, xyz)."""
        if not self.file.has(name := f"{self.group}/basis_vectors"):
            return None
        basis = real_values(self.file, name)
        basis = basis.T if basis.shape == (3, 2) else basis
        if basis.shape != (2, 3) or not np.abs(basis).max() < 1e30 or not np.cross(*basis).any():
            raise InputError(f"{self.file.label(name)}: expected two vectors of three numbers")
        return basis

    @cached_property
    def _modules(self) -> list[str]:
        """NeXus's axes for the same steps."""
        for member in self.file.members(self.group):
            module = f"{self.group}/{member}"
            names = [f"{side}_pixel_direction" for side in ("slow", "fast")]
            if set(names) <= set(self.file.members(module)):
                return [f"{module}/{name}" for name in names]
        return []

    @cached_property
    def directions(self) -> np.ndarray:
        """Unit vectors, as (row or column, xyz)."""
        if self._basis is not None:
            return self._basis / np.linalg.norm(self._basis, axis=1, keepdims=True)
        stated = [d for axis in self._modules if (d := direction_of(self.file, axis)) is not None]
        if len(stated) == 2:
            return np.array(stated)
        axes = axes_of(self.file, self.group)
        return np.array([turned_by(self.file, axes, each) for each in USUAL_AXES])

    def pixel(self, axis: int) -> float | None:
        """Its height, or its width."""
        names = f"{self.group}/{'yx'[axis]}_pixel_size", *self._modules[axis : axis + 1]
        if (stated := metres(self.file, *names)) or self._basis is None:
            return stated
        unit = unit_in_metres(self.file, f"{self.group}/basis_vectors")
        return float(np.linalg.norm(self._basis[axis])) * unit

    def _corner(self) -> np.ndarray | None:
        if not self.file.has(name := f"{self.group}/corner_position"):
            return None
        corner = real_values(self.file, name) * unit_in_metres(self.file, name)
        return corner if corner.shape == (3,) and np.isfinite(corner).all() else None

    def distance(self) -> float | None:
        """From the specimen, along the detector's normal."""
        if stated := metres(self.file, f"{self.group}/distance", f"{self.group}/detector_distance"):
            return stated
        if (place := self._corner()) is None:
            place = np.zeros(3)
            for axis in axes_of(self.file, self.group):
                if (direction := direction_of(self.file, axis)) is not None:
                    place += direction * (metres(self.file, axis) or 0)
        normal = np.cross(*self.directions)
        return abs(float(place @ normal / np.linalg.norm(normal))) or None

    def beam_center(self) -> tuple[float, float] | None:
        """NeXus's, as a row and a column. Detectors leave both at 0 until they are told."""
        names = [f"{self.group}/beam_center_{axis}" for axis in "yx"]
        if not all(map(self.file.has, names)):
            return None
        stored = [number(self.file, name) or 0.0 for name in names]
        if not any(stored):
            return None
        # Without a unit: no beam falls a metre from the corner, and none within a pixel of it.
        usual = "m" if max(map(abs, stored)) < 1 else PIXELS

        def in_pixels(axis: int) -> float:
            if (stated_unit(self.file, names[axis]) or usual) == PIXELS:
                return stored[axis]
            if not (pixel := self.pixel(axis)):
                raise InputError(
                    f"{self.file.label(names[axis])}: is a length, but the file has no pixel "
                    "size; set data.zero_frequency"
                )
            return round(stored[axis] * unit_in_metres(self.file, names[axis]) / pixel, 3)

        return in_pixels(0), in_pixels(1)

    def nearest_pixel(self) -> tuple[float, float] | None:
        """Where CXI's corner puts the normal through the specimen, as a row and a column."""
        if (corner := self._corner()) is None or not (self.pixel(0) and self.pixel(1)):
            return None
        steps = self.directions * np.array([[self.pixel(0)], [self.pixel(1)]], float)
        row, column = np.linalg.lstsq(steps.T, -corner)[0].round(3) - 0.5  # from a pixel's corner
        return float(row), float(column)
