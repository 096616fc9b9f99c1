"""The objects that the benchmarks measure. The pictures come with scikit-image."""

import functools

import numpy as np
from skimage import color, data, transform

from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.report.metrics import relative_error

# Each is an amplitude and a phase. The second group played no part in developing the solver.
FAMILIAR = ("camera+cell", "retina+microaneurysms", "cell+camera")
UNFAMILIAR = ("coins+clock", "chelsea+rocket", "coffee+immunohistochemistry")
PICTURES = FAMILIAR + UNFAMILIAR
HARD = ("gravel+text", "rough", "white")


@functools.cache
def picture(name: str, size: int) -> np.ndarray:
    picture = getattr(data, name)()
    picture = picture[0] if isinstance(picture, tuple) else picture  # the left view of a pair
    if picture.ndim == 3:
        picture = color.rgb2gray(picture[..., :3])
    picture = picture / (255 if picture.dtype == np.uint8 else 1)
    top, left = ((length - min(picture.shape)) // 2 for length in picture.shape)
    square = picture[top:, left:][: min(picture.shape), : min(picture.shape)]
    return transform.resize(square, (size, size), order=3, anti_aliasing=True)


def build_object(name: str, size: int) -> np.ndarray:
    """`rough` is a picture with a random phase in every pixel, and `white` is complex noise."""
    rng = np.random.default_rng(0)
    if name == "white":
        return rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
    if name == "rough":
        return picture("camera", size) * np.exp(2j * np.pi * rng.random((size, size)))
    amplitude, phase = name.split("+")
    return picture(amplitude, size) * np.exp(1j * np.pi * picture(phase, size))


class Case:
    def __init__(self, name: str, size: int, **measurement) -> None:
        self.label = "_".join([name, str(size), *(f"{k}={v}" for k, v in measurement.items())])
        self.truth = build_object(name, size)
        self.frames, self.masks = simulate(self.truth, **measurement)
        self.covered = self.masks.any(axis=0)

    def error(self, image: np.ndarray) -> float:
        """On covered pixels. A method that has diverged gets the error of a blank image."""
        is_usable = np.isfinite(image).all() and np.abs(image).max() < 1e6 * abs(self.truth).max()
        return relative_error(image, self.truth, self.covered) if is_usable else 1.0
