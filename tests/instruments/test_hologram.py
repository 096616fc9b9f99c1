"""One hologram, made here by a plain propagator and cut from a wider field."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli import reconstruct
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.hologram.priors import metric_of
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.problems.operator_problem import scaled_to
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

FOCUS = instrument_named("through-focus")
INSIDE = np.s_[28:68, 28:68]
DISCS = ((38, 40, 3), (55, 58, 4), (60, 36, 2.5), (40, 70, 3))
OPTICS = {"wavelength": "500 nm", "pixel": "1 um", "defocus": "60 um"}


def specimen(exponent):
    y, x = np.ogrid[:96, :96]
    return np.exp(exponent * sum(np.clip(r - np.hypot(y - a, x - b), 0, 1) for a, b, r in DISCS))


def hologram(field):
    squares = np.add.outer(*[np.fft.fftfreq(96) ** 2] * 2)
    wave = np.fft.ifft2(np.fft.fft2(field) * np.exp(2j * np.pi * 60 * np.sqrt(4 - squares)))
    return np.random.default_rng(0).poisson(1e4 * np.abs(wave[INSIDE]) ** 2)


def solved(field, optics=OPTICS, **keys):
    found, truth = (
        reconstruct(hologram(field), optics=optics, progress=False, **keys),
        field[INSIDE],
    )
    error = np.linalg.norm(scaled_to(found.image, truth) - truth)
    return found, error / np.linalg.norm(truth - truth.mean())


def test_absorbing_discs_lose_their_twin_and_the_distance_is_refined():
    found, error = solved(specimen(-1), OPTICS | {"defocus": "66 um"})
    assert error < 0.15 and found.verdict == "good"
    assert found.details["calibration"]["defocus"] == pytest.approx([60e-6], rel=0.015)


def test_one_material_is_seen_under_an_uneven_cone_beam():
    y, x = np.ogrid[-40:56, -50:46]
    # The same λz / pixel², at a magnification of 20
    optics = {"wavelength": "0.1 nm", "detector_pixel": "2 um"}
    optics |= {"distance": "60 mm", "focus_distance": f"{60 / 19} mm"}
    field = specimen(-0.05 - 0.6j) * np.exp(-(y**2 + x**2) / 6000)
    found, error = solved(field, optics, problem="through-focus")
    assert error < 0.3 and found.pixel_size == pytest.approx(1e-7)


def test_a_wide_cell_keeps_its_height_and_its_slow_phase_is_doubted():
    y, x = np.ogrid[-48:48, -48:48]
    field = np.exp(2j * np.maximum(1 - (y**2 + x**2) / 15**2, 0) ** 2)
    found, error = solved(field)
    apart = np.abs(found.image - scaled_to(field[INSIDE], found.image))
    assert error < 0.4 and "slow phase" in " ".join(found.reasons)
    assert np.mean(apart < 2 * found.arrays["uncertainty"]) > 0.7


def test_a_bead_that_turns_the_phase_by_nearly_pi_is_not_taken_for_opaque():
    y, x = np.ogrid[-46:50, -49:47]
    bead = np.clip(3.5 - np.hypot(y, x), 0, 1)
    assert solved(1 - (1.6 + 0.2j) * bead)[1] < 0.15
    found, error = solved(1 - (1.6 - 0.2j) * bead)  # its first fit has the phase's other sense
    assert error < 0.15 or found.verdict != "good"


def test_a_run_goes_on_from_a_stored_state_bit_for_bit():
    frame = 1.0 * hologram(specimen(-1) * np.linspace(0.6, 1.4, 96))[None, :20, :20]
    measurement = Measurement("through-focus", {"intensities": frame}, Setup(**OPTICS))

    def solver(state=None):
        plan = FOCUS.plan_for(measurement.setup)
        return Reconstruction(FOCUS.problem(measurement, Build()), plan, Settings(), state=state)

    pieces, part = [], solver()
    while rows := [row["residual"] for row in islice(part.steps(), 47)]:
        pieces, part = pieces + rows, solver(part.state())
    assert pieces == [row["residual"] for row in solver().steps()]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1, 10]), st.booleans())
def test_the_priors_gradient_is_that_of_finite_differences(seed, stretch, has_support):
    rng, frame = np.random.default_rng(seed), hologram(specimen(-1))[None, :12, :12]
    measurement = Measurement("through-focus", {"intensities": 1.0 * frame}, Setup(**OPTICS))
    build = Build("double", support=rng.random((12, 12)) < 0.5 if has_support else None)
    problem = FOCUS.problem(measurement, build)
    image, change = rng.normal(size=(2, *problem.image_shape, 2)).view(complex)[..., 0]
    problem = problem.with_image(image := np.exp(0.2 * image + 0.2j * np.abs(image) ** 2))
    prior = problem.at(problem.with_priors(0.3, stretch)).prior("image")
    slope = (prior(image + 1e-7 * change)[0] - prior(image - 1e-7 * change)[0]) / 2e-7
    assert 2 * np.vdot(prior(image)[1], change).real == pytest.approx(slope, rel=1e-4)


def test_the_metric_stretches_what_the_material_lacks():
    steps = np.random.default_rng(0).normal(size=(9, 9)) * (0.6 - 0.8j)
    lengths = np.linalg.norm(metric_of(steps, 1, 20) @ [[0.6, 0.8], [-0.8, 0.6]], axis=0)
    assert lengths == pytest.approx([1, 20])


@pytest.mark.parametrize(
    ("optics", "word"),
    [({"defocus": 0}, "in focus"), ({"distance": "1 mm"}, "excludes optics.defocus")],
)
def test_optics_that_give_no_hologram_are_refused(optics, word):
    with pytest.raises(InputError, match=word):
        solved(specimen(-1), OPTICS | optics)
