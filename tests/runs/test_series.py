import json
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from benchmarks.kill import differences
from phaselift_cli.io.store.results import read_result
from phaselift_cli.workflows.running.progress import Progress

SHAPE = (16, 16)
MASKS = np.exp(2j * np.pi * np.random.default_rng(0).random((6, *SHAPE)))
BODY = np.clip(1 - ((np.indices(SHAPE) - 7.5) ** 2).sum(axis=0) / 30, 0, None)
RUN = ("reconstruct", "data", "--series", "--json", "--threads=1")


def truth(time):
    return (1 - 0.3 * BODY) * np.exp(1j * BODY * (1 + 0.3 * time))


def acquire(time, stroke=0.85, masks=MASKS):
    """The modulator falls short of the phases that the file states."""
    rng, true = np.random.default_rng(time), np.exp(1j * stroke * (np.angle(masks) % (2 * np.pi)))
    frames = np.abs(np.fft.fft2(true * truth(time), (32, 32))) ** 2
    Path("data").mkdir(exist_ok=True)
    with h5py.File(f"data/{time}.h5", "w") as file:
        file.update(intensities=rng.poisson(20 * frames) / 20, masks=MASKS)


def records(run):
    return [json.loads(line) for line in run.stdout.splitlines()]


def test_a_series_shares_its_calibration_and_its_phase(tfpr, here, error_of):
    for time in (0, 1, 2, 3):
        acquire(time)
    first, *later = records(tfpr(*RUN, "-o", "out"))
    alone = json.loads(tfpr("reconstruct", "data/3.h5", "--json").stdout)
    assert first["details"]["calibration"]["stroke"] == pytest.approx(0.85, abs=0.01)
    for time, record in enumerate(later, start=1):
        assert record["series"]["start"] == f"data/{time - 1}.h5"
        assert (
            record["details"]["calibration"]["stroke"] == first["details"]["calibration"]["stroke"]
        )
    assert later[-1]["passes"] < alone["passes"]
    assert error_of("out/3.h5", truth(3)) < 1.1 * error_of(alone["output"], truth(3))
    begin, end = (read_result(Path(f"out/{time}.h5")) for time in (0, 3))
    assert abs(np.angle(np.vdot(begin.image[BODY == 0], end.image[BODY == 0]))) < 0.01
    leading = end.factors["vectors"][0] * end.factors["values"][0] ** 0.5
    np.testing.assert_allclose(leading, end.image, atol=1e-4)


def test_bad_items_spoil_nothing_and_a_changed_bench_is_calibrated_anew(tfpr, here, error_of):
    acquire(0)
    acquire(1, masks=np.exp(2j * np.pi * np.random.default_rng(1).random(MASKS.shape)))
    Path("data/2.h5").write_text("broken")
    acquire(3)
    acquire(4, stroke=0.75)
    acquire(5, stroke=0.75)
    found = records(tfpr(*RUN, "-o", "out", "--set=solver.iterations=300", status=1))
    assert [each.get("verdict") for each in found] == ["good", "poor", None, "good", "good", "good"]
    ties = [(each["series"]["start"], each["series"]["calibration"]) for each in found[3:]]
    assert ties == [("data/0.h5", "data/0.h5"), (None, "data/4.h5"), ("data/4.h5", "data/4.h5")]
    assert "solved anew" in found[4]["warnings"][-1]
    assert max(error_of(f"out/{time}.h5", truth(time)) for time in (3, 4, 5)) < 0.02
    told = tfpr("evaluate", "out", "--stack", "a.tif").stderr
    assert "poor: time 1 " in told and "missing, and left blank: time 2 " in told
    with tifffile.TiffFile("a.tif") as file:
        assert "1.h5 (poor): amplitude" in file.imagej_metadata["Labels"]
    tfpr("evaluate", "out/5.h5", "out/1.h5", "out/3.h5", "--stack", "a.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as file:
        assert "poor: time 0 " in file.ome_metadata
        assert np.isnan(file.asarray()).all(axis=(1, 2, 3)).tolist() == [0, 1, 0, 1, 0]
    is_empty = np.isnan(tifffile.imread("a.tif")).all(axis=(1, 2, 3))
    assert is_empty.tolist() == [False, False, True, False, False, False]


def test_a_series_resumes_as_if_it_had_not_stopped(tfpr, here, monkeypatch):
    for time in (0, 1, 2):
        acquire(time)
    tfpr(*RUN, "-o", "whole")

    def stop_in_the_second(_, row, expected):
        if row["iteration"] == 3 and Path("out/0.h5").exists():
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "step", stop_in_the_second)
        tfpr(*RUN, "-o", "out", status=130)
    assert not read_result(Path("out/1.h5")).finished
    assert [r.get("skipped") for r in records(tfpr(*RUN, "-o", "out", "--resume"))][:2] == [
        True,
        None,
    ]
    for time in (1, 2):
        results = (read_result(Path(f"{name}/{time}.h5")) for name in ("out", "whole"))
        assert set(differences(*results)) <= {"passes", "log/passes"}


def test_an_item_of_another_shape_is_solved_on_its_own(tfpr, measure, error_of):
    measure("data/0.h5")
    other = measure("data/1.h5", shape=(10, 12))
    assert records(tfpr(*RUN, "-o", "out"))[1]["series"]["start"] is None
    assert error_of("out/1.h5", other) < 1e-4
    assert "one by one" in tfpr(*RUN, "--jobs=2", status=2).stderr


@pytest.mark.parametrize("problem", ["through-focus", "deconvolution", "deautoconvolution"])
def test_a_run_begins_from_a_result_or_an_array(tfpr, here, sample_data, problem):
    noise = "--photons=3000" if problem == "through-focus" else "--noise=0.001"
    tfpr(
        "simulate",
        sample_data / "retina.png",
        "--size=24",
        "--problem",
        problem,
        noise,
        "-o",
        "a.h5",
    )
    tfpr("reconstruct", "a.h5", "-o", "first.h5")
    first = read_result(Path("first.h5"))
    np.save("image.npy", 1e6 * first.image)
    for start in ("first.h5", "image.npy"):
        options = f"--set=start={start}", "--set=solver.iterations=3", "--force"
        tfpr("reconstruct", "a.h5", "-o", "b.h5", *options)
        assert read_result(Path("b.h5")).log["residual"][-1] < 0.5 * first.log["residual"][2]


def test_a_folder_of_bare_stacks_is_a_series(tfpr, here, sample_data):
    Path("data").mkdir()
    tfpr("simulate", sample_data / "retina.png", "--size=16", "--problem=pupil", "-o", "a.h5")
    with h5py.File("a.h5") as file:
        optics = json.loads(file.attrs["optics"])
        for name in ("t10", "t2"):
            tifffile.imwrite(f"data/{name}.tif", file["intensities"][()], photometric="minisblack")
    Path("config.yaml").write_text(json.dumps({"problem": "pupil", "optics": optics}))
    found = records(tfpr(*RUN, "config.yaml", "-o", "out"))
    assert [each["input"] for each in found] == ["data/t2.tif", "data/t10.tif"]
