"""`good` means that the specimen is seen, and advice works when it is followed."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from phaselift_cli import reconstruct
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.advice import _snake_order
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.report.units import accuracy
from phaselift_cli.trust import assessment
from phaselift_cli.trust.contrast import contrast_of, slow_excess
from phaselift_cli.trust.halves import ring_correlation
from phaselift_cli.trust.uncertainty import phase_share
from phaselift_cli.workflows.simulate import checked


def texture(rng, side, width):
    drawn = ndimage.gaussian_filter(rng.normal(size=(side, side)), width, mode="wrap")
    return (drawn - drawn.min()) / np.ptp(drawn)


def simulated(problem, side, radians=1.5, width=4, **options):
    rng = np.random.default_rng(1)
    shade, phase = (radians * texture(rng, 2 * side, width) for _ in range(2))
    specimen = Specimen(1 - shade / 5, phase, (side, side))
    made = instrument_named(problem).simulate(
        specimen, checked(Recipe(problem=problem, **options)), [1]
    )
    lists = {key: made.arrays[key] for key in made.arrays.keys() & {"positions", "angles"}}
    return made.arrays["intensities"], {"problem": problem, **lists}, made.setup.stated()


def said(outcome):
    return " ".join(outcome.reasons)


@pytest.mark.parametrize(
    "problem, side, options, wrong, key, true",
    [
        ("pupil", 48, {"optics": Setup(index=1.5, na=0.9)}, {"index": 1}, "index", 1.5),
        ("pupil", 48, {"width": 20}, {"na": 0.55}, "na", 0.7),
        ("fourier-ptychography", 96, {"frames": 25}, {"na": 0.13}, "na", 0.1),
        (
            "through-focus",
            32,
            {"optics": Setup(na=0.4, defocus_step=5e-6), "faults": {"condenser_na": 0.25}},
            {},
            "condenser_na",
            0.25,
        ),
    ],
)
def test_an_advised_key_cures_the_run(problem, side, options, wrong, key, true):
    frames, arrays, optics = simulated(problem, side, photons=3000, **options)
    before = reconstruct(frames, **arrays, optics=optics | wrong)
    assert before.verdict != "good" and "scan_scale" not in said(before)
    value = float(re.search(rf"`optics\.{key}: ([\d.]+)`", said(before))[1])
    assert value == pytest.approx(true, rel=0.15)
    after = reconstruct(frames, **arrays, optics=optics | {key: value})
    assert after.amplitude_residual < 0.8 * before.amplitude_residual
    assert "`optics." not in said(after)


def test_amplitudes_are_named_and_their_key_cures_the_run():
    frames, arrays, optics = simulated("pupil", 48, width=20, photons=1000)
    before = reconstruct(np.sqrt(frames), **arrays, optics=optics)
    assert before.verdict != "good" and "`data.values: amplitudes`" in said(before)
    after = reconstruct(np.sqrt(frames), **arrays, optics=optics, data={"values": "amplitudes"})
    assert after.verdict == "good"


def test_a_snake_that_is_listed_as_a_raster_is_named_and_no_scale_is_offered():
    frames, arrays, _ = simulated("ptychography", 96, frames=64, photons=300)
    order = _snake_order(arrays["positions"])
    before = reconstruct(frames[order], **arrays)
    assert before.verdict != "good" and "reversing every second row" in said(before)
    assert "scan_scale" not in said(before) and before.details["resolution"] > 2
    assert reconstruct(frames[order], positions=arrays["positions"][order]).verdict == "good"


@given(st.integers(3, 9), st.integers(3, 9), st.floats(0, 6.3))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_the_rows_of_a_turned_raster_or_snake_are_found(rows, columns, angle):
    grid = np.moveaxis(np.indices((rows, columns)), 0, -1)
    snake = np.array([row[:: (-1) ** at] for at, row in enumerate(grid)])
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    raster, snake = (each.reshape(-1, 2) @ turn for each in (grid, snake))
    np.testing.assert_allclose(raster[_snake_order(raster)], snake)
    np.testing.assert_allclose(snake[_snake_order(snake)], raster)


def test_planes_out_of_order_get_the_likely_causes_and_no_key():
    frames, arrays, optics = simulated("pupil", 32, width=12, photons=100)
    outcome = reconstruct(frames[[5, 7, 9, 10, 8, 6, 4, 2, 0, 1, 3]], **arrays, optics=optics)
    assert outcome.verdict != "good" and "order" in said(outcome)
    assert "settles" not in said(outcome) and "data.valid" not in said(outcome)


def test_a_specimen_that_is_lost_in_the_noise_is_not_good():
    frames, arrays, optics = simulated("through-focus", 48, radians=0.03, photons=300)
    outcome = reconstruct(frames, **arrays, optics=optics)
    assert outcome.details["estimated_error"] < 0.06 and outcome.details["contrast_error"] > 0.5
    assert outcome.verdict != "good" and "blank" in said(outcome)


@pytest.mark.parametrize("pixel", ["0.5 nm", "0.5 mm"])
def test_a_pixel_in_the_wrong_unit_is_refused_by_name(pixel):
    optics = {"wavelength": "532 nm", "pixel": pixel, "defocus_step": "1 um"}
    with pytest.raises(InputError, match=r"optics\.pixel.*units"):
        reconstruct(np.random.default_rng(0).random((3, 32, 32)), optics=optics)


def test_the_resolution_from_two_halves_follows_the_light(monkeypatch):
    monkeypatch.setattr(assessment, "FULL_STEPS", 2)
    periods = []
    for photons in (5, 300):
        frames, arrays, _ = simulated("ptychography", 96, width=2, frames=64, photons=photons)
        details = reconstruct(frames, **arrays, uncertainty="full", modes=1).details
        assert details["ring_correlation"][3] > 0.7
        periods.append(details["resolution"])
    assert periods[0] > 1.2 * periods[1] > 2.4


@given(st.integers(0, 99))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_the_phase_has_half_of_white_noise_and_all_of_a_turn(seed):
    real, imaginary, phase, turn = np.random.default_rng(seed).normal(size=(4, 64, 64))
    image, lit = np.exp(1j * phase), turn > 0
    assert phase_share(image, [real + 1j * imaginary], None) == pytest.approx(0.5, abs=0.05)
    assert phase_share(image, [image * np.expm1(0.01j * turn)], None) > 0.999
    assert phase_share(image, [image * np.where(lit, real, 1j)], lit) < 1e-9


def test_halves_that_share_a_band_correlate_up_to_its_edge():
    rng, radii = np.random.default_rng(0), np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    shared = np.fft.ifft2(np.fft.fft2(rng.normal(size=radii.shape)) * (radii < 1 / 5))
    first, second = (20 + shared + 0.3 * rng.normal(size=radii.shape) for _ in range(2))
    found = ring_correlation(first, second, np.ones(radii.shape, bool))
    assert found["resolution"] == pytest.approx(5, rel=0.08)
    assert found["ring_correlation"][5] == pytest.approx(1 / 1.09, abs=0.04)


def test_the_contrast_and_a_slow_phase_of_known_size():
    rows, columns = np.indices((60, 80))
    wave = 0.1 * np.cos(2 * np.pi * rows / 6)
    assert contrast_of(1 + wave, None) == pytest.approx(0.1 / 2**0.5, rel=0.01)
    tilted = (1 + wave) * np.exp(0.3j * columns)
    assert contrast_of(tilted, None, ("tilt",)) == pytest.approx(0.1 / 2**0.5, rel=0.01)
    bowl = 0.05 * np.linspace(-1, 1, 80) ** 2 + 0 * rows
    assert slow_excess(1 + 1j * bowl, None) == pytest.approx(bowl.std(), rel=0.01)
    assert slow_excess(1 + wave, None) == 0


def test_the_error_and_the_resolution_are_told_in_the_users_units():
    details = {"estimated_error": 0.02345, "contrast_error": 1.234, "resolution": 2.56}
    assert accuracy(details, 0.5e-6) == {
        "estimated error": "2.3 %, or 120 % of the contrast",
        "resolution": "1.3 µm",
    }
