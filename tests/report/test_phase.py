"""Unwrapping and levelling, against phases that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.series import cell
from phaselift_cli.report.phase import divided, flattened, steady_turn
from phaselift_cli.report.units import bar_length, length_text

Y, X = np.indices((64, 64)) / 64 - 0.5
AMPLITUDE, PHASE = cell(64, 1)
WEIGHTS = st.floats(-6, 6)


def noisy(field, level=0.02, seed=0):
    return field + level * np.random.default_rng(seed).normal(size=(*field.shape, 2)) @ [1, 1j]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.tuples(*[WEIGHTS] * 6), st.sampled_from([1, -1]), st.sampled_from([1e-20, 1, 1e20]))
def test_a_thick_cell_comes_out_of_any_smooth_background(weights, sign, scale):
    surface = np.tensordot(weights, [1 + 0 * X, 20 * Y, 20 * X, Y * Y, X * Y, X * X], 1)
    image = scale * noisy(AMPLITUDE * np.exp(1j * (sign * PHASE + surface)))
    flat = flattened(image, "curvature")
    assert np.abs(flat.unwrapped - sign * PHASE).max() < 0.15
    np.testing.assert_allclose(flat.image, np.abs(image) * np.exp(1j * flat.unwrapped), rtol=1e-6)


@pytest.mark.parametrize(
    "specimen",
    [
        9
        * np.clip(1 - (X**2 + Y**2) / 0.45**2, 0, None),  # a quadric itself, and most of the field
        9 * np.clip(1 - ((X - 0.5) ** 2 + Y**2) / 0.45**2, 0, None),  # across the rim
        1.5 * (np.sin(30 * X) * np.sin(30 * Y) > 0.3),
    ],
)
def test_the_specimen_does_not_pull_the_background(specimen):
    image = noisy(np.exp(1j * (specimen + 2 + 7 * X + 3 * Y**2)))
    assert np.abs(flattened(image, "curvature").unwrapped - specimen).max() < 0.12


def test_each_kind_removes_no_more_than_it_says():
    image = np.exp(1j * (2 + 0.5 * X + 0.8 * (X**2 + Y**2)))
    np.testing.assert_allclose(flattened(image).unwrapped, np.angle(image), atol=1e-6)
    assert np.ptp(flattened(image, "offset").unwrapped - np.angle(image)) < 1e-6
    assert np.diff(flattened(image, "tilt").unwrapped, 2) == pytest.approx(1.6 / 64**2, rel=1e-3)


def test_a_marked_background_overrules_the_rim():
    plateau = 2.0 * (X**2 + Y**2 > 0.04)
    found = flattened(np.exp(1j * (plateau + X)), "tilt", plateau == 0).unwrapped
    np.testing.assert_allclose(found, plateau, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (4, 4), (3, 40)])
def test_thin_images_are_unwrapped_too(shape):
    ramp = 0.9 * np.indices(shape).sum(axis=0)
    assert np.ptp(flattened(np.exp(1j * ramp)).unwrapped - ramp) < 1e-6
    assert np.abs(flattened(np.exp(1j * ramp), "curvature").unwrapped).max() < 1e-6


def test_pixels_without_light_stay_zero():
    disc = X**2 + Y**2 < 0.16
    found = flattened(disc * np.exp(30j * X), "tilt").unwrapped
    assert np.abs(found).max() < 1e-6
    assert not flattened(np.zeros((4, 4), complex), "tilt").unwrapped.any()
    np.testing.assert_array_equal(divided(np.full(disc.shape, 3j), 2.0 * disc), 1.5j * disc)


def test_the_background_of_a_growing_cell_stays_still():
    first = last = noisy(np.ones((64, 64)))
    for step in range(1, 30):
        field = noisy(np.exp(1j * (PHASE * step / 60 + step)), seed=step)
        last = field * steady_turn(field, last, first)
    assert abs(np.angle(last[PHASE == 0].sum())) < 0.01
    stranger = noisy(0 * first, 1, seed=99)
    assert steady_turn(1j * last, stranger, first) == pytest.approx(-1j, abs=0.01)


@pytest.mark.parametrize(
    ("width", "text"), [(2.048e-3, "500 µm"), (3e-6, "1 µm"), (7e-8, "20 nm"), (0.04, "10 mm")]
)
def test_a_scale_bar_has_a_round_length(width, text):
    assert length_text(bar_length(width)) == text
