"""Hard cases: what can be solved is, and what is wrong is not called good."""

import numpy as np
import pytest
from solver_cases import Case, picture

from benchmarks import trust
from phaselift_cli import retrieve_phase
from phaselift_cli.instruments.coded.advice import likely_mismatch
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.instruments.coded.problem import intensities_of
from phaselift_cli.trust import review

SIDE = 32
RADII = np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2))


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def measured(truth, masks, padding=2):
    case = Case(truth)
    case.masks, case.covered = masks, masks.any(axis=0)
    case.frames = intensities_of(truth, masks, tuple(padding * side for side in truth.shape))
    return case


def phases(rng, count=4, side=SIDE):
    return draw_masks("phase", (count, side, side), rng)


def counted(case, rng, photons, background=0.0):
    factor = photons / case.frames.mean()
    case.masks = case.masks * factor**0.5
    case.frames = rng.poisson(case.frames * factor + background).astype(float)


def said(outcome):
    return " ".join(outcome.reasons)


def test_a_short_hunt():
    cases = [trust.run(seed) for seed in range(trust.UNSEEN, trust.UNSEEN + 15)]
    fooled, trusted, estimated, *_ = trust.counts(cases).values()
    assert not any(fooled)
    assert np.mean(trusted) >= 0.75 and np.mean(estimated) >= 0.75


@pytest.mark.parametrize("masks", ["rademacher", "phase"])
@pytest.mark.parametrize("peaks", [[100], [1000], [300, 200j, -250]])
def test_bright_pixels_do_not_trap_the_fit(rng, masks, peaks):
    masks, truth = draw_masks(masks, (4, SIDE, SIDE), rng), picture((SIDE, SIDE))
    truth.flat[rng.choice(np.flatnonzero(masks.any(axis=0)), len(peaks), replace=False)] = peaks
    case = measured(truth, masks)
    outcome = case.solve()
    assert case.error(outcome.image) < 1e-3 and outcome.verdict == "good"


@pytest.mark.parametrize("photons, verdict", [(3000, "good"), (100, "uncertain")])
def test_a_bright_pixel_is_placed_and_doubted_once_noise_drowns_the_rest(rng, photons, verdict):
    truth = picture((SIDE, SIDE))
    truth[9, 20] = 1000
    counted(case := measured(truth, phases(rng)), rng, photons)
    outcome = case.solve()
    assert case.error(outcome.image) < 0.02 and outcome.verdict == verdict


def test_points_that_one_mask_cannot_place(rng):
    truth = np.zeros((SIDE, SIDE), complex)
    truth.flat[rng.choice(truth.size, 10, replace=False)] = np.exp(2j * np.pi * rng.random(10))
    outcome = measured(truth, draw_masks("binary", (1, SIDE, SIDE), rng)).solve()
    assert outcome.verdict != "good" and "shifted or mirrored" in said(outcome)


def test_a_tiny_object_behind_stripes(rng):
    truth = np.zeros((SIDE, SIDE), complex)
    truth[9:13, 17:21] = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    outcome = measured(truth, np.repeat(phases(rng)[:, :1], SIDE, axis=1)).solve()
    assert outcome.verdict != "good" and "No mask varies along the columns" in said(outcome)


def test_stripes_on_frames_without_padding_leave_a_roll_open(rng):
    masks, truth = np.repeat(phases(rng, 8)[:, :1], SIDE, axis=1), picture((SIDE, SIDE))
    case = measured(truth, masks, padding=1)
    rolled = measured(np.roll(truth, 5, axis=0), masks, padding=1)
    np.testing.assert_allclose(rolled.frames, case.frames, atol=1e-9 * case.frames.max())
    outcome = case.solve(solver={"iterations": 100})
    assert outcome.verdict != "good" and "rolled along them" in said(outcome)


@pytest.mark.parametrize("photons, verdict", [(100, "uncertain"), (3000, "good")])
def test_a_search_on_scarce_data_that_was_cut_short_needs_a_close_fit(rng, photons, verdict):
    counted(case := measured(picture((SIDE, SIDE)), phases(rng, 6), padding=1), rng, photons)
    outcome = case.solve(solver={"iterations": 60})
    assert outcome.verdict == verdict
    assert ("cut short" in said(outcome)) == (verdict == "uncertain")


@pytest.mark.parametrize("photons, verdict", [(10, "uncertain"), (3000, "good")])
def test_a_calibration_on_a_weak_signal_is_doubted(rng, photons, verdict):
    case = measured(picture((SIDE, SIDE)), phases(rng))
    case.frames = case.frames * np.array([1, 1.6, 0.6, 0.8])[:, None, None]
    counted(case, rng, photons)
    outcome = case.solve()
    assert "gains" in outcome.details["calibration"] and outcome.verdict == verdict
    assert ("weak signal" in said(outcome)) == (verdict == "uncertain")


def test_frequencies_that_the_detector_never_saw(rng):
    truth = rng.normal(size=(SIDE, SIDE)) + 1j * rng.normal(size=(SIDE, SIDE))
    case = measured(truth, np.kron(phases(rng, 3, 4), np.ones((8, 8))))
    counted(case, rng, 1000)
    seen = np.abs(np.fft.fftfreq(2 * SIDE)) < 0.3
    case.valid = seen[:, None] & seen
    outcome = case.solve(solver={"iterations": 300})
    assert outcome.verdict != "good"
    assert outcome.details["estimated_error"] > min(case.error(outcome.image), 1) / 2


def test_a_background_under_few_photons_is_removed_or_doubted(rng):
    case = measured(picture((SIDE, SIDE)), rng.uniform(0.2, 1, (4, SIDE, SIDE)))
    counted(case, rng, 3, background=3)
    outcome = case.solve()
    assert outcome.verdict != "good" or case.error(outcome.image) < 0.2


def test_noise_that_only_the_residuals_show(rng):
    case = measured(255 * np.abs(picture((SIDE, SIDE))), phases(rng) / SIDE, padding=1)
    noise = 9 * np.sqrt(case.frames) * rng.normal(size=case.frames.shape)
    case.frames = np.maximum(case.frames + noise, 0)
    outcome = case.solve()
    assert outcome.verdict == "good" and "down to the noise" in said(outcome)
    assert outcome.details["estimated_error"] == pytest.approx(case.error(outcome.image), rel=1)


def test_uneven_exposures_are_noise(rng):
    case = measured(picture((SIDE, SIDE)), phases(rng, 6))
    exposures = np.array([3, 90, 2700] * 2)[:, None, None] / case.frames.mean()
    counts = rng.poisson(case.frames * exposures) + rng.normal(0, 2, case.frames.shape)
    case.frames = counts / exposures
    details = case.solve(calibrate="none").details
    assert details["model_misfit"] < details["noise_misfit"] / 3


def test_the_noise_of_one_dark_frame_is_noise(rng):
    counted(case := measured(picture((SIDE, SIDE)), phases(rng)), rng, 30)
    case.frames -= rng.normal(0, 4, case.frames.shape[1:])
    outcome = case.solve()
    assert outcome.verdict == "good" and outcome.details["estimated_error"] < 0.08


def test_the_misfit_is_split_into_noise_and_model(rng):
    truth, masks = picture((SIDE, SIDE)), phases(rng, 8)
    case = measured(truth, masks * (1 + 0.1 * phases(rng, 8)))
    case.masks, exact = masks, case.frames
    options = {"calibrate": "none", "modes": 1, "fidelity": {"kind": "exact"}}
    of_model = case.solve(**options).amplitude_residual
    case.frames = (np.sqrt(exact) + 0.07 * exact.mean() ** 0.5 * rng.normal(size=exact.shape)) ** 2
    details = case.solve(**options).details
    assert details["model_misfit"] == pytest.approx(of_model, rel=0.3)
    assert details["noise_misfit"] == pytest.approx(0.07, rel=0.2)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda g, rng: np.minimum(g, 1.2 * g.mean()), "data.saturation"),
        (lambda g, rng: g - 0.3 * g.mean(), "data.dark"),
        (lambda g, rng: g + 0.5 * g.mean(), "stray light"),
        (lambda g, rng: g * np.array([1, 1.6, 0.7, 1, 1, 1])[:, None, None], "data.exposure"),
        (lambda g, rng: g + 300 * g.mean() * (rng.random(g.shape) < 0.002), "data.valid"),
        (lambda g, rng: np.sqrt(g), "data.values"),
        (lambda g, rng: rng.permuted(g, axis=2), "unknown"),
    ],
)
def test_the_advice_names_the_cause_or_says_that_it_is_unknown(rng, spoil, cause):
    case = measured(picture((SIDE, SIDE)), phases(rng, 6))
    case.frames = spoil(case.frames, rng)
    outcome = case.solve(calibrate="none", modes=1)
    assert outcome.verdict != "good" and cause in said(outcome)


def test_a_reversed_sign_and_a_flip_are_named_together(rng):
    masks = phases(rng)
    advice = likely_mismatch(measured(picture((SIDE, SIDE)), masks.conj()).frames, masks)
    assert "data.flip: both" in advice and "data.mask_2pi" in advice and "conjugate" in advice


def test_sound_data_of_unusual_masks_get_no_advice(rng):
    truth = picture((SIDE, SIDE))
    windows = np.array([np.roll(RADII < 11, (a, b), (0, 1)) for a in (-6, 6) for b in (-6, 6)])
    defocus = np.exp(1j * np.array([-20, -8, 8, 20])[:, None, None] * (RADII / SIDE) ** 2)
    for masks in (1.0 * windows, windows * phases(rng), defocus):
        assert likely_mismatch(measured(truth, masks).frames, masks) is None


def test_nothing_is_painted_outside_an_aperture(rng):
    case = measured(
        picture((SIDE, SIDE)), (RADII < 12) * draw_masks("binary", (6, SIDE, SIDE), rng)
    )
    outcome = case.solve()
    assert not outcome.image[RADII > 13].any() and outcome.image[RADII < 10].all()
    assert not outcome.arrays["uncertainty"][RADII > 13].any()


def test_a_wholly_invalid_frame_covers_nothing(rng):
    case = measured(picture((SIDE, SIDE)), draw_masks("binary", (5, SIDE, SIDE), rng))
    valid = np.broadcast_to(np.arange(5)[:, None, None] > 0, case.frames.shape)
    image = retrieve_phase(case.frames, case.masks, valid=valid).image
    np.testing.assert_allclose(
        image, retrieve_phase(case.frames[1:], case.masks[1:]).image, atol=1e-3
    )


@pytest.mark.parametrize("scale", [1e85, 1e-95])
def test_extreme_intensities_give_the_image_in_their_scale(rng, scale):
    case = measured(picture((8, 8)), phases(rng, side=8))
    outcome = retrieve_phase(case.frames * scale, case.masks)
    assert outcome.verdict == "good" and case.error(outcome.image / scale**0.5) < 1e-4
    assert 0 < outcome.arrays["uncertainty"].max() / scale**0.5 < 1e-4


@pytest.mark.parametrize("part", ["judge_tensor", "certificate_of"])
def test_the_image_survives_a_failure_after_the_solve(monkeypatch, part):
    def fail(*_):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(review, part, fail)
    case = Case((16, 16))
    outcome = case.solve(certificate=True)
    assert case.error(outcome.image) < 1e-4
    if part == "judge_tensor":
        assert outcome.verdict == "uncertain" and "no convergence" in said(outcome)
    else:
        assert outcome.verdict == "good" and not outcome.details["certificate"]["attained"]


@pytest.mark.parametrize("noise", [1e-7, 1e-6, 1e-5])
def test_a_tiny_ball_has_a_certificate(noise):
    outcome = Case((16, 16)).solve(fidelity={"kind": "ball", "noise": noise}, certificate=True)
    assert abs(outcome.details["certificate"]["gap"]) < 0.01
