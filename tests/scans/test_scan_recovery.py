"""Whole reconstructions of small scans, which the simulator makes on a finer grid."""

import numpy as np
import pytest
import scipy.ndimage

from phaselift_cli.engines.array import Engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import geometry_between, reframed
from phaselift_cli.instruments.ptychography.plan import ScanPlan
from phaselift_cli.instruments.ptychography.positions import rescaled
from phaselift_cli.instruments.ptychography.preconditioners import SlowPhasePreconditioner
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.instruments.ptychography.registration import registered
from phaselift_cli.instruments.ptychography.ronchigram import ronchigram_shift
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


def begin(problem, state=None, **settings):
    return Reconstruction(problem, ScanPlan, Settings(**settings), state=state)


def solved(arrays, setup=FAR, **settings):
    return begin(problem_of(arrays, setup), **settings).complete()


def error_of(outcome, arrays):
    lit = outcome.arrays["lit"]
    truth = registered(outcome.image, lit, arrays["truth"]) * lit
    apart = matched(outcome.image * lit, truth, "tilt") - truth
    return np.linalg.norm(apart) / np.linalg.norm(truth)


def distance_of(outcome, arrays):
    return np.var(outcome.arrays["positions"] - arrays["truth_positions"], axis=0).sum() ** 0.5


@pytest.fixture(scope="module")
def faulty():
    arrays = scan(positions=1, second_mode=0.2)
    return arrays, solved(arrays)


def test_two_unknown_modes_and_wrong_positions_are_found(faulty):
    arrays, outcome = faulty
    assert error_of(outcome, arrays) < 0.05 and outcome.verdict == "good"
    assert distance_of(outcome, arrays) < 0.3
    calibration = outcome.details["calibration"]
    assert calibration["mode_shares"] == pytest.approx([0.8, 0.2], abs=0.03)
    true_defocus = probes.defocus_of(arrays["truth_probe"]) * FAR.pixel**2 / FAR.wavelength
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
    assert np.sqrt(np.var(bent, axis=0).sum()) < 0.1


def test_a_large_preconditioner_is_the_same_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    anchor, gradient = (rng.normal(size=(2, 500, 450, 2)) @ [1, 1j]).astype(np.complex64)
    both = [SlowPhasePreconditioner(anchor, np.ones(anchor.shape), 20, n) for n in (1, 3)]
    point = np.resize(gradient, both[0].origin.size)
    np.testing.assert_array_equal(*(each.forward(point)[1](gradient) for each in both))
    np.testing.assert_array_equal(both[1].forward(0 * point)[0], anchor)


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
    problem = problem.reuse(fitted)
    assert len(problem.probe) == 2
    assert problem.geometry.is_near(geometry_between(fitted["given"], fitted["positions"]), 1e-9)
    outcome = begin(problem, calibrate=("positions",)).complete()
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


@pytest.mark.parametrize("faults", [{"positions": 1.6}, {"gains": 0.3}], ids=str)
def test_errors_of_single_frames_do_not_pass_for_another_scale(faults):
    problem = problem_of(scan(**faults))
    next((run := begin(problem)).steps())
    assert geometry_between(problem.given, run.params["positions"]).factor == pytest.approx(1)


def test_image_and_probe_follow_a_scan_that_grows(faulty):
    arrays, outcome = faulty
    problem = problem_of(arrays).of_result(outcome.image, outcome.fitted)
    grown = rescaled(problem, 0.05)
    assert geometry_between(problem.positions, grown.positions).scale == pytest.approx(1.05)
    true_defocus = probes.defocus_of(arrays["truth_probe"])
    assert probes.defocus_of(grown.probe) == pytest.approx(1.05 * true_defocus, rel=0.02)
    unmoved = grown.with_image(reframed(problem.image, np.full(2, -1), grown.image_shape))
    moved, left = (
        np.linalg.norm(each.predict() ** 0.5 - problem.predict() ** 0.5)
        for each in (grown, unmoved)
    )
    assert moved < 0.4 * left


def faint_scan(**faults):
    specimen = Specimen(0.8 + 0.02 * texture(0), 0.15 * texture(1), (96, 96))
    recipe = Recipe(photons=300, frames=169, optics=FAR, faults=faults)
    return SCANNER.simulate(specimen, recipe, [0]).arrays


@pytest.mark.parametrize("true_scale", [0.96, 1.04])
def test_a_faint_specimen_shows_a_wrong_scale(true_scale):
    arrays = faint_scan(scale=true_scale)
    assert distance_of(solved(arrays), arrays) < 0.3


def test_a_speckled_beam_shows_a_shear():
    arrays = scan(diffuser=2)
    arrays["positions"] = arrays["positions"] @ [[1.02, 0.02], [0.02, 0.98]]
    assert distance_of(solved(arrays), arrays) < 0.3


def test_a_frame_far_from_its_stated_place_is_found():
    arrays = scan(positions=0.5)
    arrays["positions"] = arrays["positions"].copy()
    arrays["positions"][[50, 110]] += [[4, -4], [-4, -3]]
    apart = solved(arrays).arrays["positions"] - arrays["truth_positions"]
    assert np.abs(apart - apart.mean(axis=0))[[50, 110]].max() < 0.3


def test_a_run_resumes_within_any_step_and_between_two(faulty):
    arrays, whole = faulty
    run, ends = begin(problem_of(arrays)), 0
    while row := next(run.steps(), None):
        if len(run.history) > ends or row["iteration"] % 40 == 0:
            run, ends = begin(problem_of(arrays), run.state()), len(run.history)
    np.testing.assert_array_equal(run.finish().image, whole.image)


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
    assert other.frames.used_count == plain.frames.used_count - 20 and "hot" in other.notes[0]
    counts = [each.data * each.data_scale * other.frames.roles for each in (plain, other)]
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
    assert problems[1].frames.roles.size == (1 if is_steady else 2) * 32 * 32
    np.testing.assert_allclose(problems[1].linear().data, problems[0].data, rtol=1e-5)
    wide, narrow = (begin(each, calibrate="none").complete() for each in problems)
    assert narrow.amplitude_residual == pytest.approx(wide.amplitude_residual, rel=0.02)
    assert narrow.residual == pytest.approx(wide.residual, rel=0.02)
    assert narrow.details["estimated_error"] == pytest.approx(wide.details["estimated_error"], 0.5)


def test_a_long_scan_is_judged_by_its_middle_with_its_calibration_free(tmp_path, monkeypatch):
    arrays = scan(frames=100, positions=0.7, gains=0.2)
    frames = np.fft.fftshift(arrays["intensities"], axes=(1, 2)).astype(np.uint16)
    np.savez(path := tmp_path / "scan.npz", **arrays | {"intensities": frames})
    monkeypatch.setattr(camera, "LONG_SCAN", 0)
    monkeypatch.setattr("phaselift_cli.instruments.ptychography.problem.EXCERPT", 1)
    monkeypatch.setattr("phaselift_cli.instruments.ptychography.thickness.TRIED", 1)
    problem = SCANNER.problem(load_measurement(path), Build())
    sizes, predict = set(), Engine.predict
    monkeypatch.setattr(Engine, "predict", lambda e, p: sizes.add(e.frames.count) or predict(e, p))
    outcome = begin(problem, modes=1).complete()
    assert problem.excerpt().frames.count == max(sizes) == 64  # never all of them as floats
    assert {"position_correction", "gains"} <= outcome.details["calibration"].keys()
    assert 0.01 < outcome.details["estimated_error"] < 0.2
    assert outcome.arrays["uncertainty"].shape == outcome.image.shape


def test_ronchigram_shifts_show_rotation_handedness_and_defocus():
    arrays = scan(frames=400, rotation=40, mirrored=1)
    frames = np.fft.fftshift(arrays["intensities"][:100], axes=(1, 2)).astype(float)
    motion = ronchigram_shift(frames, arrays["positions"][:100])
    assert motion.mirrored and motion.rotation == pytest.approx(40 - 180, abs=3)
    assert 32 / motion.scale == pytest.approx(probes.defocus_of(arrays["truth_probe"]), rel=0.6)


def test_the_preconditioners_of_image_and_probe_take_gradients_back():
    rng, (arrays, truth) = np.random.default_rng(0), exact_scan(3)
    problem = ScanProblem(*map(arrays.get, ("intensities", "positions")), real_type=np.float64)
    pairs = (
        (SlowPhasePreconditioner(truth, 1 + rng.random(truth.shape), 4), truth),
        (problem.with_image(truth).preconditioner("probe", ()), problem.probe),
    )
    for each, anchor in pairs:
        np.testing.assert_allclose(each.forward(each.origin)[0], anchor, atol=1e-12)
        point, change = rng.normal(size=(2, each.origin.size, 2)) @ [1, 1j]
        gradient = rng.normal(size=(*anchor.shape, 2)) @ [1, 1j]
        moved = each.forward(point + 1e-6 * change)[0] - each.forward(point - 1e-6 * change)[0]
        back = each.forward(point)[1](gradient)
        assert np.vdot(back, change).real == pytest.approx(np.vdot(gradient, moved).real / 2e-6)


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
