"""The uncertainty and the resolution, against the true error and against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from solver_cases import Case, picture

from phaselift_cli.models.detector import Loss, LossKind
from phaselift_cli.trust import bootstrap
from phaselift_cli.trust.factors import FACTORS
from phaselift_cli.trust.uncertainty import resolution, smoothed


def errors_of(case, outcome):
    return np.abs(outcome.image * np.sign(np.vdot(outcome.image, case.truth)) - case.truth)


@pytest.mark.parametrize("masks", ["rademacher", "phase", "gaussian"])
@pytest.mark.parametrize("noise", [{"photons": 1000}, {"photons": 3}, {"noise": 0.1}])
def test_the_bars_hold_the_error_and_are_not_much_larger(masks, noise):
    case = Case((48, 48), masks=masks, seed=3, **noise)
    outcome = case.solve()
    errors, bars = errors_of(case, outcome), outcome.arrays["uncertainty"]
    for where in (case.covered, np.ones_like(case.covered)):
        assert np.mean(errors[where] <= 2 * bars[where]) >= 0.9
        assert np.linalg.norm(bars[where]) <= 2 * np.linalg.norm(errors[where])
    assert outcome.details["estimated_error"] == pytest.approx(case.error(outcome.image), rel=0.5)


def test_the_full_estimate_of_a_plain_fit_is_the_cramer_rao_bound():
    case = Case(picture((12, 12)) + 0.3, masks="gaussian", num_masks=5, photons=2000, seed=1)
    case.masks[:, :, :6] *= 0.3
    case.frames = np.random.default_rng(0).poisson(
        np.abs(np.fft.fft2(case.masks * case.truth, s=case.frames.shape[1:])) ** 2
    )
    matrix = case.matrix()
    turned = np.sign(matrix @ case.truth.ravel()).conj()[:, None] * matrix
    slopes = np.hstack([turned.real, -turned.imag])  # of the amplitudes, whose variance is 1/4
    variances = np.diag(np.linalg.pinv(4 * slopes.T @ slopes, 1e-9, hermitian=True))
    bound = np.sqrt(variances.reshape(2, 12, 12).sum(axis=0))
    outcome = case.solve(fidelity={"kind": "exact"}, uncertainty="full", calibrate="none")
    ratios = outcome.arrays["uncertainty"] / bound / FACTORS["coded diffraction"].margin
    assert np.quantile(ratios, [0.05, 0.95]) == pytest.approx([1, 1], abs=0.3)


def test_the_quick_estimate_costs_less_than_half_the_solve():
    for options in ({}, {"photons": 100}, {"masks": "phase", "num_masks": 3, "oversample": 1}):
        case = Case((32, 32), **options)
        outcome = case.solve()
        assert outcome.passes <= 1.5 * case.log[-1]["passes"]


def true_resolution(image, truth):
    """Where the ring correlation with the truth falls below that of half a bit for good."""
    taper = np.outer(*[np.hanning(len(truth))] * 2) ** 0.5
    seen, known = (np.fft.fft2(each * taper).ravel() for each in (image, truth))
    rings = (32 * np.hypot(*np.meshgrid(*[np.fft.fftfreq(len(truth))] * 2))).astype(int).ravel()
    sums = [
        np.bincount(rings, (a.conj() * b).real)[:16]
        for a, b in ((seen, known), (seen, seen), (known, known))
    ]
    return 32 / np.count_nonzero(sums[0] ** 2 > 0.41 / 1.41 * sums[1] * sums[2])


@pytest.mark.parametrize("photons", [1000, 2, 0.5])
def test_the_resolution_is_near_that_against_the_truth(photons):
    case = Case((64, 64), masks="phase", photons=photons, seed=2)
    outcome = case.solve(calibrate="none")
    true = true_resolution(outcome.image * np.sign(np.vdot(outcome.image, case.truth)), case.truth)
    assert true / 1.3 <= outcome.details["resolution"] <= 2 * true


@pytest.mark.parametrize("period", [3, 5, 8])
def test_the_resolution_is_where_the_image_sinks_into_its_error(period):
    rng = np.random.default_rng(period)
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    signal = np.fft.ifft2(np.fft.fft2(rng.normal(size=radii.shape)) * (radii < 1 / period))
    noise = 0.3 * rng.normal(size=radii.shape)
    error = np.linalg.norm(noise) / np.linalg.norm(signal + noise)
    assert resolution(signal + noise, [noise], error, None) == pytest.approx(period, rel=0.15)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(1, 3))
def test_smoothing_is_a_box_filter(shape, times):
    expected = values = np.random.default_rng(0).random(shape)
    for _ in range(times):
        expected = ndimage.uniform_filter(expected, 3, mode="nearest")
    np.testing.assert_allclose(smoothed(values, times), expected)


@pytest.mark.parametrize("mean", [0.3, 3, 300])
def test_a_replicates_noise_has_the_mean_and_variance_of_counts(mean):
    rng = np.random.default_rng(0)
    model = np.full(200_000, float(mean))
    loss, counts = Loss(LossKind.POISSON, 0.01), rng.poisson(model)
    noisy = bootstrap._noisy(
        loss, model, model, counts, rng.choice([-1, 1], len(model)), rng.random(len(model))
    )
    assert (noisy.mean(), noisy.var()) == pytest.approx((mean, mean), rel=0.03)
