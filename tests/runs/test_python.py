"""`reconstruct`, `load` and an outcome's methods. Each instrument's own test is elsewhere."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import phaselift_cli
from phaselift_cli import InputError, load, reconstruct

STORED = Path(__file__).parents[1] / "stored" / "v1"
RNG = np.random.default_rng(0)
IMAGE = (1 + RNG.random((16, 16))) * np.exp(1j * RNG.random((16, 16)))
MASKS = np.exp(2j * np.pi * RNG.random((4, 16, 16)))
FRAMES = np.abs(np.fft.fft2(MASKS * IMAGE, s=(32, 32))) ** 2


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def outcome():
    return reconstruct(FRAMES, masks=MASKS, snapshots=5, progress=False)


def error(image):
    return np.linalg.norm(image * np.sign(np.vdot(image, IMAGE)) - IMAGE) / np.linalg.norm(IMAGE)


def test_arrays_stand_for_any_file_and_are_left_as_they_were():
    dark, valid = 500 * RNG.random((32, 32)), RNG.random((32, 32)) > 0.1
    times = np.array([1, 2, 1, 4])
    frames = np.where(valid, np.fft.fftshift(FRAMES, (1, 2)) * times[:, None, None] + dark, 1e9)
    before = frames.copy()
    found = reconstruct(list(frames), masks=MASKS, dark=dark, valid=valid, exposure=times)
    assert error(found.image / np.linalg.norm(found.image) * np.linalg.norm(IMAGE)) < 1e-4
    assert np.array_equal(frames, before) and not os.listdir()


def test_keywords_come_before_a_config_and_join_a_data_file():
    np.save("frames.npy", FRAMES)
    Path("a.yaml").write_text("data: frames.npy\nsolver: {iterations: 9}\noutput: a.h5\n")
    assert reconstruct("a.yaml", masks=MASKS, solver={"iterations": np.int64(3)}).iterations == 3
    assert error(reconstruct(Path("frames.npy"), masks=MASKS, space="l2").image) < 1e-4
    assert sorted(os.listdir()) == ["a.yaml", "frames.npy"]


def test_progress_goes_to_stderr_to_a_function_or_nowhere(capsys):
    found = reconstruct(FRAMES, masks=MASKS, progress=(rows := []).append)
    reconstruct(FRAMES, masks=MASKS, progress=False)
    assert [row["residual"] for row in rows] == list(found.log["residual"])
    assert capsys.readouterr() == ("", "")
    reconstruct(FRAMES, masks=MASKS)
    assert "iteration 1" in capsys.readouterr().err


def test_an_outcome_or_an_image_is_a_start(outcome):
    for start in (outcome, outcome.image):
        assert reconstruct(FRAMES, masks=MASKS, start=start).iterations < outcome.iterations / 2


def test_what_is_saved_loads_whole_and_is_scored_by_the_command(outcome, tfpr):
    outcome.save("a/result.h5")
    loaded = load("a/result.h5")
    assert outcome.snapshots and loaded.verdict == "good"
    for name in vars(outcome).keys() - {"_header"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(outcome, name), name)
    alone = json.loads(tfpr("evaluate", "a/result.h5", "--json").stdout)
    np.savez("data.npz", intensities=FRAMES, masks=MASKS, truth=IMAGE)
    scores = json.loads(tfpr("evaluate", "a/result.h5", "--json", "--data", "data.npz").stdout)
    assert alone["measurement_status"] == "missing" and scores["relative_error"] < 1e-4


def test_saving_replaces_only_a_result(outcome):
    np.savez("data.npz", intensities=FRAMES)
    outcome.save("a.h5"), outcome.save("a.h5")
    with pytest.raises(InputError, match="not replaced"):
        outcome.save("data.npz")
    assert np.array_equal(np.load("data.npz")["intensities"], FRAMES)


def test_released_results_and_checkpoints_load():
    assert load(STORED / "result.h5").verdict == "good"
    for path in STORED.glob("checkpoint_*.h5"):
        assert load(path).reasons == ["The run is not finished."] and load(path).plot().axes


def test_the_plot_shows_the_image(outcome):
    figure = outcome.plot("a.png")
    shown = np.asarray(figure.axes[0].images[0].get_array())[..., 0]
    assert np.corrcoef(shown.ravel(), np.abs(IMAGE).ravel())[0, 1] > 0.99
    assert Path("a.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_the_other_solvers_outcomes_are_saved_and_drawn_too():
    found = phaselift_cli.retrieve_phase(FRAMES, MASKS)
    found.save("a.h5")
    assert np.array_equal(load("a.h5").image, found.image) and found.plot().axes


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (FRAMES, {}, "masks"),
        (FRAMES, {"masks": MASKS[:3]}, "each frame needs its mask"),
        (FRAMES, {"maks": MASKS}, "the nearest key is data.masks"),
        (FRAMES, {"positions": np.zeros((3, 2))}, "has values for 3"),
        (FRAMES, {"masks": MASKS, "solver": {"iterations": 0}}, "solver.iterations"),
        (FRAMES, {"masks": MASKS, "output": "a.h5"}, "call save"),
        (FRAMES, {"masks": MASKS, "threads": 0}, "threads"),
        (FRAMES, {"masks": MASKS, "memory": "1MiB"}, "needs at least"),
        (FRAMES, {"masks": [MASKS[0], MASKS[1, :3]]}, "differ in shape"),
        (FRAMES, {"problem": "through-focus"}, "optics.wavelength"),
        (FRAMES, {"problem": "focus"}, "problem"),
        (None, {"masks": MASKS}, "array of numbers"),
        ("gone.yaml", {}, "gone.yaml"),
        ("gone.h5", {}, "no such file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, keywords, message):
    with pytest.raises(InputError, match=message):
        reconstruct(data, **keywords)
