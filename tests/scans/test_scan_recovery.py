"""Whole reconstructions of small scans, which the simulator makes on a finer grid."""

import numpy as np
import pytest
import scipy.ndimage

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import probes, strain
from phaselift_cli.instruments.ptychography.charts import SlowPhaseChart
from phaselift_cli.instruments.ptychography.geometry import Geometry, geometry_between, reframed
from phaselift_cli.instruments.ptychography.patch import Patch, Trial
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.instruments.ptychography.registration import registered
from phaselift_cli.instruments.ptychography.shadows import shadow_motion
from phaselift_cli.instruments.ptychography.survey import Survey
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.frames import camera
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

SCANNER = instrument_named("ptychography")
FAR = Setup(wavelength=1e-10, pixel=1e-7)
NEAR = Setup(wavelength=1e-10, pixel=1e-7, distance=6e-4, propagation="near")


def texture(seed, side=192):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 3)
    return field / field.std()


def scan(setup=FAR, frames=169, photons=300, **faults):
    specimen = Specimen(0.8 + 0.08 * texture(0), 0.6 * texture(1), (96, 96))
    recipe = Recipe(photons=photons, frames=frames, optics=setup, faults=faults)
    return dict(SCANNER.simulate(specimen, recipe, [0]).arrays)


def problem_of(arrays, setup=FAR):
    given = {name: each for name, each in arrays.items() if name in SCANNER.entries}
    given["intensities"] = given["intensities"].astype(float)
    return SCANNER.problem(Measurement("ptychography", given, setup), Build())


def solved(arrays, setup=FAR, **settings):
    return Reconstruction(problem_of(arrays, setup), Settings(**settings)).complete()


def error_of(outcome, arrays):
    lit = outcome.arrays["lit"]
    truth = registered(outcome.image, lit, arrays["truth"]) * lit
    apart = matched(outcome.image * lit, truth, "tilt") - truth
    return np.linalg.norm(apart) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def faulty():
    arrays = scan(positions=1, second_mode=0.2)
    return arrays, solved(arrays)


def test_two_unknown_modes_and_wrong_positions_are_found(faulty):
    arrays, outcome = faulty
    apart = outcome.arrays["positions"] - arrays["truth_positions"]
    assert error_of(outcome, arrays) < 0.05 and outcome.verdict == "good"
    assert np.sqrt(np.var(apart, axis=0).sum()) < 0.15
    calibration = outcome.details["calibration"]
    assert calibration["mode_shares"] == pytest.approx([0.8, 0.2], abs=0.03)
    true_defocus = probes.spread_of(arrays["truth_probe"]) * FAR.pixel**2 / FAR.wavelength
    assert calibration["defocus"] == pytest.approx(true_defocus, rel=0.05) and true_defocus > 0
    assert "optics: {defocus" in " ".join(outcome.reasons)


def test_sharp_edges_and_blank_areas_do_not_bend_the_scan():
    edges = 1.0 * (scipy.ndimage.gaussian_filter(texture(4), 4) > 0)
    specimen = Specimen(0.8 + 0.02 * texture(0) - 0.3 * edges, 1.5 * edges, (96, 96))
    recipe = Recipe(photons=300, frames=169, optics=FAR, faults={"positions": 0.7})
    arrays = SCANNER.simulate(specimen, recipe, [0]).arrays
    true, found = arrays["truth_positions"], solved(arrays).arrays["positions"]
    linear = np.column_stack([true, np.ones(len(true))])
    bent = found - linear @ np.linalg.lstsq(linear, found)[0]
    assert np.sqrt(np.var(bent, axis=0).sum()) < 0.03


def test_the_rim_has_the_light_that_detail_beyond_the_grid_sends_to_the_detector():
    beam = np.hypot(*probes.frequencies((32, 32))) < 0.15
    probe = probes.defocused(1.0 * beam, 20)
    rim = probes.rim_of(probe, np.full(beam.shape, 30))
    assert not probes.rim_of(probe, np.full(beam.shape, 0.05)).any()
    beyond = np.abs(probes.frequencies((64, 64))).max(axis=0) > 0.25  # on a grid twice as fine
    rows, columns = np.nonzero(np.fft.fftshift(beam))
    fine = sum(
        np.roll(beyond, (r - 16, c - 16), (0, 1)) for r, c in zip(rows, columns, strict=True)
    )
    stray = np.fft.ifftshift(np.fft.fftshift(fine)[16:48, 16:48])
    assert stray[rim].sum() > 0.9 * stray.sum() and stray[rim].all()


def test_a_large_chart_is_the_same_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    anchor, gradient = (rng.normal(size=(2, 500, 450, 2)) @ [1, 1j]).astype(np.complex64)
    charts = [SlowPhaseChart(anchor, np.ones(anchor.shape), 20, threads) for threads in (1, 3)]
    point = np.resize(gradient, charts[0].coordinates(anchor).size)
    np.testing.assert_array_equal(*(each.pull(gradient, each.value(point)) for each in charts))
    np.testing.assert_array_equal(charts[1].value(0 * point), anchor)


def test_the_result_gives_the_frames_by_the_documented_formula(faulty):
    arrays, outcome = faulty
    window = np.indices((32, 32))
    for at in (40, 84, 125):
        places = window + outcome.arrays["positions"][at][:, None, None]
        seen = scipy.ndimage.map_coordinates(outcome.image, places, order=5)
        model = np.sum(np.abs(np.fft.fft2(outcome.arrays["probe"] * seen)) ** 2, axis=0)
        roots = np.sqrt(arrays["intensities"][at])
        assert np.linalg.norm(np.sqrt(model) - roots) < 0.06 * np.linalg.norm(roots)


def test_another_specimen_takes_over_the_probe_and_the_geometry(faulty):
    problem = problem_of(arrays := scan(frames=150, second_mode=0.2))
    fitted = faulty[1].fitted
    problem.reuse(fitted)
    assert len(problem.probe) == 2
    assert problem.geometry.is_near(geometry_between(fitted["given"], fitted["positions"]), 1e-9)
    outcome = Reconstruction(problem, Settings(calibrate=("positions",))).complete()
    assert outcome.amplitude_residual < 1.3 * faulty[1].amplitude_residual
    assert error_of(outcome, arrays) < 0.08


def test_a_turned_mirrored_and_stretched_scan_is_found_and_its_keys_named():
    arrays = scan(rotation=25, scale=1.06, mirrored=1, gains=0.1)
    outcome = solved(arrays)
    found = outcome.details["calibration"]
    assert found["mirrored"] and found["modes"] == 1 and error_of(outcome, arrays) < 0.05
    assert found["rotation"] == pytest.approx(25, abs=0.5)
    assert found["scale"] == pytest.approx(1.06, abs=0.01)
    assert np.std(found["gains"]) == pytest.approx(0.1, abs=0.03)
    assert "scan_mirrored: true, scan_rotation: 2" in " ".join(outcome.reasons)


@pytest.mark.parametrize("true_scale", [1.0, 1.1])
def test_a_scan_returns_to_its_stated_scale_only_if_that_fits(true_scale):
    arrays = scan(scale=true_scale, known_probe=1)
    problem, so_far = problem_of(arrays), Geometry(1.1)
    patch = Patch(problem.optics, so_far.applied(problem.given), problem.read)
    survey = Survey(problem.optics, patch, False, True, True)
    found = survey.returned(Trial(Geometry(), problem.probe), so_far)
    assert so_far.scale * found.geometry.scale == pytest.approx(true_scale)


def test_image_and_probe_follow_a_scan_that_grows(faulty):
    problem = problem_of(arrays := faulty[0])
    problem.adopt(faulty[1].fitted)
    optics, image = problem.optics, faulty[1].image / problem.tensor_scale**0.5
    before, frames = problem.values["positions"], optics.predicted(image.astype("F"))
    grown = strain.strained(problem, image.astype("F"), 0.05 * np.eye(2))
    assert geometry_between(before, problem.values["positions"]).scale == pytest.approx(1.05)
    assert probes.spread_of(problem.probe) == pytest.approx(
        1.05 * probes.spread_of(arrays["truth_probe"]), rel=0.02
    )
    moved, left = (
        np.linalg.norm(optics.predicted(each) ** 0.5 - frames**0.5)
        for each in (grown, reframed(image.astype("F"), np.full(2, -1), grown.shape))
    )
    assert moved < 0.4 * left


def faint_scan(**faults):
    specimen = Specimen(0.8 + 0.02 * texture(0), 0.15 * texture(1), (96, 96))
    recipe = Recipe(photons=300, frames=169, optics=FAR, faults=faults)
    return SCANNER.simulate(specimen, recipe, [0]).arrays


@pytest.mark.parametrize("true_scale", [0.96, 1.04])
def test_a_faint_specimen_shows_a_wrong_scale(true_scale):
    found = solved(faint_scan(scale=true_scale)).details["calibration"]
    assert found["scale"] == pytest.approx(true_scale, abs=0.01)


def test_a_speckled_beam_corrects_the_strain_that_random_errors_hold():
    arrays = scan(positions=1, diffuser=1)
    true = arrays["truth_positions"]
    centred = true - true.mean(axis=0)
    stated, found = (
        np.linalg.norm(np.linalg.lstsq(centred, each - true)[0])
        for each in (arrays["positions"], solved(arrays).arrays["positions"])
    )
    assert found < 0.4 * stated


def test_a_frame_far_from_its_stated_place_is_found():
    arrays = scan(positions=0.5)
    arrays["positions"] = arrays["positions"].copy()
    arrays["positions"][[50, 110]] += [[4, -4], [-4, -3]]
    apart = solved(arrays).arrays["positions"] - arrays["truth_positions"]
    assert np.abs(apart - apart.mean(axis=0))[[50, 110]].max() < 0.3


def test_a_run_that_stops_at_a_trial_scale_says_so_and_resumes(faulty):
    arrays, whole = faulty
    first = Reconstruction(problem_of(arrays), Settings())
    next(row for row in first.steps() if first.problem.values.get("tries_scale"))
    early = first.finish()
    assert early.verdict != "good" and "tried another scale" in " ".join(early.reasons)
    resumed = Reconstruction(problem_of(arrays), Settings(), state=first.state()).complete()
    np.testing.assert_array_equal(resumed.image, whole.image)
    assert "tried another scale" not in " ".join(resumed.reasons)


def test_a_run_resumes_while_its_positions_settle(faulty):
    arrays, whole = faulty
    first = Reconstruction(problem_of(arrays), Settings())
    next(row for row in first.steps() if row["iteration"] == whole.iterations - 70)
    assert first.problem.values["rim"].any()
    resumed = Reconstruction(problem_of(arrays), Settings(), state=first.state()).complete()
    np.testing.assert_array_equal(resumed.image, whole.image)


def test_the_near_field_is_recovered_and_tells_a_half_turn():
    arrays = scan(NEAR, frames=64, photons=3000, rotation=180)
    outcome = solved(arrays, NEAR, modes=2, calibrate=("probe", "rotation"))
    assert abs(outcome.details["calibration"]["rotation"]) == pytest.approx(180, abs=1)
    assert error_of(outcome, arrays) < 0.07


def exact_scan(step):
    rng, shape = np.random.default_rng(0), (16, 16)
    truth = np.exp(0.5j * texture(2, 64))
    probe = probes.defocused(1.0 * (np.hypot(*probes.frequencies(shape)) < 0.3), 15)
    positions = step * np.indices((4, 4)).reshape(2, -1).T + rng.integers(0, 3, (16, 2))
    positions -= positions.min(axis=0)
    waves = [probe[0] * truth[r : r + 16, c : c + 16] for r, c in positions]
    arrays = {"intensities": np.abs(np.fft.fft2(waves)) ** 2, "positions": positions}
    return arrays | {"probe": probe}, truth


@pytest.mark.parametrize(("polish", "limit"), [(True, 1e-3), (False, 0.05)])
def test_a_known_probe_gives_the_image_in_its_own_units(polish, limit):
    arrays, truth = exact_scan(3)
    outcome = solved(arrays, calibrate="none", polish=polish, solver={"iterations": 250})
    lit = outcome.arrays["lit"]
    truth = truth[: lit.shape[0], : lit.shape[1]] * lit
    apart = matched(outcome.image * lit, truth, "phase") - truth
    assert np.linalg.norm(apart) < limit * np.linalg.norm(truth)
    np.testing.assert_allclose(outcome.arrays["probe"], arrays["probe"], atol=1e-5)


def test_too_little_overlap_is_named():
    outcome = solved(exact_scan(14)[0], calibrate="none", solver={"iterations": 20})
    assert outcome.verdict != "good" and "too little overlap" in " ".join(outcome.reasons)


@pytest.mark.parametrize(
    ("dropped", "settings", "message"),
    [("probe", {}, "data.probe must give it"), ("", {"modes": 2}, "the probe has 1")],
)
def test_a_fixed_probe_must_be_there_in_full(dropped, settings, message):
    arrays = {name: each for name, each in exact_scan(3)[0].items() if name != dropped}
    with pytest.raises(InputError, match=message):
        solved(arrays, calibrate="none", **settings)


def test_centred_frames_and_a_hot_pixel_change_nothing_else():
    arrays = scan(frames=20)
    plain = problem_of(arrays)
    arrays["intensities"] = np.fft.fftshift(arrays["intensities"], axes=(1, 2))
    arrays["intensities"][:, 3, 5] = 10**5
    other = problem_of(arrays)
    assert other.used_count == plain.used_count - 20 and "hot" in other.notes[0]
    counts = [each.data * each.data_scale * other.roles for each in (plain, other)]
    np.testing.assert_allclose(*counts, rtol=1e-5)


@pytest.mark.parametrize("is_steady", [True, False])
def test_a_long_scan_stays_in_16_bits_and_ends_alike(is_steady, tmp_path, monkeypatch):
    arrays = scan(frames=100, known_probe=1)
    frames = np.fft.fftshift(arrays["intensities"], axes=(1, 2)).astype(np.uint16)
    frames[slice(None) if is_steady else 7, 2, 3] = 65535  # a gap
    np.savez(path := tmp_path / "scan.npz", **arrays | {"intensities": frames})
    problems = [SCANNER.problem(load_measurement(path), Build())]
    monkeypatch.setattr(camera, "LONG_SCAN", 0)
    problems += [SCANNER.problem(load_measurement(path), Build())]
    assert problems[1].data.dtype == np.uint16
    assert problems[1].roles.size == (1 if is_steady else 100) * 32 * 32
    np.testing.assert_allclose(problems[1].linear().data, problems[0].data, rtol=1e-5)
    wide, narrow = (
        Reconstruction(each, Settings(calibrate="none")).complete() for each in problems
    )
    assert narrow.amplitude_residual == pytest.approx(wide.amplitude_residual, rel=0.02)
    assert narrow.residual == pytest.approx(wide.residual, rel=0.02)
    assert narrow.details["estimated_error"] == pytest.approx(wide.details["estimated_error"], 0.5)


def test_shadows_show_rotation_handedness_and_defocus():
    arrays = scan(frames=400, rotation=40, mirrored=1)
    frames = np.fft.fftshift(arrays["intensities"][:100], axes=(1, 2)).astype(float)
    motion = shadow_motion(frames, arrays["positions"][:100])
    assert motion.mirrored and motion.rotation == pytest.approx(40 - 180, abs=3)
    assert 32 / motion.scale == pytest.approx(probes.spread_of(arrays["truth_probe"]), rel=0.6)


def test_the_charts_of_image_and_probe_pull_gradients_back():
    rng, (arrays, truth) = np.random.default_rng(0), exact_scan(3)
    problem = ScanProblem(*map(arrays.get, ("intensities", "positions")), real_type=np.float64)
    probe_chart = problem.optics.chart("probe", truth, problem.roles)
    charts = (
        (SlowPhaseChart(truth, 1 + rng.random(truth.shape), 4), truth),
        (probe_chart, problem.probe),
    )
    for chart, anchor in charts:
        np.testing.assert_allclose(
            chart.value(zero := chart.coordinates(anchor)), anchor, atol=1e-12
        )
        point, change = rng.normal(size=(2, zero.size, 2)) @ [1, 1j]
        gradient = rng.normal(size=(*anchor.shape, 2)) @ [1, 1j]
        moved = chart.value(point + 1e-6 * change) - chart.value(point - 1e-6 * change)
        pulled = chart.pull(gradient, chart.value(point))
        assert np.vdot(pulled, change).real == pytest.approx(np.vdot(gradient, moved).real / 2e-6)


@pytest.mark.parametrize("is_twin", [False, True])
def test_the_truth_is_found_along_a_bar_whose_contrast_grows(is_twin):
    rows, columns = np.indices((64, 64))
    truth = (0.1 + (abs(columns - 30) < 4) * (0.3 + (rows / 40) ** 2)) * np.exp(
        0.1j * texture(3, 64)
    )
    image = 3j * (truth * np.exp(0.2j * rows))[5:55, 8:60]
    lit = np.pad(np.ones((30, 32), bool), 10)
    found = registered(image, lit, truth[::-1, ::-1].conj() if is_twin else truth)
    np.testing.assert_allclose(found[lit], truth[5:55, 8:60][lit], atol=0.01)
