"""What the frames that see the LED show by themselves: their angles, and the defocus.

Light that the specimen scatters interferes with the LED's. So such a frame's spectrum fills two
copies of the pupil, centred on plus and minus its angle (Eckert, Phillips and Waller, Applied
Optics 57, 5434, 2018).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize

from phaselift_cli.core.arrays import phasor, squared_modulus
from phaselift_cli.engines.screening import flooded_frames
from phaselift_cli.instruments.fourier_ptychography.microscope import WIDER, Microscope
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.probes import frequencies

BRIGHT = 0.5  # of the brightest frame's light
FEWEST, MOST = 4, 48  # frames
WIDEST = 128  # pixels of a frame's side that are used
WAVES = 1000  # that judge a defocus
CLEARLY = 0.98  # the factor by which other angles must fit better than the stated ones
EDGE_PHASES = np.arange(-40, 40.1, 0.5)  # the defocus at the pupil's rim, in radians


class Placing(NamedTuple):
    """How the true angles follow from the stated ones."""

    geometry: Geometry = Geometry()
    offset: tuple[float, float] = (0.0, 0.0)  # the stated angle that lies on the axis

    def applied(self, angles: np.ndarray) -> np.ndarray:
        return self.geometry.applied(angles - self.offset)


class BrightField:
    def __init__(
        self, microscope: Microscope, frames: np.ndarray, valid: np.ndarray | None
    ) -> None:
        self._microscope = microscope
        counts = frames[0].size if valid is None else np.maximum(valid.sum(axis=(1, 2)), 1)
        self.levels = frames.sum(axis=(1, 2), dtype=float) / counts
        brightest = np.argsort(-self.levels)[:FEWEST]
        self.flooded = brightest[
            flooded_frames(self.levels[brightest], lambda at: frames[brightest[at]].ravel())
        ]
        self.levels[self.flooded] = 0
        lit = np.flatnonzero(self.levels >= BRIGHT * self.levels.max())
        self.frames = lit[:: -(-len(lit) // MOST)]
        seen = len(self.frames) if valid is None else valid[self.frames].sum(axis=0)
        total = frames[self.frames].sum(axis=0, dtype=float)
        mean = np.where(seen, total / np.maximum(seen, 1), self.levels[self.frames].mean())
        self.amplitude = np.maximum(mean, 0) ** 0.5  # as an ordinary microscope would show it
        side = min(WIDEST, *frames.shape[1:])
        top, left = (np.array(frames.shape[1:]) - side) // 2
        part = np.s_[self.frames, top : top + side, left : left + side]
        used = np.ones((1, side, side)) if valid is None else valid[part]
        means = frames[part].sum(axis=(1, 2), dtype=float) / np.maximum(used.sum(axis=(1, 2)), 1)
        taper = np.sqrt(np.outer(*[np.hanning(side)] * 2))
        contrast = frames[part] / np.maximum(means, 1e-300)[:, None, None] - 1
        self._spectra = scipy.fft.fft2(contrast * used * taper)
        self._sines = frequencies((side, side)) * microscope.per_cycle
        self.step = microscope.per_cycle / side  # between the spectra's pixels, as a sine
        self._tells = len(self.frames) >= FEWEST and bool(self._spectra.any())

    def _rims(self) -> np.ndarray:
        """For each frame and centre: how sharply the power drops across a pupil's rim."""
        power = scipy.ndimage.gaussian_filter(
            squared_modulus(self._spectra), (0, 0.7, 0.7), mode="wrap"
        )
        logs = np.log(power + 1e-7 * power.mean())
        inside = (self._microscope.na - np.hypot(*self._sines)) / self.step / 1.5
        rim = inside * np.exp(-(inside**2) / 2)
        spectra = scipy.fft.rfft2(logs - logs.mean(axis=0)) * scipy.fft.rfft2(rim - rim.mean())
        return scipy.fft.irfft2(spectra, rim.shape)

    def search(self, angles: np.ndarray, may_move: bool) -> tuple[np.ndarray, float]:
        """The angles to start from, and the defocus. The stated ones stay unless clearly worse."""
        if not self._tells:
            return angles, 0.0
        missed, defocus = self._defocus(angles)
        if may_move:
            placed = self._placing(angles).applied(angles)
            if np.abs(placed - angles)[self.frames].max() > self.step:
                other_missed, other_defocus = self._defocus(placed)
                if other_missed < CLEARLY * missed:
                    return placed, other_defocus
        return angles, defocus

    def _placing(self, angles: np.ndarray) -> Placing:
        """The one that lays the pupils on those rims. Of two half turns, the smaller."""
        rims, lit = self._rims(), angles[self.frames]
        numbers, centre = np.arange(len(lit)), lit.mean(axis=0)

        def match(centres: np.ndarray, order: int = 0) -> np.ndarray:
            at = np.broadcast_arrays(numbers, *np.moveaxis(centres / self.step, -1, 0))
            return scipy.ndimage.map_coordinates(rims, at, order=order, mode="grid-wrap").sum(
                axis=-1
            )

        fineness = max(self.step / self._microscope.na, 0.03)
        turns = np.arange(-90, 90, np.degrees(1.5 * fineness)).tolist()
        scales = WIDER ** np.linspace(-1, 1, 7)
        geometries = [Geometry.of(*each) for each in product(turns, scales, (False, True))]
        shifts = (
            np.array(list(product(range(-4, 5), repeat=2))) * 1.5 * fineness * self._microscope.na
        )
        placed = np.array([each.applied(lit - centre) for each in geometries])
        matches = match(placed[:, None] + shifts[:, None])
        best, shift = np.unravel_index(matches.argmax(), matches.shape)
        start, unit = geometries[best], self.step / self._microscope.na

        def varied(change: np.ndarray) -> Placing:
            geometry = start.times(1 + unit * complex(*change[:2]))
            moved = np.linalg.solve(
                geometry.applied(np.eye(2)).T, shifts[shift] + self.step * change[2:]
            )
            return Placing(geometry, tuple(centre - moved))

        found = scipy.optimize.minimize(
            lambda change: -match(varied(change).applied(lit), order=1),
            np.zeros(4),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(5, 4), "xatol": 0.05, "fatol": np.inf},
        )
        return varied(found.x)

    def _defocus(self, angles: np.ndarray) -> tuple[float, float]:
        """The share of the spectra that no weak specimen explains, and the metres of defocus at
        which it is least."""
        microscope, lit = self._microscope, angles[self.frames, :, None]
        sines = self._sines.reshape(2, -1)
        is_used = (np.hypot(*sines) < min(1.5 * microscope.na, microscope.per_cycle / 2)) & (
            sines[0] > 0
        )
        used = np.flatnonzero(is_used)[:: np.count_nonzero(is_used) // WAVES + 1]
        seen = self._spectra.reshape(len(lit), -1)[:, used]
        seen /= np.linalg.norm(seen, axis=0) + 1e-30
        signs = np.array([1, -1])[:, None, None]
        scattered = np.linalg.norm(signs[..., None] * sines[:, used] - lit, axis=2)
        direct = microscope.phase_per_metre(np.linalg.norm(lit, axis=1))
        phases = signs * (microscope.phase_per_metre(scattered) - direct)
        passes = scattered <= microscope.na
        first, second = passes.sum(axis=1) + 0.5

        def explained(defocus: float) -> float:
            terms = passes * phasor((defocus * phases).astype(np.float32))
            a, b = (terms.conj() * seen).sum(axis=1)
            cross = (terms[0].conj() * terms[1]).sum(axis=0)
            energy = second * abs(a) ** 2 + first * abs(b) ** 2 - 2 * (a.conj() * cross * b).real
            return float(np.sum(energy / (first * second - abs(cross) ** 2)))

        distances = EDGE_PHASES / -microscope.phase_per_metre(np.array(microscope.na))
        # Pictures that move by much of a frame line up again by chance.
        farthest = self._spectra.shape[1] / 3 * microscope.setup["pixel"] / microscope.na
        distances = distances[np.abs(distances) <= farthest]
        return min((1 - explained(each) / len(used), float(each)) for each in distances)
