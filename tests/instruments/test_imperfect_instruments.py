"""Ordinary faults of cameras and beams must not change the image, on default settings."""

from functools import cache
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_erosion, gaussian_filter

from phaselift_cli import reconstruct
from phaselift_cli.engines.screening import camera_offset, dead_pixels, flooded_frames
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import priors, probes
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.instruments.through_focus.phase_prior import one_sided
from phaselift_cli.instruments.through_focus.problem import ThroughFocusProblem
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.noise import likelihood
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.workflows.simulate import checked

NEAR = Setup(wavelength=1e-10, pixel=1e-7, distance=6e-4, propagation="near")
RIGS = {
    "far": ("ptychography", 96, {"photons": 300, "frames": 81}),
    "near": ("ptychography", 96, {"photons": 3000, "frames": 36, "optics": NEAR}),
    "LEDs": ("fourier-ptychography", 72, {"photons": 1000, "frames": 49}),
    "stack": ("through-focus", 32, {"photons": 5000, "frames": 7}),
    "bead": ("pupil", 32, {"photons": 500}),
}


def simulated(rig, contrast=1.0, photons=None, **faults):
    """Patches on a flat background."""
    name, size, options = RIGS[rig]
    field = gaussian_filter(np.random.default_rng(0).normal(size=(2 * size,) * 2), 3)
    patches = np.clip(field / field.std() - 0.3, 0, 1.5) * contrast * (0.1 if rig == "bead" else 1)
    recipe = Recipe(
        problem=name, faults=faults, **options | ({"photons": photons} if photons else {})
    )
    specimen = Specimen(1 - 0.15 * patches, 0.7 * patches, (size, size))
    return name, instrument_named(name).simulate(specimen, checked(recipe), [0])


def begun(name, made, **arrays):
    instrument = instrument_named(name)
    given = {key: 1.0 * each for key, each in made.arrays.items() if key in instrument.entries}
    problem = instrument.problem(Measurement(name, given | arrays, made.setup), Build())
    return Reconstruction(problem, instrument.plan, Settings())


def solved(name, made, **arrays):
    """The outcome; and image and truth, laid on each other where the data see them."""
    outcome, instrument = begun(name, made, **arrays).complete(), instrument_named(name)
    answer = Answer([outcome.image], outcome.arrays, outcome.fitted, None)
    truth = instrument.under(answer, made.arrays["truth"])
    image = instrument.aligned(answer, {"truth": truth}, 1.0)
    return outcome, image[truth != 0], truth[truth != 0]


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@cache
def clean(rig):
    return solved(*simulated(rig))


@pytest.mark.parametrize("rig", RIGS)
def test_clean_frames_are_all_used(rig):
    assert clean(rig)[0].details["left_out"] == {"frames": [], "pixels": 0}


@pytest.mark.parametrize("rig", RIGS)
def test_bad_pixels_and_a_flooded_frame_are_left_out(rig):
    name, made = simulated(rig, cosmic_rays=4, dead_pixels=0.01, gaps=1, flooded=1)
    outcome, image, truth = solved(name, made)
    frames, left_out = made.arrays["intensities"], outcome.details["left_out"]
    assert left_out["frames"] == [np.median(frames, axis=(1, 2)).argmax()]
    assert 0.3 < left_out["pixels"] / np.sum(~frames.any(axis=0)) / (len(frames) - 1) < 1.1
    assert error(image, truth) < 1.5 * error(*clean(rig)[1:])


def test_leaving_values_out_keeps_the_single_precision():
    run = begun(*simulated("stack", cosmic_rays=4))
    for _ in islice(run.steps(), 40):
        assert run.params["image"].dtype == np.complex64
    assert run.params["strays"].size


def test_a_trial_that_diverges_is_undone(monkeypatch):
    def lost(problem, more):
        return problem.params | {"background": np.array([np.nan])}

    monkeypatch.setattr(ThroughFocusProblem, "with_offset", lost)
    outcome, image, truth = solved(*simulated("stack"))
    assert error(image, truth) <= 1.05 * error(*clean("stack")[1:])
    assert "background" not in outcome.details.get("calibration", {})


def test_frames_that_are_left_out_keep_the_numbers_of_the_file():
    arrays = simulated("far", flooded=1)[1].arrays
    frames = arrays["intensities"].copy()
    flooded = np.median(frames, axis=(1, 2)).argmax()
    frames[[0, -1]] = 0
    outcome = reconstruct(frames, positions=arrays["positions"], solver={"iterations": 20})
    assert outcome.details["left_out"]["frames"] == [0, flooded, len(frames) - 1]


@pytest.mark.parametrize("rig", ["far", "LEDs", "bead"])
def test_an_offset_that_nobody_states_is_found(rig):
    outcome, image, truth = solved(*simulated(rig, camera_offset=2))
    level = outcome.details["calibration"]["background"]
    assert level == pytest.approx(2 * RIGS[rig][2]["photons"], rel=0.02)
    assert error(image, truth) < 1.5 * error(*clean(rig)[1:])


def test_a_large_offset_in_the_near_field_is_not_good():
    outcome = begun(*simulated("near", camera_offset=1)).complete()
    assert outcome.verdict != "good" and "is a background" in " ".join(outcome.reasons)
    assert "is a background" not in " ".join(clean("near")[0].reasons)


def test_a_bead_with_depth_gives_no_ring():
    _, made = simulated("bead", axial_blur=5)
    keys = {"problem": "pupil", "optics": made.setup.stated(), "progress": False}
    frames, truth = made.arrays["intensities"], made.arrays["truth"]
    outcome = reconstruct(frames, **keys)
    assert outcome.details["calibration"]["axial_blur"] == pytest.approx(5 * 130e-9, rel=0.15)
    thin = reconstruct(frames, **keys, calibrate=["background", "centre"])
    errors = [error(matched(each.image, truth, "tilt"), truth) for each in (outcome, thin)]
    assert errors[0] < 0.2 < errors[1]
    again = reconstruct(frames, **keys, calibration=outcome, calibrate="none")
    assert again.residual < 1.1 * outcome.residual
    assert "axial_blur" not in clean("bead")[0].details["calibration"]


@pytest.mark.parametrize("vignetting", [0.05, 0.1])
def test_half_lit_frames_are_left_out(vignetting):
    name, made = simulated("LEDs", vignetting=vignetting)
    outcome, image, truth = solved(name, made)
    radii = np.hypot(*made.arrays["angles"].T) / made.setup.na
    assert outcome.details["left_out"]["frames"] == np.flatnonzero(abs(radii - 1) < 0.1).tolist()
    assert error(image, truth) < 0.1


def test_a_cell_that_acts_as_a_lens_keeps_the_frames_at_the_rim():
    cell = np.exp(-((np.hypot(*(np.indices((96, 96)) - 48)) / 19) ** 4))
    name, recipe = "fourier-ptychography", {"photons": 1000, "frames": 49}
    specimen = Specimen(1 - 0.15 * cell, 1.5 * cell, (96, 96))
    made = instrument_named(name).simulate(specimen, checked(Recipe(problem=name, **recipe)), [0])
    assert solved(name, made)[0].details["left_out"]["frames"] == []


def test_a_few_counts_leave_the_phase_its_size():
    """Under the amplitude loss it has 0.8 of it."""
    outcome, image, truth = solved(*simulated("far", photons=5))
    inner = binary_erosion(lit := outcome.arrays["lit"], iterations=8)[lit]
    image, truth = image[inner], truth[inner]
    found, true = (np.angle(each / each.mean()) for each in (image, truth))
    assert found @ true / (true @ true) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_smooth_specimen_keeps_the_stated_scale_and_a_steady_beam(seed):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 6)
    specimen = Specimen(np.ones((96, 96)), 0.3 * field / field.std(), (96, 96))
    recipe = checked(Recipe(problem="ptychography", photons=3000, frames=81))
    made = instrument_named("ptychography").simulate(specimen, recipe, [seed])
    outcome, image, truth = solved("ptychography", made)
    assert outcome.details["calibration"]["scale"] == pytest.approx(1, abs=0.01)
    assert "beam_tilt" not in outcome.details["calibration"] and error(image, truth) < 0.015


def test_pixels_that_count_nothing_have_a_say_in_the_likelihood():
    rng = np.random.default_rng(0)
    pattern = np.abs(np.fft.fft2(np.outer(*[np.hanning(16) ** 4] * 2), (32, 32))) ** 2
    counts = rng.poisson(1e4 * pattern / pattern.max(), (3, 32, 32)).astype(float)
    problem = MaskedFourier(np.ones((3, 16, 16)), counts)
    assert np.median(counts) == 0
    assert likelihood(problem, "poisson").shift * problem.data_scale == pytest.approx(0.05, 0.01)


@given(seed=st.integers(0, 99), photons=st.sampled_from([10, 30]))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_the_dark_beside_a_sharp_disc_is_data_and_a_gap_in_it_is_not(seed, photons):
    radii = np.hypot(*(np.indices((32, 32)) - 15.8)) / 6.4
    lit = np.random.default_rng(seed).poisson(photons * np.exp(-2 * radii**12), (81, 32, 32)) > 0
    assert not dead_pixels(lit.sum(axis=0), used := np.full((32, 32), 81)).any()
    lit[:, 14] = False
    assert dead_pixels(lit.sum(axis=0), used)[14, 12:20].all()
    assert dead_pixels(np.pad(used[:12, :12], 10), used).sum() == 32**2 - 12**2


def test_a_beam_that_swings_over_a_faint_specimen_is_followed_at_few_counts():
    """Else the image takes its tilts for a slow phase, and is off by 0.2."""
    outcome, image, truth = solved(*simulated("far", 0.2, photons=15, beam_tilt=0.25))
    assert outcome.details["calibration"]["beam_tilt"] == pytest.approx(0.25, rel=0.3)
    assert error(image, truth) < 0.1


def test_a_varying_beam_is_followed_and_a_steady_one_is_not():
    outcome, image, truth = solved(*simulated("far", beam_tilt=0.3, beam_defocus=0.1))
    assert error(image, truth) < 0.05
    assert outcome.details["calibration"]["beam_tilt"] == pytest.approx(0.3, rel=0.25)
    assert "beam_tilt" not in clean("far")[0].details["calibration"]


def test_a_beam_that_flickers_wildly_gives_the_image():
    assert error(*solved(*simulated("far", gains=0.8))[1:]) < 1.5 * error(*clean("far")[1:])


def test_a_poor_guess_of_the_probe_gives_way():
    name, made = simulated("far")
    in_focus = np.fft.fftshift(np.fft.ifft2(abs(np.fft.fft2(made.arrays["truth_probe"]))))
    assert error(*solved(name, made, probe=in_focus)[1:]) < 1.2 * error(*clean("far")[1:])


def test_the_gauge_of_a_scan_changes_no_frame_and_centres_the_probe():
    name, made = simulated("far")
    scan, rng = (
        instrument_named(name).problem(
            Measurement(name, {n: 1.0 * made.arrays[n] for n in ("intensities", "positions")}),
            Build(),
        ),
        np.random.default_rng(0),
    )
    y, x = np.indices(scan.probe.shape[1:]) - 16.0
    probe = np.exp(-((y - 5) ** 2 + x**2) / 8).astype("F")[None]
    rows = np.indices(scan.image_shape)[0]
    image = np.exp(2e-4j * (rows - 40) ** 2 + 0.003 * rows + 0.05j * rng.normal(size=rows.shape))
    moved = {"image": image.astype("F"), "probe": probe, "gains": rng.lognormal(0, 0.5, 81)}
    scan = scan.at(scan.params | moved | {"beam_tilts": rng.normal(0, 0.2, (81, 2))})
    fixed = with_fixed_gauge(scan)
    assert np.abs(probes.centre_of(fixed.probe) - 16).max() < 0.6
    assert error(fixed.predict(), scan.predict()) < 0.02
    assert np.abs(np.abs(fixed.image[fixed.lit]) / np.abs(fixed.image).mean() - 1).mean() < 0.02


@pytest.mark.parametrize("name", ["scale", "support", "stray light", "one-sided"])
def test_a_prior_has_its_gradient(name):
    rng = np.random.default_rng(1)
    places, field = rng.normal(size=(9, 2)), np.exp(0.3j * rng.normal(size=(1, 8, 8)))
    prior, at = {
        "scale": (
            priors.with_scale(priors.gaussian(places, 2), places, 0.1, 3),
            places * [1.3, 0.8],
        ),
        "support": (priors.support(field, 3), field),
        "stray light": (priors.stray_light(3), rng.random((4, 4))),
        "one-sided": (one_sided(field[0], np.angle(field[0]), np.s_[1:, 1:], -1, 3), field[0]),
    }[name]
    change = 1e-6 * rng.normal(size=at.shape) * (1 + 1j if np.iscomplexobj(at) else 1)
    (more, _), (less, _), (value, gradient) = (prior(at + n * change) for n in (1, -1, 0))
    assert value > 0 and (more - less) / 4 == pytest.approx(np.vdot(gradient, change).real, 1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), level=st.floats(0.01, 1000), count=st.integers(3, 40))
def test_honest_speckle_with_bragg_peaks_shows_no_fault(seed, level, count):
    rng = np.random.default_rng(seed)
    light = level * rng.exponential(size=(count, 36, 36)) * rng.uniform(0.2, 5, (count, 1, 1))
    light[:, 9, 20] *= 1000
    frames, used = rng.poisson(light).astype(float), np.ones(light.shape, bool)
    assert not dead_pixels(np.count_nonzero(frames, axis=0), used.sum(axis=0)).any()
    assert not len(flooded_frames(frames.mean(axis=(1, 2)), lambda at: frames[at].ravel()))
    assert not camera_offset(frames, used)
