"""Every stage against its adjoint, and every gradient against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.models import zernike
from phaselift_cli.models.detector import Loss
from phaselift_cli.models.logarithm import LogChart
from phaselift_cli.models.parameters import Parameter
from phaselift_cli.models.staged import StagedOptics
from phaselift_cli.models.stages import Background, Blur, Gains, Phases, Sampling, Spectrum
from phaselift_cli.problems.operators import gaussian
from phaselift_cli.solvers.polish.penalties import bending

SHAPE = (3, 6, 8)
seeded = given(st.integers(0, 2**31))
quick = settings(max_examples=5, deadline=None, derandomize=True)


def phases(rng):
    return Phases(
        {
            "own": (Parameter(np.zeros((3, 2)), 0.1, by_frame=True), rng.random((2, *SHAPE[1:]))),
            "shared": (Parameter(np.zeros((1, 1)), 0.1), rng.random((1, *SHAPE[1:]))),
        }
    )


STAGES = {
    "spectrum": (lambda rng: Spectrum(), False),
    "gains": (lambda rng: Gains(3), False),
    "phases": (phases, False),
    "blur": (lambda rng: Blur(SHAPE[1:]), True),
    "sampling": (lambda rng: Sampling(2), True),
    "background": (lambda rng: Background(rng.random((2, *SHAPE[1:]))), True),
}


def moved(parameters, rng):
    return {
        name: each.start + 0.2 * rng.random(each.start.shape) for name, each in parameters.items()
    }


@pytest.mark.parametrize("name", STAGES)
@quick
@seeded
def test_a_stage_has_its_adjoint(name, seed):
    rng, (make, is_real) = np.random.default_rng(seed), STAGES[name]
    stage = make(rng)
    values, x = moved(stage.parameters, rng), gaussian(rng, SHAPE, is_real)
    made = stage.forward(x, values) - stage.forward(0 * x, values)
    y = gaussian(rng, made.shape, is_real)
    assert np.vdot(y, made) == pytest.approx(np.vdot(stage.adjoint(y, values), x))


@quick
@seeded
def test_the_slopes_of_staged_optics_are_those_of_its_loss(seed):
    rng = np.random.default_rng(seed)
    detector = [Blur((12, 16)), Sampling(2), Background(rng.random((2, *SHAPE[1:])))]
    optics = StagedOptics(
        gaussian(rng, SHAPE, False),
        (12, 16),
        basis=[Spectrum()],
        on_masks=[Gains(3), phases(rng)],
        detector=detector,
        frame_shape=SHAPE[1:],
    )
    optics.values = values = moved(optics.parameters, rng)
    image, data = gaussian(rng, SHAPE[1:], False), 50 * rng.random(optics.size)
    roles = rng.integers(0, 3, optics.size, np.uint8)
    fit = optics.fit(image, data, roles, Loss(), list(values))
    for name, slope in {"image": fit.gradient, **fit.slopes}.items():
        change, losses = gaussian(rng, np.shape(slope), name != "image"), []
        for step in (1e-6, -1e-6):
            now = {"image": image, **values}
            now[name] = now[name] + step * change
            optics.values = {key: now[key] for key in values}
            losses.append(optics.fit(now["image"], data, roles, Loss()).loss)
        expected = (losses[0] - losses[1]) / 2e-6
        assert 2 * np.vdot(slope, change).real == pytest.approx(expected, rel=1e-4), name


@quick
@seeded
def test_the_bending_penalty_has_its_gradient_in_the_logarithm_too(seed):
    rng = np.random.default_rng(seed)
    even = np.cos(2 * np.pi * np.fft.fftfreq(6))[:, None] * np.ones(8)
    chart = LogChart(gaussian(rng, (6, 8), False), np.array([[2 + even, even], [even, 3 - even]]))
    point, change = 0.1 * gaussian(rng, (48,), False), gaussian(rng, (48,), False)
    image = chart.value(point)
    slope = chart.pull(bending(image, 1.3, 0.2)[1], image)
    ahead, behind = (bending(chart.value(point + h * change), 1.3, 0.2)[0] for h in (1e-7, -1e-7))
    assert 2 * np.vdot(slope, change).real == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


def test_a_tilt_of_many_turns_bends_nothing():
    rows, columns = np.indices((20, 30))
    assert bending(np.exp(1j * (0.9 * rows - 1.2 * columns)), 1.0, 0.03)[0] < 1e-20


def test_zernike_terms_are_orthonormal_and_are_found_in_a_wrapped_phase():
    y, x = np.ogrid[-1:1:201j, -1:1:201j]
    inside = x**2 + y**2 <= 1
    terms = np.array([zernike.zernike(index, y, x) for index in range(1, 38)])
    products = terms[:, inside] @ terms[:, inside].T / inside.sum()
    np.testing.assert_allclose(products, np.eye(37), atol=0.02)
    sizes = np.random.default_rng(0).normal(0, 0.7, 37)
    pupil = np.exp(1j * np.tensordot(sizes, terms, 1))[::2, ::2]
    found = zernike.coefficients(pupil, y[::2], x[:, ::2])
    np.testing.assert_allclose(found[1:], sizes[1:], atol=1e-8)
