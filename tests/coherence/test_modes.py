"""Partially coherent light comes back as its tensor, and nothing else becomes modes."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from phaselift_cli import retrieve_phase
from phaselift_cli.core.coherence import coherence_curve, strongest_mode, tensor_error
from phaselift_cli.instruments.coded.light import BEAM_WIDTH, fibre_light, schell_beam
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

PLAIN = {"calibrate": "none"}


def light(weights, size=16, seed=0):
    return fibre_light(np.ones((size, size)), weights, np.random.default_rng(seed))


def measured(modes, count=8, **options):
    return simulate(modes, masks="phase", num_masks=count, **options)


def dense(modes):
    flat = modes.reshape(len(modes), -1)
    return flat.T @ flat.conj()


def error(modes, truth):
    return np.linalg.norm(dense(modes) - dense(truth)) / np.linalg.norm(dense(truth))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_the_tensor_error_is_that_of_the_whole_matrices(count, other, seed):
    stacks = np.random.default_rng(seed).normal(size=(2, 4, 3, 10)).view(complex)
    found, truth = stacks[0, :count], stacks[1, :other]
    assert tensor_error(found, truth) == pytest.approx(error(found, truth))


def test_of_equal_modes_the_nearest_mixture_is_the_strongest():
    modes = light([1, 1, 0.3])
    mixed = 0.6 * modes[0] + 0.8j * modes[1]
    assert strongest_mode(modes, mixed + modes[2]) == pytest.approx(mixed)


def test_three_clean_modes_come_back_on_default_settings():
    truth = light([0.8, 0.15, 0.05])
    found = retrieve_phase(*measured(truth))
    assert (found.rank, found.verdict) == (3, "good")
    assert error(found.modes, truth) < 1e-4
    assert found.image == pytest.approx(found.modes[0], abs=1e-6)
    assert found.details["modes"]["weights"] == pytest.approx([0.8, 0.15, 0.05], abs=1e-4)
    assert found.details["modes"]["degree_of_coherence"] == pytest.approx(0.665, abs=1e-3)
    assert "calibration" not in found.details


def test_four_noisy_modes_come_back_with_an_honest_error():
    truth = light([0.4, 0.3, 0.2, 0.1], 24)
    found = retrieve_phase(*measured(truth, 12, photons=3000), **PLAIN)
    assert (found.rank, found.verdict) == (4, "good")
    assert error(found.modes, truth) < 0.04
    assert 1 / 3 < found.details["estimated_error"] / error(found.modes, truth) < 3


def test_a_schell_beam_has_its_closed_form_weights_and_coherence():
    size, length = 24, 10.0
    a, b = 1 / (2 * BEAM_WIDTH * size) ** 2, 1 / (2 * length**2)
    q = b / (a + b + np.sqrt(a**2 + 2 * a * b))
    expected = (1 - q) ** 2 * q ** np.array([0, 1, 1, 2, 2, 2])
    beam = schell_beam(np.ones((size, size)), length)
    found = retrieve_phase(*measured(beam, 14, photons=1e5), **PLAIN)
    assert found.details["modes"]["weights"][:6] == pytest.approx(expected, abs=0.01)
    assert found.details["modes"]["coherence_length"] == pytest.approx([length] * 2, rel=0.05)
    distance, down, across = coherence_curve(beam)[:12].T
    assert down == pytest.approx(np.exp(-b * distance**2), abs=2e-3) == across


def test_a_blur_is_a_fault_unless_the_light_is_a_beam():
    frames, masks = measured(light([1]), photons=1e4)
    blurred = np.random.default_rng(0).poisson(
        gaussian_filter(frames / 10, (0, 0.8, 0.8), mode="wrap")
    )
    found = retrieve_phase(blurred, masks)
    assert found.rank == 1
    assert found.details["calibration"]["blur"] == pytest.approx(0.8, abs=0.05)
    assert retrieve_phase(*measured(schell_beam(np.ones((16, 16)), 7), photons=1e3)).rank >= 3


def test_modes_and_a_background_are_told_apart():
    truth = light([0.7, 0.3])
    frames, masks = measured(truth, photons=1e3)
    found = retrieve_phase(frames + np.random.default_rng(0).poisson(200, frames.shape), masks)
    assert (found.rank, found.verdict) == (2, "good")
    assert error(found.modes, truth) < 0.04
    assert found.details["calibration"]["background"] == pytest.approx(200, rel=0.05)


FAULTS = {
    "none": lambda frames, rng: frames,
    "photons": lambda frames, rng: rng.poisson(3 * frames),
    "read noise": lambda frames, rng: frames + 0.3 * rng.normal(size=frames.shape),
    "clipped": lambda frames, rng: (frames + 0.3 * rng.normal(size=frames.shape)).clip(0),
    "background": lambda frames, rng: rng.poisson(300 * (frames + 0.1)),
    "amplitudes": lambda frames, rng: rng.poisson(300 * frames**0.5),
    "gains": lambda frames, rng: frames * rng.uniform(0.7, 1.3, (len(frames), 1, 1)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_noise_and_faults_do_not_become_modes_even_uncalibrated(fault):
    frames, masks = measured(light([1]), 6)
    found = retrieve_phase(
        FAULTS[fault](frames / frames.mean(), np.random.default_rng(0)), masks, **PLAIN
    )
    assert found.rank == len(found.modes) == 1
    assert "modes" not in found.details


@pytest.mark.parametrize("options", [{}, {"modes": 4}, {"polish": False}], ids=str)
def test_shuffled_masks_are_never_good(options):
    frames, masks = measured(light([0.7, 0.3], 12), 4)
    limit = {"solver": {"iterations": 300}}
    assert retrieve_phase(frames, masks[::-1], **PLAIN, **limit, **options).verdict == "poor"


def test_the_verdict_says_when_the_masks_are_too_few():
    frames, masks = measured(light([0.5, 0.3, 0.2], 12), 4, oversample=1)
    found = retrieve_phase(frames, masks, modes=3, certificate=True, **PLAIN)
    assert (found.rank, found.verdict) == (3, "poor")
    assert any("too few for 3 modes" in reason for reason in found.reasons)
    assert "too few" in found.details["certificate"]["meaning"]


def test_modes_that_barely_fit_their_masks_are_good_only_if_the_fit_is_exact():
    frames, masks = measured(light([0.7, 0.3], 12), 3)
    assert retrieve_phase(frames, masks, modes=2, **PLAIN).verdict == "good"
    noisy = frames * (1 + 0.002 * np.random.default_rng(0).normal(size=frames.shape))
    found = retrieve_phase(noisy, masks, modes=2, **PLAIN)
    assert found.verdict == "uncertain" and "hide a fault" in " ".join(found.reasons)


def test_a_number_is_obeyed():
    frames, masks = measured(light([0.6, 0.3, 0.1], 12))
    assert [retrieve_phase(frames, masks, modes=n, **PLAIN).rank for n in (1, 2)] == [1, 2]


def test_the_lifted_iteration_alone_is_judged_and_certified_as_a_tensor():
    truth = light([0.7, 0.3], 12)
    found = retrieve_phase(*measured(truth, 12), polish=False, certificate=True)
    assert (found.rank, found.verdict) == (2, "good")
    assert error(found.modes, truth) < 1e-4
    assert found.details["certificate"]["attained"]


def test_the_search_keeps_within_the_memory():
    frames, masks = measured(light([0.5, 0.3, 0.2]))
    problem = MaskedFourier(masks, frames)
    found = Reconstruction(problem, CodedPlan, Settings(**PLAIN), spare_bytes=100_000).complete()
    assert found.rank <= 2
    assert any("no memory" in reason for reason in found.reasons)


def test_a_search_that_is_stopped_anywhere_goes_on_alike():
    frames, masks = measured(light([0.7, 0.3], 12), 6, photons=1e3)

    def begin(state=None):
        return Reconstruction(MaskedFourier(masks, frames), CodedPlan, Settings(), state=state)

    unbroken, run, rows = [row["residual"] for row in begin().steps()], begin(), []
    while more := [row["residual"] for row in islice(run.steps(), 11)]:
        rows, run = rows + more, begin(run.state())
    assert rows == pytest.approx(unbroken, rel=1e-4)
    assert run.finish().rank == 2
