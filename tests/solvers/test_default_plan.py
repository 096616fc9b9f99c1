"""What default settings recover, what they choose, and what they say of the result."""

import copy

import numpy as np
import pytest
from solver_cases import Case, picture

from phaselift_cli.solvers.noise import noise_evidence
from tests.paper.dense_model import normal


@pytest.mark.parametrize(
    ("masks", "count", "oversample", "goal"),
    [("phase", 1, 2, 1e-3), ("rademacher", 2, 1, 1e-3), ("phase", 2, 1, 1e-2)],
)
def test_scarce_data(masks, count, oversample, goal):
    case = Case((128, 128), masks=masks, num_masks=count, oversample=oversample)
    outcome = case.solve()
    assert case.error(outcome.image) <= goal
    assert outcome.verdict == "good"


@pytest.mark.parametrize(("masks", "oversample"), [("rademacher", 2), ("phase", 1), ("binary", 1)])
def test_white_noise_is_recovered_too(masks, oversample):
    case = Case(normal(np.random.default_rng(0), (48, 48)), masks=masks, oversample=oversample)
    assert case.error(case.solve().image) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_is_recovered_from_scarce_data(seed):
    """Its eigenvalue is so near the others that a short spectral start misses it."""
    white = normal(np.random.default_rng(seed), (128, 128))
    case = Case(white, masks="rademacher", num_masks=2, oversample=1, seed=seed)
    outcome = case.solve()
    assert case.error(outcome.image) < 1e-3 and outcome.iterations < 200


def test_the_polish_keeps_the_fill():
    case = Case((96, 96))
    polished, convex = (case.error(case.solve(polish=p).image, whole=True) for p in (True, False))
    assert polished <= convex < 0.05


def plain_fit(case):
    """Gerchberg-Saxton, helped by a start at the truth."""
    image, (rows, columns) = case.truth, case.truth.shape
    coverage = np.sum(abs(case.masks) ** 2, axis=0).clip(1e-30)
    for _ in range(40):
        fields = np.fft.fft2(case.masks * image, s=case.frames.shape[1:])
        back = np.fft.ifft2(np.sign(fields) * case.frames.clip(0) ** 0.5)[:, :rows, :columns]
        image = np.sum(case.masks.conj() * back, axis=0) / coverage
    return image


@pytest.mark.parametrize(
    ("noise", "kind"),
    [({"noise": 0.05}, "tikhonov"), ({"noise": 0.25}, "tikhonov"), ({"photons": 10}, "poisson")],
)
def test_noise_is_recognised_measured_and_not_fitted(noise, kind):
    case = Case((64, 64), **noise)
    outcome = case.solve()
    clean = abs(np.fft.fft2(case.masks * case.truth, s=(128, 128))) ** 2
    level = np.linalg.norm(case.frames - clean) / np.linalg.norm(case.frames)
    assert outcome.details["fidelity"] == kind
    assert outcome.details["noise"] == pytest.approx(level, rel=0.1)
    assert case.error(outcome.image) < 0.65 * case.error(plain_fit(case))


@pytest.mark.parametrize("oversample", [1, 2])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_data_alone_show_their_noise(noise, oversample):
    problem = Case((64, 64), noise=noise, oversample=oversample).problem()
    assert noise_evidence(problem).level == pytest.approx(noise, rel=0.25, abs=1e-6)


def test_a_ball_is_fitted_to_its_radius():
    outcome = Case(noise=0.1).solve(fidelity={"kind": "ball", "noise": 0.12})
    assert 0.1 < outcome.residual <= 0.12


def test_a_given_alpha_is_the_same_with_and_without_the_polish():
    case = Case((24, 24), noise=0.1)
    options = {"fidelity": {"kind": "tikhonov", "alpha": 3e5}, "reweighting": False}
    convex, polished = (case.solve(polish=each, **options) for each in (False, True))
    assert convex.rank == 1
    case.truth = convex.image
    assert case.error(polished.image) < 2e-4


def test_a_real_object_needs_half_the_data():
    case = Case(abs(picture((48, 48))), masks="phase", num_masks=2, oversample=1)
    image = case.solve(prior={"real": True}).image
    assert not image.imag.any()
    assert case.error(image) < 1e-4 < case.error(case.solve().image)


def test_a_support_stands_in_for_masks():
    support = np.pad(np.ones((20, 20), bool), 14)
    case = Case(picture((48, 48)) * support, masks="phase", num_masks=1, oversample=1)
    without = case.error(case.solve().image)
    case.support = support
    image = case.solve().image
    assert not image[~support].any()
    assert case.error(image) < 1e-3 < without


def test_total_variation_keeps_edges():
    case = Case(np.kron(normal(np.random.default_rng(0), (4, 4)), np.ones((12, 12))), noise=0.25)
    sharp, smooth = (case.error(case.solve(prior={"tv": tv}).image) for tv in (True, False))
    assert sharp < 0.6 * smooth


def test_invalid_pixels_are_never_read():
    case = Case()
    case.valid = np.random.default_rng(0).random(case.frames.shape) > 0.2
    case.frames[~case.valid] = np.nan
    assert case.error(case.solve().image) < 1e-4


@pytest.mark.parametrize("measurement", [{}, {"masks": "phase", "num_masks": 2, "oversample": 1}])
@pytest.mark.parametrize(
    "fault",
    [lambda g: np.roll(g, 1, 0), lambda g: g[:, ::-1], lambda g: g.transpose(0, 2, 1)],
    ids=["shuffled", "flipped", "transposed"],
)
def test_data_that_do_not_belong_to_their_masks_are_poor(measurement, fault):
    case = Case((32, 32), **measurement)
    case.frames = fault(case.frames)
    outcome = case.solve(solver={"iterations": 300})
    assert outcome.verdict == "poor"
    assert outcome.reasons


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("count", [1, 2])
def test_a_close_fit_to_too_few_data_is_not_good(polish, count):
    truth = normal(np.random.default_rng(0), (16, 16))
    case = Case(truth, masks="phase", num_masks=count, oversample=1)
    outcome = case.solve(polish=polish, solver={"iterations": 400})
    assert case.log[-1]["residual"] < 0.05 < case.error(outcome.image)
    assert outcome.verdict != "good"
    assert "more masks" in " ".join(outcome.reasons)


@pytest.mark.parametrize(
    ("truth", "measurement", "stages"),
    [
        ((32, 32), {"noise": 0.1}, {"fit", "penalty path", "regularised"}),
        (
            normal(np.random.default_rng(0), (16, 16)),
            {"masks": "phase", "num_masks": 1},
            {"lifted", "fit", "RAAR"},
        ),
    ],
)
def test_every_stage_resumes_bit_for_bit(truth, measurement, stages):
    case, options = Case(truth, **measurement), {"solver": {"iterations": 300}}
    run, states = case.begin(**options), {}
    for _ in run.steps():
        name = run.state().get("step", {}).get("name")
        states[name, min(len(run.history), 20)] = copy.deepcopy(run.state())
    assert {key[0] for key in states} >= stages
    expected = run.finish()
    for state in states.values():
        outcome = case.solve(state=state, **options)
        assert np.array_equal(outcome.image, expected.image)
        assert (outcome.passes, outcome.details) == (expected.passes, expected.details)
