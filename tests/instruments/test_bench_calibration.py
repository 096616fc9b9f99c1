"""A faulty bench comes back right and says what was wrong. Wrong data do not."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.coded.bench.problem import compact_frames, noise_variance
from phaselift_cli.instruments.coded.bench.setup import EXAMPLE
from phaselift_cli.instruments.coded.plan import BenchPlan, CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier, intensities_of
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import MASKED_FOURIER
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.store.results import read_result
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.noise import noise_evidence
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust.doubts import _bound_findings

CODED, SIDE = instrument_named(MASKED_FOURIER), 24
LENS = Setup(distance=0.02).over(EXAMPLE)
FAULTS = {"scale": 1.02, "rotation": -1.5, "offset": 2, "stroke": 0.87, "zero_order": 0.04}


def specimen(seed=0):
    amplitude, phase = np.random.default_rng(seed).random((2, 6, 6))
    return Specimen(0.4 + amplitude, 2 * phase, (SIDE, SIDE))


def recorded(faults=FAULTS, optics=LENS, seed=0, count=4):
    recipe = Recipe(masks="phase", num_masks=count, photons=5000, optics=optics, faults=faults)
    return dict(CODED.simulate(specimen(seed), recipe, [seed]).arrays)


def problem_of(arrays, optics=LENS):
    return CODED.problem(Measurement(MASKED_FOURIER, arrays, optics), Build())


def begin(problem, state=None, **settings):
    plan = CodedPlan if problem.has_corner_beam else BenchPlan
    return Reconstruction(problem, plan, Settings(**settings), state=state)


def solved(problem, **settings):
    return begin(problem, **settings).complete()


def error(image, truth, hidden="defocus"):
    return np.linalg.norm(matched(image, truth, hidden) - truth) / np.linalg.norm(truth)


def test_a_lab_gets_its_image_and_its_numbers_and_reuses_them(tfpr, tmp_path, monkeypatch):
    """The grey levels run past 2π, so wrapped phases would not tell the stroke."""
    monkeypatch.chdir(tmp_path)
    arrays = recorded()
    levels = np.rint(np.angle(arrays["masks"]) % (2 * np.pi) * 255 / (2 * np.pi)).astype(np.uint8)
    for index, mask in enumerate(levels):
        Image.fromarray(mask).save(f"mask{index}.png")
    np.save("frames.npy", arrays["intensities"])
    data = {"intensities": "frames.npy", "masks": "mask*.png", "mask_2pi": 240}
    (tmp_path / "lab.json").write_text(json.dumps({"data": data, "optics": LENS.stated()}))

    def run(output, *keys):
        done = tfpr(
            "reconstruct", "lab.json", "-o", output, "--json", *(f"--set={k}" for k in keys)
        )
        return json.loads(done.stdout), error(read_result(tmp_path / output).image, arrays["truth"])

    record, miss = run("first.h5")
    found, said = record["details"]["calibration"], " ".join(record["reasons"])
    assert record["verdict"] == "good" and miss < 0.02
    assert found["stroke"] == pytest.approx(0.87 * 240 / 255, abs=0.005)
    assert found["rotation"] == pytest.approx(-1.5, abs=0.02)
    assert found["zero_order"] == pytest.approx(0.04, abs=0.004)
    assert "2π is at level 293, not 240" in said and "optics.distance: 20.4 mm" in said
    tfpr("evaluate", "first.h5", "--report", "report.html")
    assert "Calibration" in (tmp_path / "report.html").read_text(encoding="utf-8")

    advised = "data.mask_2pi=293", "optics.distance=20.4 mm"
    record, miss = run("again.h5", "calibration=first.h5", "calibrate=none", *advised)
    assert miss < 0.02 and "mask_2pi" not in " ".join(record["reasons"])


def test_a_calibration_makes_two_masks_enough_for_another_specimen():
    faults = FAULTS | {"offset": 0, "curve": 0.6}
    first = solved(problem_of(recorded(faults)))
    commanded, true = np.array(first.details["calibration"]["curve"])
    share = commanded / (2 * np.pi)
    np.testing.assert_allclose(true, 0.87 * commanded + 2.4 * share * (1 - share), atol=0.06)
    arrays = recorded(faults, seed=1, count=2)
    problem = problem_of(arrays).reuse(first.fitted)
    assert error(solved(problem, calibrate="none").image, arrays["truth"]) < 0.03
    with pytest.raises(InputError, match="another bench"):
        problem_of(arrays, Setup(distance=0.04).over(LENS)).reuse(first.fitted)


def test_a_lensless_bench_finds_its_distance():
    optics = Setup(distance=0.008, propagation="near", detector_pixel=16e-6).over(EXAMPLE)
    arrays = recorded({"scale": 1.05, "rotation": 1}, optics)
    found = solved(problem_of(arrays, optics), modes=1)
    assert found.details["calibration"]["scale"] == pytest.approx(1.05, abs=0.003)
    assert error(found.image, arrays["truth"]) < 0.03


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda frames: frames[[0, 1, 3, 2]], "data.mask_order: [0, 1, 3, 2]"),
        (lambda frames: frames.swapaxes(1, 2), "data.transpose: true"),
    ],
)
def test_misplaced_frames_are_named_and_not_calibrated(change, named):
    arrays = recorded()
    arrays["intensities"] = change(arrays["intensities"])
    found = solved(problem_of(arrays), modes=1, solver={"iterations": 60})
    assert found.verdict == "poor" and named in " ".join(found.reasons)
    assert "stroke" not in found.details.get("calibration", {})


def padded_fft(stroke=1.0, photons=None, hot=0.0):
    rng, image = np.random.default_rng(2), specimen().image
    phases = 2 * np.pi * rng.random((4, SIDE, SIDE))
    frames = intensities_of(image, np.exp(1j * stroke * phases), (2 * SIDE, 2 * SIDE))
    frames /= frames.mean()
    frames = rng.poisson(photons * frames) / photons if photons else frames
    frames[:, [5, 40], [9, 33]] += hot
    return MaskedFourier(np.exp(1j * phases), frames), image


def test_without_optics_a_stroke_is_fitted_exactly():
    problem, image = padded_fft(stroke=1.2)
    found = solved(problem)
    assert found.details["calibration"]["stroke"] == pytest.approx(1.2, abs=1e-4)
    assert error(found.image, image, "factor") < 1e-4


@pytest.mark.parametrize("hot", [30, 1e8])
def test_hot_pixels_are_left_out_and_counted(hot):
    problem, image = padded_fft(photons=1000, hot=hot)
    found = solved(problem)
    assert found.details["calibration"] == {"outliers": 8}
    assert error(found.image, image, "factor") < 0.015
    assert found.amplitude_residual < 0.02


@pytest.mark.parametrize("photons", [None, 100])
def test_sound_data_are_left_as_they_were(photons):
    auto, none = (solved(padded_fft(photons=photons)[0], calibrate=c) for c in ("auto", "none"))
    np.testing.assert_array_equal(auto.image, none.image)
    assert "calibration" not in auto.details and auto.passes <= none.passes + 4


@pytest.mark.parametrize("kind", ["optics", "plain"])
def test_a_calibration_goes_on_from_any_step(kind):
    arrays = recorded(FAULTS | {"outliers": 0.002})

    def solver(state=None):
        problem = problem_of(arrays) if kind == "optics" else padded_fft(0.8, 1000, 1e4)[0]
        return begin(problem, state, solver={"iterations": 150})

    whole = [row["residual"] for row in solver().steps()]
    pieces, part = [], solver()
    while rows := [row["residual"] for _, row in zip(range(11), part.steps(), strict=False)]:
        pieces, part = pieces + rows, solver(part.state())
    assert pieces == whole


def test_binning_mends_lone_pixels_and_measures_the_noise():
    rng, geometry = np.random.default_rng(3), Geometry((16, 16), (192, 192), (96, 96), (160, 160))
    clean = 50 + 40 * np.cos(0.3 * np.indices((4, 192, 192)).sum(axis=0))
    frames, valid = clean + 3 * rng.normal(size=clean.shape), rng.random(clean.shape) > 0.02
    binned, usable, compact = compact_frames(clean * valid, valid, geometry)
    expected = np.array([compact.binned(frame).mean(axis=-1) for frame in clean])
    assert compact.bin == 4 and usable.mean() > 0.99
    np.testing.assert_allclose(binned[usable], expected[usable], atol=1.5)
    assert noise_variance(frames, valid, compact) == pytest.approx(9 / 16, rel=0.2)


def test_the_fine_fringes_of_a_near_camera_are_not_taken_for_noise():
    optics = Setup(distance=0.01, propagation="near", detector_pixel=12e-6).over(EXAMPLE)
    recipe = Recipe(masks="binary", num_masks=6, optics=optics)
    arrays = CODED.simulate(Specimen(np.ones((32, 32)), None, (32, 32)), recipe, [0]).arrays
    assert noise_evidence(problem_of(arrays, optics)).level < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--set=optics.distance=150 um"], "a speckle is"),
        (["--fault=stroke=0.9"], "use --masks phase"),
        (["--fault=crosstalk=-1"], "is not from 0 to 3"),
    ],
)
def test_a_bench_that_cannot_be_is_refused(tfpr, sample_data, tmp_path, options, cause):
    done = tfpr(
        "simulate",
        sample_data / "cell.png",
        "--size=32",
        "-o",
        tmp_path / "a.h5",
        *options,
        status=None,
    )
    assert done.exit_code and cause in done.output


@pytest.mark.parametrize(
    "name, end, is_doubted",
    [("blur", 0, False), ("crosstalk", 0, False), ("blur", 1, True), ("stroke", 0, True)],
)
def test_a_bound_is_doubted_unless_a_flawless_bench_lies_on_it(name, end, is_doubted):
    problem = problem_of(recorded())
    bound = np.array(problem.model.blocks[name].bounds[end], float)
    run = SimpleNamespace(summary=SimpleNamespace(free=(name,)))
    assert len(_bound_findings(problem.at(problem.params | {name: bound}), run)) == is_doubted
