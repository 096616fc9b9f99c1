"""Pictures, runs and errors for the solver's tests."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from skimage.transform import resize

from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

SAMPLES = Path(__file__).parents[2] / "sample_data"


def picture(shape):
    amplitude, phase = (
        resize(iio.imread(SAMPLES / name), shape) for name in ("camera.png", "cell.png")
    )
    return amplitude * np.exp(1j * np.pi * phase)


class Case:
    def __init__(self, truth=(48, 48), **measurement):
        self.truth = picture(truth) if isinstance(truth, tuple) else truth
        self.frames, self.masks = simulate(self.truth, **measurement)
        self.covered = self.masks.any(axis=0)
        self.valid = self.support = None

    def problem(self, precision="single"):
        given = self.masks, self.frames, self.valid
        return MaskedFourier(*given, support=self.support, precision=precision)

    def begin(self, state=None, **options):
        settings = Settings(**options)
        return Reconstruction(self.problem(settings.precision), CodedPlan, settings, state=state)

    def solve(self, **options):
        run = self.begin(**options)
        self.log = list(run.steps())
        return run.finish()

    def error(self, image, whole=False):
        where = np.ones_like(self.covered) if whole else self.covered
        found, truth = image[where].astype(complex), self.truth[where]
        return np.linalg.norm(found * np.sign(np.vdot(found, truth)) - truth) / np.linalg.norm(
            truth
        )

    def matrix(self):
        """Row i is the functional whose squared modulus is measurement i."""
        pixels = np.eye(self.truth.size).reshape(-1, 1, *self.truth.shape)
        fields = np.fft.fft2(pixels * self.masks, s=self.frames.shape[1:])
        return fields.reshape(self.truth.size, -1).T


def tensor_of(factors):
    vectors = factors["vectors"].reshape(
        len(factors["values"]), np.prod(factors["vectors"].shape[1:])
    )
    return (vectors.T * factors["values"]) @ vectors.conj()
