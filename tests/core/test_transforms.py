"""Every build of the transform against an explicit DFT matrix."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import kl_div

from phaselift_cli.core.native import usable_builds
from phaselift_cli.engines.ascent import Ascent, DataWeights
from phaselift_cli.engines.masks import MasksEngine, NativeMasks, masks_engine
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.detector import Loss, LossKind, Role
from phaselift_cli.models.masks import Masks

BUILDS = {"plain": None} | {f"{build.lanes} lanes": build for build in usable_builds()}


@pytest.fixture(params=BUILDS, scope="module")
def build(request):
    return request.param


def normal(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


class Setup:
    def __init__(self, build, shape=(3, 9, 19), frame=(21, 40), real=False, threads=1):
        self.rng = rng = np.random.default_rng(0)
        masks = normal(rng, shape) / np.float32(np.prod(shape[1:]) ** 0.5)
        self.masks = masks.real.copy() if real else masks
        model, kernels = Masks(self.masks, frame), BUILDS[build]
        self.engine = NativeMasks(model, threads, kernels) if kernels else MasksEngine(model)
        self.transform, layout = self.engine.fields, self.engine.frames.layout
        self.down, self.across = (
            np.exp(-2j * np.pi * np.outer(np.arange(m), np.arange(n)) / m)
            for m, n in zip(frame, shape[1:], strict=True)
        )
        self.image = normal(rng, shape[1:])
        self.field = self.out(self.image)
        self.data = rng.normal(3, 2, self.field.shape).astype(np.float32)
        self.roles = rng.integers(0, 3, self.field.shape, np.uint8)
        self.pack, self.unpack = layout.pack, layout.unpack

    def fit(self, image, loss):
        frames = replace(self.engine.frames, data=self.pack(self.data), roles=self.pack(self.roles))
        return self.engine.derive(frames).evaluate({IMAGE: image}, loss)

    def out(self, image):
        return self.down @ (self.masks * image) @ self.across.T

    def modes(self, count):
        modes = normal(self.rng, (count, *self.image.shape))
        return modes, self.out(modes[:, None])

    def home(self, field):
        return (self.masks.conj() * (self.down.conj().T @ field @ self.across.conj())).sum(axis=0)


def assert_close(found, expected, tolerance=1e-5):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 40)),
    padding=st.tuples(st.integers(0, 45), st.integers(0, 45)),
    real=st.booleans(),
)
def test_any_shape_matches_the_matrix_and_its_adjoint(build, shape, padding, real):
    s = Setup(build, shape, (shape[1] + padding[0], shape[2] + padding[1]), real)
    field, weights = np.empty(s.engine.frames.size, np.complex64), s.pack(abs(s.data))
    s.transform.forward(s.image, field)
    assert_close(s.unpack(field), s.field)
    assert_close(s.engine.normal({IMAGE: s.image}, weights), s.home(abs(s.data) * s.field))
    modes, fields = s.modes(3)
    expected = np.einsum("ilrc,lrc,jlrc->ij", fields.conj(), abs(s.data), fields)
    assert_close(s.transform.energies(modes, weights), expected)
    assert s.engine.passes.count == 6


@pytest.mark.parametrize(
    ("image", "frame"),
    [
        *(((n, 3), (m, 4)) for n, m in [(512, 1024), (1024, 2048), (512, 512), (700, 1500)]),
        *(((3, n), (4, m)) for n, m in [(256, 512), (1024, 2048), (127, 254), (1000, 1024)]),
    ],
)
def test_lines_longer_than_the_cache(build, image, frame):
    s = Setup(build, (1, *image), frame)
    assert_close(s.engine.normal({IMAGE: s.image}, s.pack(s.data)), s.home(s.data * s.field))


def test_intensities_are_added(build):
    s = Setup(build)
    out = s.pack(s.data)
    s.engine.lift({IMAGE: s.image}, 2.0, out)
    assert_close(s.unpack(out), s.data + 2 * abs(s.field) ** 2)


LOSSES = {
    Loss(): lambda p, g: (p**0.5 - g.clip(0) ** 0.5) ** 2,
    Loss(LossKind.GAUSSIAN): lambda p, g: (p - g) ** 2 / 2,
    Loss(LossKind.POISSON, 0.5): lambda p, g: kl_div((g + 0.5).clip(0), p + 0.5),
    Loss(LossKind.POISSON, 30): lambda p, g: kl_div(g + 30, p + 30),
}


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_a_fit_gives_its_loss_and_that_loss_s_gradient(build, loss):
    s = Setup(build)

    def total(image, role=Role.FITTED):
        return LOSSES[loss](abs(s.out(image)) ** 2, s.data.astype(float))[s.roles == role].sum()

    fit = s.fit(s.image, loss)
    squares = ((abs(s.field) ** 2 - s.data) ** 2)[s.roles != Role.UNUSED].sum()
    moduli = ((abs(s.field) - s.data.clip(0) ** 0.5) ** 2)[s.roles != Role.UNUSED].sum()
    expected = total(s.image), total(s.image, Role.HELD_OUT), squares, moduli
    assert fit.by_frame.sum(axis=0) == pytest.approx(expected, rel=1e-4)
    move = 1e-6 * normal(s.rng, s.image.shape).astype(complex)
    derivative = (total(s.image + move) - total(s.image - move)) / 2
    assert 2 * np.vdot(fit.gradients[IMAGE], move).real == pytest.approx(derivative, rel=1e-3)


def test_modes_add_their_intensities_in_a_fit(build):
    s = Setup(build)
    modes, fields = s.modes(3)
    misfit = (np.sum(abs(fields) ** 2, axis=0) - s.data) * (s.roles == Role.FITTED)
    waves = s.down.conj().T @ (misfit * fields) @ s.across.conj()
    fit = s.fit(modes, Loss(LossKind.GAUSSIAN))
    assert fit.loss == pytest.approx(np.sum(misfit**2) / 2, rel=1e-5)
    assert_close(fit.gradients[IMAGE], np.sum(s.masks.conj() * waves, axis=1))


@pytest.mark.parametrize(("values", "floor", "alpha"), [([2], 0.3, 0), ([2, 0.5, 0], 0, 0.7)])
def test_an_ascent_follows_its_formula(build, values, floor, alpha):
    s = Setup(build)
    modes, fields = s.modes(len(values))
    dual, last = s.rng.random((2, *s.data.shape), np.float32)
    fitted, p = s.roles == Role.FITTED, np.tensordot(values, abs(fields) ** 2, 1)
    weights = fitted / (s.data.clip(0) + floor if floor else 1)
    expected = (dual + 0.2 * weights * (p + 0.9 * (p - last) - s.data)) / (
        1 + 0.2 * weights * alpha
    )
    packed = DataWeights(s.pack(s.data), s.pack(s.roles), floor)
    step = Ascent(s.pack(dual), s.pack(last), packed, 0.2, 0.9, alpha)
    products, sums = s.transform.ascend(modes, np.array(values, float), step)
    assert_close(s.unpack(step.dual), expected)
    assert_close(s.unpack(step.last), p)
    assert_close(products, np.array([s.home(expected * field) for field in fields]))
    squares = [weights * (p - last) ** 2, weights * (p - s.data) ** 2, fitted * (p - s.data) ** 2]
    squares.append(fitted * (p**0.5 - s.data.clip(0) ** 0.5) ** 2)
    assert sums == pytest.approx([each.sum() for each in squares], rel=1e-5)


def test_a_reflection_follows_its_formula(build):
    s = Setup(build)
    before = normal(s.rng, s.field.shape)
    kept, z = s.pack(before), before + 0.8 * s.field
    projected = np.where(s.roles == Role.FITTED, np.sign(z) * s.data.clip(0) ** 0.5, z)
    result = s.transform.reflect(s.image, kept, s.pack(s.data), s.pack(s.roles), 0.8)
    assert_close(result.image, s.home(2 * projected - z))
    assert_close(s.unpack(kept), 0.8 * z - 0.6 * projected)


def test_threads_do_not_change_a_bit(build):
    one, three = (Setup(build, (5, 128, 128), (256, 256), threads=count) for count in (1, 3))
    assert np.array_equal(*(s.fit(s.modes(2)[0], Loss()).gradients[IMAGE] for s in (one, three)))


def test_a_large_prime_length_falls_back():
    assert type(masks_engine(Masks(np.ones((1, 4, 4), np.float32), (131, 8)))) is MasksEngine
