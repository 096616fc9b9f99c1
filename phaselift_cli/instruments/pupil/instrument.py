"""The pupil's keys and its simulator."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from phaselift_cli.instruments.base import Build, Instrument, Shape, Shapes
from phaselift_cli.instruments.camera_faults import CAMERA_FAULTS, with_camera_faults
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.pupil.aperture import Aperture
from phaselift_cli.instruments.pupil.plan import PupilPlan
from phaselift_cli.instruments.pupil.problem import PupilProblem
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen, binned, photographed
from phaselift_cli.models import zernike
from phaselift_cli.models.propagation import NODES, Waves

FINER = 3  # the simulator's grid
FRAMES = 11  # that it makes by default


class Pupil(Instrument):
    needs, takes = ("wavelength", "pixel", "na", "defocus"), ("index",)
    example = Setup.model_validate(
        {"wavelength": "520 nm", "pixel": "130 nm", "na": 0.7, "defocus_step": "400 nm"}
    )
    faults = {  # noqa: RUF012
        "offset": "of the bead from the middle, in pixels along each axis",
        "background": "as a share of the mean intensity",
        "blur": "the standard deviation of a Gaussian, in pixels",
        "axial_blur": "the same along the axis",
        "gains": "the scatter of the frames' brightness",
        **{f"z{index}": "a Zernike term in radians rms" for index in range(4, 23)},
        **CAMERA_FAULTS,
    }
    ambiguity, plan = "tilt", PupilPlan

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return Aperture(setup, shapes["intensities"]).image_shape

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        aperture, count = Aperture(setup, shapes["intensities"]), shapes["intensities"][0]
        return (3 * count, *aperture.box), (NODES * count, *aperture.pattern_shape)

    def problem(self, measurement: Measurement, build: Build) -> PupilProblem:
        return PupilProblem(measurement, build)

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        frames = (recipe.frame_count(FRAMES), *specimen.shape)
        finer = 2 * FINER * Aperture(recipe.optics, frames).finer
        return frames, 100 * finer**2 * math.prod(specimen.shape) + 24 * math.prod(frames)

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        """The specimen is laid over the aperture. The grid is finer and twice as wide."""
        rng, faults = np.random.default_rng([*seed, 1]), recipe.faults
        aperture = Aperture(recipe.optics, (recipe.frame_count(FRAMES), *specimen.shape))
        finer = FINER * aperture.finer

        def pupil_at(waves: Waves, scale: int) -> np.ndarray:
            y, x = np.broadcast_arrays(scale * waves.rows, scale * waves.columns)
            y, x, side = y / aperture.cutoff, x / aperture.cutoff, 2 * max(aperture.box)
            places = (np.array([y, x]) + 1) / 2 * (side - 1)
            pupil = scipy.ndimage.map_coordinates(
                specimen.on((side, side)), places, order=1, mode="nearest"
            )
            terms = ((int(name[1:]), size) for name, size in faults.items() if name[0] == "z")
            phase = sum(size * zernike.zernike(index, y, x) for index, size in terms)
            return pupil * np.exp(1j * phase) * (x**2 + y**2 <= 1)

        waves = Waves.of(
            tuple(2 * finer * side for side in specimen.shape), finer * aperture.wavelength
        )
        # The middle of a camera pixel lies between the fine ones.
        centre = finer * (np.array(specimen.shape) // 2 + faults.get("offset", 0)) + (finer - 1) / 2
        spectrum = pupil_at(waves, finer) * np.exp(1j * np.tensordot(centre, waves.ramps, 1))
        frames = []
        deviation = faults.get("axial_blur", 0)
        depths = np.linspace(-3, 3, 13) if deviation else np.zeros(1)
        shares = np.exp(-(depths**2) / 2)
        for distance in aperture.distances:
            spot = sum(
                share * np.abs(scipy.fft.ifft2(spectrum * np.exp(1j * waves.lag * finer * at))) ** 2
                for share, at in zip(
                    shares / shares.sum(), distance + deviation * depths, strict=True
                )
            )
            spot = scipy.ndimage.gaussian_filter(
                spot, finer * abs(faults.get("blur", 0)), mode="wrap"
            )
            gain = np.exp(faults.get("gains", 0) * rng.standard_normal())
            frames.append(gain * binned(spot[: len(spot) // 2, : spot.shape[1] // 2], finer))
        stack = np.array(frames) * finer**4
        counts, light = photographed(
            stack + abs(faults.get("background", 0)) * stack.mean(), recipe, rng
        )
        truth = np.zeros(aperture.image_shape, complex)
        # A sample holds the mean over its area, so one that the rim cuts is dimmer.
        rows, columns, wavelength = aperture.waves
        offsets = (np.arange(2 * FINER) + 0.5) / (2 * FINER) - 0.5
        parts = (
            pupil_at(Waves(rows + down, columns + across, wavelength), 1)
            for down in offsets / specimen.shape[0]
            for across in offsets / specimen.shape[1]
        )
        truth[aperture.inside] = sum(parts) / len(offsets) ** 2 * light**0.5
        arrays = {"intensities": counts, "truth": truth}
        return Simulated(with_camera_faults(arrays, faults, seed), recipe.optics)
