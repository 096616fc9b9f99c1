import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from phaselift_cli.instruments.coded.masks import covered_pixels
from phaselift_cli.report import metrics


def compare(image, truth, covered=None):
    covered_error = None if covered is None else metrics.relative_error(image, truth, covered)
    return metrics.score_aligned(metrics.align_phase(image, truth), truth, covered_error)


def random_image(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_error_is_the_minimum_over_all_global_phases():
    truth = random_image((9, 12))
    image = (truth + 0.3 * random_image((9, 12), 1)) * np.exp(2.1j)
    searched = min(
        np.linalg.norm(image * np.exp(1j * angle) - truth)
        for angle in np.linspace(0, 2 * np.pi, 5000)
    )
    expected = searched / np.linalg.norm(truth)
    assert metrics.relative_error(image, truth) == pytest.approx(expected, rel=1e-5)


def test_covered_error_ignores_pixels_that_no_mask_lets_through():
    truth = random_image((8, 8))
    masks = np.ones((2, 8, 8))
    masks[:, :2] = 0
    masks[0, 5] = 0
    image = truth * 1j
    image[:2] = 50
    comparison = compare(image, truth, covered_pixels(masks))
    assert comparison.relative_error_covered < 1e-14
    assert comparison.relative_error > 1


def test_a_frame_with_no_valid_pixel_covers_nothing():
    masks = np.array([[[1, 0]], [[0, 1]]])
    valid = np.array([[[True, False]], [[False, False]]])
    assert covered_pixels(masks, valid).tolist() == [[True, False]]


@pytest.mark.parametrize(("shape", "window"), [((32, 32), 7), ((17, 40), 7), ((6, 9), 5)])
def test_psnr_and_ssim_equal_scikit_image(shape, window):
    truth = 300 * random_image(shape)
    image = truth + 100 * random_image(shape, 1)
    comparison = compare(image, truth)
    pair, peak = (np.abs(truth), np.abs(image)), np.abs(truth).max()
    assert comparison.psnr == pytest.approx(peak_signal_noise_ratio(*pair, data_range=peak))
    assert comparison.ssim == pytest.approx(
        structural_similarity(*pair, data_range=peak, win_size=window)
    )


def test_scores_stay_finite_for_equal_zero_and_one_row_images():
    truth = np.arange(1.0, 65).reshape(8, 8)
    assert compare(truth, truth).psnr == pytest.approx(313.07, abs=0.01)
    zero = compare(np.zeros((8, 8)), truth)
    assert (zero.relative_error, zero.frc_resolution) == (1, None)
    assert compare(truth[:1], truth[:1]).ssim is None


def test_ring_correlation_equals_a_plain_loop():
    truth = random_image((12, 20))
    image = truth + random_image((12, 20), 1)
    found, wanted = np.fft.fft2(image), np.fft.fft2(truth)
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(20), np.fft.fftfreq(12)))
    curve = metrics.fourier_ring_correlation(image, truth)
    assert curve.frequencies[-1] == 0.5
    for ring, value in enumerate(curve.values):
        a, b = (spectrum[np.round(radius * 12) == ring] for spectrum in (found, wanted))
        assert value == pytest.approx(abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b))


def test_resolution_finds_where_the_spectrum_turns_into_noise():
    truth = random_image((64, 64))
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(64), np.fft.fftfreq(64)))
    spectrum = np.where(radius < 16.5 / 64, np.fft.fft2(truth), 64 * random_image((64, 64), 1))
    assert compare(np.fft.ifft2(spectrum), truth).frc_resolution == 4
    assert compare(truth, truth).frc_resolution == 2


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(3, 12), st.integers(3, 12), st.floats(-4, 4), st.integers(-12, 12))
def test_scores_ignore_global_phase_and_common_scale(rows, columns, angle, exponent):
    truth = random_image((rows, columns))
    image = truth + 0.2 * random_image((rows, columns), 1)
    plain = compare(image, truth)
    moved = compare(image * np.exp(1j * angle) * 10.0**exponent, truth * 10.0**exponent)
    for name in ("relative_error", "psnr", "ssim", "frc_resolution"):
        assert getattr(moved, name) == pytest.approx(getattr(plain, name))
