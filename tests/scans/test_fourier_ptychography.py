"""Fourier ptychography against its formula, and against a scene that goes on beyond the frames."""

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.fourier_ptychography.bright_field import BrightField
from phaselift_cli.instruments.fourier_ptychography.microscope import Microscope, is_periodic
from phaselift_cli.instruments.fourier_ptychography.simulation import stated_angles
from phaselift_cli.instruments.fourier_ptychography.summary import beyond_reach
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.store.results import read_result

INSTRUMENT = instrument_named("fourier-ptychography")
SETUP = INSTRUMENT.example
PER_METRE = np.pi * 0.1**2 / 532e-9  # the phase of defocus at the rim


def specimen(shape, edges="reflect"):
    first, second = (
        gaussian_filter(a, 1.5, mode=edges)
        for a in np.random.default_rng(0).normal(size=(2, *shape))
    )
    return Specimen(1 + 0.15 * first / first.std(), 0.4 * second / second.std(), shape)


def simulated(side=96, **faults):
    recipe = Recipe(optics=SETUP, faults=faults, photons=1e4, frames=49)
    return INSTRUMENT.simulate(specimen((side, side)), recipe, [0]).arrays


def by_formula(shape, defocus):
    """|ifft2(pupil · window)|², with the window centred at +angle / wavelength."""
    per_sine = np.array(shape) * 1.6e-6 / 532e-9
    steps = np.rint(stated_angles(49, 0.1) * per_sine).astype(int)
    truth = specimen(tuple(2 * n for n in shape), "wrap").image
    waves = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in shape]
    down, across = waves[0][:, None] / per_sine[0], waves[1] / per_sine[1]
    axial = np.sqrt(1 - down**2 - across**2) - 1
    pupil = (np.hypot(down, across) <= 0.1) * np.exp(2j * np.pi * defocus / 532e-9 * axial)
    windows = [np.fft.fft2(truth)[np.ix_(waves[0] + r, waves[1] + c)] for r, c in steps]
    frames = np.abs(np.fft.ifft2(pupil * np.array(windows))) ** 2
    return {"intensities": frames, "angles": steps / per_sine}, truth, np.fft.fftshift(pupil)


def solve(tfpr, folder, arrays):
    np.savez(folder / "a.npz", **{name: arrays[name] for name in ("intensities", "angles")})
    keys = ("wavelength=532nm", "pixel=1.6um", "na=0.1")
    tfpr(
        "reconstruct", folder / "a.npz", "-o", folder / "r.h5", *(f"--set=optics.{k}" for k in keys)
    )
    return read_result(folder / "r.h5")


def error(result, truth):
    truth = INSTRUMENT.under(answer := Answer([result.image], {}, {}, None), truth)
    aligned = INSTRUMENT.aligned(answer, {"truth": truth}, 1.0)
    return np.linalg.norm(aligned - truth) / np.linalg.norm(truth)


def test_the_formula_gives_back_its_image_pupil_and_defocus(tfpr, tmp_path):
    arrays, truth, pupil = by_formula((27, 32), 40e-6)
    result = solve(tfpr, tmp_path, arrays)
    assert result.summary["amplitude_residual"] < 1e-3 and error(result, truth) < 0.02
    assert result.summary["details"]["calibration"]["defocus"] == pytest.approx(40e-6, rel=0.01)
    assert result.summary["pixel_size"] == pytest.approx(1.6e-6 * 27 / len(result.image))
    found = result.arrays["probe"][0]
    assert abs(np.vdot(found, pupil)) > 0.99 * np.linalg.norm(found) * np.linalg.norm(pupil)
    assert np.linalg.norm(result.arrays["probe"]) == pytest.approx(np.linalg.norm(pupil), rel=0.02)


def test_a_misaligned_microscope_calibrates_itself(tfpr, tmp_path):
    arrays = simulated(
        96,
        defocus=5,
        aberrations=0.5,
        gains=0.15,
        rotation=12,
        mirrored=1,
        offset=0.2,
        angles=0.03,
    )
    result = solve(tfpr, tmp_path, arrays)
    found = result.summary["details"]["calibration"]
    assert error(result, arrays["truth"]) < 0.06
    assert found["mirrored"] and found["rotation"] == pytest.approx(12, abs=0.5)
    assert found["defocus"] == pytest.approx(5 / PER_METRE, rel=0.05)
    assert np.std(result.arrays["angles"] - arrays["truth_angles"]) < 0.015 * 0.042
    assert "scan_mirrored: true, scan_rotation: 1" in " ".join(result.summary["reasons"])


def test_the_bright_frames_show_a_large_defocus_and_leave_right_angles_alone():
    arrays = simulated(128, defocus=-12)
    frames, angles = arrays["intensities"].astype(float), arrays["angles"]
    bright = BrightField(Microscope(SETUP, frames.shape[1:], 0.2), frames, None)
    found, defocus = bright.search(angles, True)
    assert np.array_equal(found, angles) and defocus * PER_METRE == pytest.approx(-12, abs=0.6)
    assert not is_periodic(frames) and is_periodic(by_formula((32, 32), 0)[0]["intensities"])


@pytest.mark.parametrize("name", ["image", "probe", "positions"])
def test_a_preconditioner_takes_the_gradient_back(name):
    measurement = Measurement(INSTRUMENT.name, by_formula((16, 16), 0)[0], SETUP)
    problem, rng = INSTRUMENT.problem(measurement, Build("double")), np.random.default_rng(0)
    problem = problem.with_image(problem.first_image())
    is_image = name == "image"
    each = (
        problem.image_preconditioner(1e-6) if is_image else problem.preconditioner(name, ["pupil"])
    )
    origin = each.origin

    def random(like):
        return rng.normal(size=(*like.shape[:-1], like.shape[-1] * like.itemsize // 8)).view(
            like.dtype
        )

    point, step = 0.01 * random(origin), 1e-6 * random(origin)
    change = (each.forward(point + step)[0] - each.forward(point - step)[0]) / 2
    gradient = random(change)
    back = each.forward(point)[1](gradient)
    assert np.vdot(back, step).real == pytest.approx(np.vdot(gradient, change).real, rel=1e-5)


def test_a_ptylab_file_gives_the_angles_and_the_optics(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(ptychogram=np.ones((3, 16, 16)), encoder=[[0, 0], [0.03, 0], [0, -0.03]])
        file.update(wavelength=5e-7, dxd=6e-6, magnification=4, zled=0.04, NA=0.1)
    found = load_measurement(tmp_path / "a.hdf5")
    assert found.problem == INSTRUMENT.name and found.setup.pixel == pytest.approx(1.5e-6)
    assert np.allclose(found.arrays["angles"], [[0, 0], [0.6, 0], [0, -0.6]])


@pytest.mark.parametrize(
    ("keys", "scale", "cause"),
    [
        ({"pixel": 6.5e-6}, 1, "pixels are too coarse.*2.66 um.*magnification"),
        ({"pixel": 1e-8}, 1, "smaller than a few spots"),
        ({"na": 1.4}, 1, "optics.index"),
        ({}, 1e-3, "less than a pixel of the spectrum"),
    ],
)
def test_impossible_optics_are_named(keys, scale, cause):
    arrays = {"intensities": np.ones((9, 16, 16)), "angles": scale * stated_angles(9, 0.1)}
    with pytest.raises(InputError, match=cause):
        INSTRUMENT.problem(
            Measurement(INSTRUMENT.name, arrays, SETUP.model_copy(update=keys)), Build()
        )


def test_a_defocus_too_large_for_the_frames_is_doubted():
    problem = INSTRUMENT.problem(Measurement(INSTRUMENT.name, simulated(), SETUP), Build())
    for phase, verdict in ((4, "good"), (18, "uncertain")):
        p = {"probe": problem.ideal_pupil(phase / PER_METRE), "image": problem.first_image()}
        assert problem.at(problem.params | p).findings()[0].verdict == verdict


def test_too_little_overlap_is_named():
    for scale, notes in ((1, 0), (4.4, 1)):
        arrays = {"intensities": np.ones((9, 32, 32)), "angles": scale * stated_angles(9, 0.1)}
        problem = INSTRUMENT.problem(Measurement(INSTRUMENT.name, arrays, SETUP), Build())
        assert sum("too little overlap" in note for note in problem.notes) == notes


def test_a_spectrum_that_is_strong_at_the_leds_reach_is_doubted():
    radius = np.hypot(*(np.indices((64, 64)) - 32))
    seen = radius < 28
    assert beyond_reach(seen / (1 + radius) ** 2, seen)[0][:2] == ("good", "")
    flat = 1.0 * seen
    (finding,) = beyond_reach(flat, seen)
    assert finding.verdict == "poor"
    assert finding.error == pytest.approx((1 - seen.mean()) ** 0.5)
