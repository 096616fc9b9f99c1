"""One diffraction pattern, made here by a plain FFT and not by the simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from phaselift_cli import reconstruct
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.cdi.alignment import aligned, distance, fitted_to, twin
from phaselift_cli.instruments.cdi.pattern import binned, examined, field_for
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.problems.operator_problem import scaled_to

BALLS = ((-3, -2, 3.6), (2, 3, 2.8), (3, -3, 2.2))


def cluster(shape=(48, 48), radians=0.0):
    y, x = np.ogrid[: shape[0], : shape[1]]
    y, x = y - shape[0] // 2, x - shape[1] // 2
    depth = sum(np.sqrt(np.maximum(r**2 - (y - a) ** 2 - (x - b) ** 2, 0)) for a, b, r in BALLS)
    return depth * np.exp(1j * radians * depth / depth.max())


def counts(image, offset=(0, 0), photons=3e6):
    y, x = np.indices(image.shape) / np.reshape(image.shape, (2, 1, 1))
    light = np.abs(np.fft.fft2(image * np.exp(2j * np.pi * (offset[0] * y + offset[1] * x)))) ** 2
    return 1.0 * np.random.default_rng(0).poisson(np.fft.fftshift(light) * photons / light.sum())


def stopped(frame, radius, value=np.nan, offset=(0, 0)):
    y, x = (np.arange(n) - n // 2 - at for n, at in zip(frame.shape, offset, strict=True))
    return np.where(np.hypot(y[:, None], x) <= radius, value, frame)


def solved(frame, **keys):
    return reconstruct(frame, problem="cdi", progress=False, **{"threads": 1} | keys)


def error(image, truth):
    return distance(scaled_to(aligned(fitted_to(image, truth.shape), truth), truth), truth)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(24, 40), st.integers(24, 40)),
    st.tuples(st.floats(-9, 9), st.floats(-9, 9)),
    st.booleans(),
)
def test_alignment_undoes_shift_twin_and_phase(shape, shift, is_twin):
    image = ndimage.gaussian_filter(cluster(shape, 2), 1.2, mode="wrap")
    other = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shift)) * np.exp(2j)
    other = twin(other) if is_twin else other
    assert distance(aligned(other, image), image) < 0.005


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([(192, 192), (131, 250)]), st.tuples(*[st.integers(-20, 20)] * 2))
def test_the_beam_is_found_and_the_bins_lie_round_it(shape, halves):
    offset, image = np.divide(halves, 2), cluster(shape)
    frame = counts(image, offset, 1e9)
    frame = examined(Measurement("cdi", {"intensities": frame[None]}))
    np.testing.assert_allclose(frame.beam, np.array(shape) // 2 + offset, atol=0.01)
    assert frame.extent == pytest.approx([12, 11], abs=4)
    pattern = binned(frame, field := field_for(shape, frame.extent.max()))
    assert max(field) <= 96
    wanted = counts(fitted_to(image, field), (frame.beam - pattern.origin) / pattern.bins, 1e9)
    assert distance(pattern.intensities, np.fft.ifftshift(wanted) * pattern.valid) < 0.02


def test_unmarked_gaps_hot_pixels_and_a_beamstop_are_left_out():
    frame = stopped(counts(cluster((96, 96)), photons=1e7), 5, value=3)
    frame[:, 60:62], frame[5, 7] = 0, 1e5
    found = examined(Measurement("cdi", {"intensities": frame[None]}))
    assert not (found.valid[:, 60:62].any() or found.valid[5, 7] or found.valid[45:52, 45:52].any())
    assert found.bad < 2 * 96 + 200


def test_a_complex_object_is_found_behind_a_beamstop_on_any_number_of_threads():
    truth = cluster(radians=1.5)
    frame = stopped(counts(truth), 2)
    frame[:, 30] = np.nan
    found = solved(
        frame, optics={"wavelength": "1 nm", "distance": "1 m", "detector_pixel": "1 mm"}
    )
    assert found.verdict == "good" and error(found.image, truth) < 0.1
    assert found.details["estimated_error"] == pytest.approx(error(found.image, truth), abs=0.06)
    assert found.pixel_size == pytest.approx(1e-6 / 48)
    assert not found.image[~found.arrays["support"]].any() and found.arrays["prtf"][1:4].min() > 0.9
    np.testing.assert_array_equal(solved(frame, threads=3).image, found.image)


def test_a_flat_object_shows_where_the_beam_is():
    truth = cluster((150, 150))
    found = solved(stopped(counts(truth, (7.3, -4.6)), 5, offset=(7, -5)))
    assert found.details["calibration"]["centre"] == pytest.approx([82.3, 70.4], abs=0.15)
    assert found.image.shape == (75, 75) and error(found.image, truth) < 0.1


def test_a_support_keeps_its_place_and_a_real_object_stays_real():
    truth = np.roll(cluster(), (9, -6), (0, 1))
    support = ndimage.binary_dilation(truth != 0)
    found = solved(np.fft.ifftshift(counts(truth)), support=support, prior={"real": True})
    assert not (found.image[~support].any() or found.image.imag.any())
    assert error(found.image, truth) < 0.1


@pytest.mark.parametrize(
    ("frame", "word"),
    [
        (stopped(counts(cluster((32, 32), 2), photons=1e7), 7), "beamstop hides"),
        (counts(fitted_to(cluster(radians=2), (16, 16))), "oversampling"),
        (np.random.default_rng(0).poisson(20, (24, 24)), ""),
    ],
)
def test_a_hopeless_pattern_is_not_good(frame, word):
    found = solved(frame)
    assert found.verdict != "good" and word in " ".join(found.reasons)


@pytest.mark.parametrize(
    ("frame", "word"),
    [
        (np.ones((2, 32, 32)), "one frame"),
        (np.ones((8, 8)), "16 pixels"),
        (np.zeros((32, 32)), "empty"),
    ],
)
def test_what_is_no_pattern_is_refused(frame, word):
    with pytest.raises(InputError, match=word):
        solved(frame)
