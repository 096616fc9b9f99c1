"""4D-STEM from a microscopist's numbers, on atoms that the simulator scans on a finer grid."""

import numpy as np
import pytest
import scipy.constants
import scipy.ndimage
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import phaselift_cli
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.electrons import simulation
from phaselift_cli.instruments.ptychography.electrons.aberrations import aberrations
from phaselift_cli.instruments.ptychography.electrons.disc import Disc, find_disc
from phaselift_cli.instruments.ptychography.registration import registered
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen

THREE = {"voltage": "120 kV", "semiangle": "24 mrad", "scan_step": "0.6 Å"}
QUICK = {"calibrate": ["probe", "rotation"], "modes": 1, "threads": 1}


def scanned(faults, **optics):
    setup = simulation.completed(Setup.model_validate(THREE | optics))
    picture = np.random.default_rng(0).random((12, 12))
    recipe = Recipe(photons=50, frames=100, optics=setup, faults=faults)
    return simulation.simulate(Specimen(picture, None, (104, 104)), recipe, [0])


def error_of(outcome, arrays):
    """Of the projected phase, over its own spread. The twin would get 2."""
    lit = scipy.ndimage.binary_erosion(outcome.arrays["lit"], iterations=6)
    found = np.angle(outcome.arrays.get("slices", outcome.image[None])).sum(axis=0)
    true = registered(10 + found + 0j, lit, 10 + arrays["truth_phase"] + 0j).real
    found, true = (scipy.ndimage.gaussian_filter(each, 1)[lit] for each in (found, true))
    return np.std(found - true) / np.std(true)


def test_the_wavelength_is_that_of_relativistic_electrons():
    h, c, m, e = (getattr(scipy.constants, name) for name in ("h", "c", "m_e", "e"))
    momentum = np.sqrt((m * c + 3e5 * e / c) ** 2 - (m * c) ** 2)
    assert Setup.model_validate({"voltage": "300 keV"})["wavelength"] / (
        h / momentum
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("optics", "message"),
    [
        (THREE | {"voltage": 300}, "needs its unit"),
        (THREE | {"semiangle": 24}, "needs its unit"),
        (THREE | {"wavelength": "2 pm"}, "not both"),
        (THREE | {"semiangle": None}, "semiangle, or optics.detector_angle, is missing"),
        (THREE | {"scan_step": None}, "optics.scan_step for a raster"),
        (THREE | {"voltage": None}, "needs optics.voltage"),
        (THREE, "no bright-field disc"),
    ],
)
def test_wrong_numbers_are_refused(optics, message):
    frames = np.random.default_rng(0).poisson(5, (4, 4, 16, 16))
    with pytest.raises(InputError, match=message):
        phaselift_cli.reconstruct(frames, optics=optics)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(22, 42), st.floats(22, 42), st.floats(7, 17), st.floats(0, 1), st.floats(0, 0.3))
def test_the_disc_is_found_through_blur_and_scattered_light(row, column, radius, blur, outside):
    rows, columns = (np.indices((512, 512)) - 3.5) / 8
    cover = (np.hypot(rows - row, columns - column) < radius).reshape(64, 8, 64, 8).mean((1, 3))
    found = find_disc(scipy.ndimage.gaussian_filter(cover, blur) + outside)
    assert found[:2] == pytest.approx((row, column), abs=0.05)
    assert found.radius == pytest.approx(radius, rel=0.007)


def test_aberrations_come_back_from_a_probe():
    wavelength, angle, disc = 0.025, 1.6e-3, Disc(0.3, -0.2, 14)
    rows, columns = disc.offsets((64, 64))
    alpha, phi = angle * np.hypot(rows, columns), np.arctan2(-rows, columns)
    chi = -90 * alpha**2 / 2 + 15 * alpha**2 / 2 * np.cos(2 * (phi - 0.4)) + 2e4 * alpha**4 / 4
    chi += 400 * alpha**3 / 3 * np.cos(phi + 1)
    spectrum = disc.cover((64, 64)) * np.exp(-2j * np.pi * chi / wavelength)
    found = aberrations(np.fft.fftshift(np.fft.ifft2(spectrum))[None], disc, angle)
    true = {"C10": -90, "C12": 15 * np.exp(0.8j), "C21": 400 * np.exp(-1j), "C23": 0, "C30": 2e4}
    assert {name: size * wavelength for name, size in found.items()} == pytest.approx(true, abs=0.1)


def test_three_numbers_solve_a_turned_scan_and_correct_the_sign_of_its_defocus():
    arrays = scanned({"rotation": 140, "mirrored": 1}, defocus="-90 Å")
    frames = np.roll(arrays["intensities"], (4, -3), (2, 3))
    outcome = phaselift_cli.reconstruct(frames, optics=THREE | {"defocus": "90 Å"}, **QUICK)
    found, microscope = outcome.details["calibration"], outcome.details["microscope"]
    assert found["mirrored"] and found["rotation"] == pytest.approx(140, abs=0.5)
    assert microscope["defocus_angstrom"] == pytest.approx(-90, rel=0.1)
    assert microscope["detector_angle_mrad"] == pytest.approx(2, rel=0.01)
    assert "its sign was corrected" in " ".join(outcome.reasons)
    assert error_of(outcome, arrays) < 0.15


@pytest.fixture(scope="module")
def thick():
    arrays = scanned({}, thickness="40 Å", defocus="50 Å")
    brief = QUICK | {"solver.iterations": 20}
    return arrays, phaselift_cli.reconstruct(arrays["intensities"], optics=THREE, **brief)


def test_a_thick_specimen_is_solved_without_its_thickness(thick):
    arrays, outcome = thick
    assert 30 < outcome.details["microscope"]["thickness_angstrom"] < 80
    assert "no optics.thickness is stated" in " ".join(outcome.reasons)
    assert error_of(outcome, arrays) < 0.15


def test_as_one_slice_it_is_doubted_for_its_thickness(thick):
    outcome = phaselift_cli.reconstruct(thick[0]["intensities"], optics=THREE, slices=1, **QUICK)
    assert outcome.verdict != "good" and "thickness shows in the data" in " ".join(outcome.reasons)


def test_the_report_and_the_exports_show_the_slices(thick, tfpr, tmp_path):
    outcome = thick[1]
    outcome.save(result := tmp_path / "r.h5")
    tfpr("evaluate", result, "--report", tmp_path / "r.html", "--export", tmp_path, status=None)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(each in page for each in ("Projected phase", "Depth section", "C12, astigmatism"))
    with tifffile.TiffFile(tmp_path / "r_slices_phase.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), np.angle(outcome.arrays["slices"]))
        spacing = outcome.details["microscope"]["slice_thickness_angstrom"]
        assert 1e4 * tiff.imagej_metadata["spacing"] == pytest.approx(spacing)
    total = tifffile.imread(tmp_path / "r_slices_unwrapped.tif").sum(axis=0)
    apart = (tifffile.imread(tmp_path / "r_unwrapped.tif") - total)[outcome.arrays["lit"]]
    assert np.ptp(apart) < 1e-4
