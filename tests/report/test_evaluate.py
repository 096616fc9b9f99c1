import csv
import io
import json
import os
import shutil
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest
from PIL import Image

TRUTH_KEYS = {"relative_error", "relative_error_covered", "psnr", "ssim"}
RUN_KEYS = {"input", "output", "status", "iterations", "passes", "seconds", "residual", "rank"}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def made(make_result, tmp_path):
    return make_result(tmp_path / "run" / "a.h5")


@pytest.fixture
def scores(tfpr):
    return lambda *arguments: json.loads(tfpr("evaluate", *arguments, "--json").stdout)


def records(run):
    return [json.loads(line) for line in run.stdout.splitlines()]


def test_scores_against_the_measurements_truth(made, scores):
    found = scores(made.path)
    assert found.keys() >= TRUTH_KEYS | RUN_KEYS | {"verdict"}
    assert found["relative_error"] == pytest.approx(0.1, rel=1e-5)

    covered = made.masks.any(axis=0)
    image, truth = made.image[covered], made.truth[covered]
    squares = np.vdot(image, image) + np.vdot(truth, truth) - 2 * abs(np.vdot(image, truth))
    expected = np.sqrt(squares.real) / np.linalg.norm(truth)
    assert found["relative_error_covered"] == pytest.approx(expected, rel=1e-4)

    fitted = np.abs(np.fft.fft2(made.masks * made.image, s=made.valid.shape[1:])) ** 2
    misfit, signal = (fitted - made.intensities)[made.valid], made.intensities[made.valid]
    assert found["residual"] == pytest.approx(np.linalg.norm(misfit) / np.linalg.norm(signal), 1e-5)


def test_needs_no_truth(make_result, made, tmp_path, tfpr, scores):
    blind = make_result(tmp_path / "b.h5", truth=False, verdict="uncertain")
    found = scores(blind.path)
    assert not found.keys() & TRUTH_KEYS
    assert (found["verdict"], found["residual"]) == ("uncertain", scores(made.path)["residual"])
    assert "PSNR" not in tfpr("evaluate", blind.path).stdout


def test_the_table_gives_the_verdict_with_its_reasons(make_result, tmp_path, tfpr):
    made = make_result(tmp_path / "a.h5", verdict="poor", summary={"reasons": ["Too few masks."]})
    words = " ".join(tfpr("evaluate", made.path).stdout.split())
    assert "verdict poor Too few masks. relative error, whole image 1.00e-01" in words


def test_the_truth_may_be_a_measurement_an_array_or_a_dataset(make_result, made, tmp_path, scores):
    blind = make_result(tmp_path / "b.h5", truth=False)
    np.save("truth.npy", made.truth)
    for truth in (made.data, "truth.npy", f"{made.data}:/truth"):
        assert scores(blind.path, "--truth", truth)["relative_error"] == pytest.approx(0.1, 1e-5)


def test_a_picture_given_as_truth_wins_over_the_measurements(make_result, tmp_path, scores):
    levels = np.random.default_rng(1).integers(0, 256, (9, 12), dtype=np.uint8)
    Image.fromarray(levels).save("truth.png")
    made = make_result(tmp_path / "a.h5", image=1j * levels / 255)
    assert scores(made.path, "--truth", "truth.png")["relative_error"] < 1e-6


def test_a_truth_in_other_units_is_pointed_out(made, scores):
    np.save("truth.npy", 255 * made.image)
    [warning] = scores(made.path, "--truth", "truth.npy")["warnings"]
    assert "255 times" in warning
    assert scores(made.path)["warnings"] == []


def test_a_truth_that_lacks_the_phase_is_pointed_out(made, scores):
    np.save("truth.npy", np.abs(made.image))
    [warning] = scores(made.path, "--truth", "truth.npy")["warnings"]
    assert "no phase" in warning


@pytest.mark.parametrize(
    ("truth", "cause"), [(np.ones((4, 5)), "(4, 5)"), (np.zeros((9, 12)), "zero everywhere")]
)
def test_a_useless_truth_is_refused(made, tfpr, truth, cause):
    np.save("truth.npy", truth)
    message = tfpr("evaluate", made.path, "--truth", "truth.npy", status=2).stderr
    assert "truth.npy" in message and cause in message


def test_a_project_folder_may_move(made, scores):
    before = scores(made.path)
    shutil.move(made.path.parent, "elsewhere")
    after = scores("elsewhere/a.h5")
    assert after["measurement_status"] == "moved"
    assert after["relative_error"] == before["relative_error"]


def test_changed_data_are_not_used_until_the_original_is_named(made, tfpr, scores):
    before = scores(made.path)
    shutil.copy(made.data, "original.h5")
    with h5py.File(made.data, "r+") as file:
        file["masks"][0] = 1
    changed = scores(made.path)
    assert (changed["measurement_status"], changed["residual"]) == ("changed", 0.125)
    assert "relative_error" not in changed
    assert "not reconstructed" in tfpr("evaluate", made.path, "--data", made.data, status=2).stderr

    made.data.unlink()
    assert "--data" in tfpr("evaluate", made.path).stderr
    assert scores(made.path, "--data", "original.h5")["residual"] == before["residual"]


def test_data_from_a_mapping_are_read_as_the_run_read_them(made, tmp_path, tfpr, scores):
    os.mkdir("raw")
    np.save("raw/frames.npy", made.intensities[:, ::-1] + 7)
    np.save("raw/masks.npy", made.masks)
    config = "data: {intensities: frames.npy, masks: masks.npy, dark: 7, flip: vertical}"
    (tmp_path / "raw" / "run.yaml").write_text(config)
    run = tfpr(
        "reconstruct", "raw/run.yaml", "-o", "r.h5", "--set", "solver.iterations=3", "--json"
    )
    residual = pytest.approx(json.loads(run.stdout)["residual"], rel=1e-3)
    found = scores("r.h5")
    assert (found["measurement_status"], found["residual"]) == ("found", residual)
    refused = tfpr("evaluate", "r.h5", "--csv", "raw/masks.npy", "--force", status=2)
    assert "never replaced" in refused.stderr

    os.rename("raw", "archive")
    found = scores("r.h5", "--data", "archive/run.yaml")
    assert (found["measurement_status"], found["residual"]) == ("found", residual)


def test_a_checkpoint_is_scored_and_called_unfinished(make_result, tmp_path, tfpr):
    made = make_result(tmp_path / "a.h5", verdict=None, summary={"status": "interrupted"})
    run = tfpr("evaluate", made.path)
    assert "interrupted" in run.stdout and "1.00e-01" in run.stdout
    assert "--resume" in run.stderr


def test_bad_items_do_not_stop_the_rest(make_result, made, tmp_path, tfpr):
    (tmp_path / "cut.h5").write_bytes(made.path.read_bytes()[:3000])
    make_result(tmp_path / "nan.h5", image=np.full((9, 12), np.nan, complex))
    causes = {
        "gone.h5": "no such file",
        "cut.h5": "damaged",
        "nan.h5": "not finite",
        str(made.data): "is a measurement",
    }
    names = "\n".join([*causes, str(made.path)])
    run = tfpr("evaluate", "-", "--json", "--csv", "s.csv", stdin=names, status=1)
    *failed, last = records(run)
    summary = run.stderr.split("4 of 5 items failed")[1]
    for record, cause in zip(failed, causes.values(), strict=True):
        assert record["status"] == "failed" and cause in record["error"] and cause in summary
    rows = list(csv.DictReader(io.StringIO((tmp_path / "s.csv").read_text())))
    assert [row["status"] for row in rows] == ["failed"] * 4 + ["done"]
    assert float(rows[-1]["psnr"]) == last["psnr"]


def test_a_lone_bad_input_has_status_2_and_replaces_nothing(tmp_path, tfpr):
    (tmp_path / "s.csv").write_text("earlier")
    assert tfpr("evaluate", "gone.h5", "--csv", "s.csv", "--force", status=2).stdout == ""
    assert (tmp_path / "s.csv").read_text() == "earlier"


def test_a_folder_stands_for_its_results_only(made, tfpr):
    shutil.copy(made.data, made.path.with_name("measured.h5"))
    assert [each["input"] for each in records(tfpr("evaluate", "run", "--json"))] == ["run/a.h5"]
    assert "no result files" in tfpr("evaluate", "run/data", status=2).stderr


@pytest.mark.parametrize("option", ["--csv", "--report"])
def test_inputs_are_never_replaced(made, tfpr, option):
    np.save("truth.npy", made.truth)
    os.link(made.data, "alias.h5")
    for target in (made.path, made.data, "alias.h5", "truth.npy"):
        arguments = ("-", "--truth", "truth.npy", option, target, "--force")
        run = tfpr("evaluate", *arguments, stdin=str(made.path), status=2)
        assert "never replaced" in run.stderr
    assert h5py.is_hdf5(made.path) and h5py.is_hdf5(made.data)


def test_an_export_never_replaces_the_truth(made, tfpr):
    np.save("a.npy", made.truth)
    arguments = ("--truth", "a.npy", "--export", ".", "--format", "npy", "--force")
    assert "never replaced" in tfpr("evaluate", made.path, *arguments, status=2).stderr
    np.testing.assert_array_equal(np.load("a.npy"), made.truth)


@pytest.mark.parametrize("option", ["--csv", "--export"])
def test_outputs_are_replaced_only_with_force(made, tfpr, option):
    tfpr("evaluate", made.path, option, "out")
    assert "--force" in tfpr("evaluate", made.path, option, "out", status=2).stderr
    tfpr("evaluate", made.path, option, "out", "--force")


def test_exports_hold_the_result_untouched_and_equal_names_stay_apart(make_result, tmp_path, tfpr):
    partner = np.arange(6.0).reshape(2, 3) * 1j
    first = make_result(tmp_path / "x" / "a.h5", 0.1, partner=partner)
    second = make_result(tmp_path / "y" / "a.h5", 0.2)
    run = tfpr("evaluate", "x", "y", "--export", "out", "--format", "NPY", "--json")
    files = [name for record in records(run) for name in record["files"]]
    for name, image in zip(files, (first.image, partner, second.image), strict=True):
        np.testing.assert_array_equal(np.load(name), image)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--json", "--csv", "-"], "both print"),
        (["--format", "npy"], "needs --export"),
        (["--export", "out", "--format", "png,jpeg"], "jpeg"),
        (["--csv", "x", "--report", "./x"], "different files"),
        (["--truth", "gone.png"], "gone.png"),
        (["another.h5", "--data", "gone.h5"], "gone.h5"),
        (["--report", "-"], "give a name"),
    ],
)
def test_bad_usage(made, tfpr, arguments, cause):
    assert cause in tfpr("evaluate", made.path, *arguments, status=2).stderr


def test_names_stay_text_in_the_terminal_and_the_csv(made, tmp_path, tfpr):
    names = ["=1+1.h5", "@SUM(1);=2.h5", "[bold]\x1b[2J\n.h5", 'é, "b".h5', os.fsdecode(b"\xff.h5")]
    shown = ["=1+1.h5", "@SUM(1);=2.h5", r"[bold]\x1b[2J\n.h5", 'é, "b".h5', r"\udcff.h5"]
    for name in names:
        shutil.copy(made.path, name)
    stdin = b"\0".join(map(os.fsencode, names))
    lines = tfpr("evaluate", "-", "--csv", "s.csv", stdin=stdin).stdout.splitlines()[1:]
    assert [line.rsplit("  ", 1)[1] for line in lines] == shown

    text = (tmp_path / "s.csv").read_text(encoding="utf-8-sig")
    cells = [row["input"] for row in csv.DictReader(io.StringIO(text))]
    assert cells == ["'=1+1.h5", "'@SUM(1);=2.h5", *shown[2:]]
    assert tfpr("evaluate", "-", "--csv", "-", stdin=stdin).stdout == text
    assert [
        each["input"] for each in records(tfpr("evaluate", "-", "--json", stdin=stdin))
    ] == names


def test_a_pipe_streams_without_matplotlib_and_may_close(made):
    shutil.copy(made.path, "b.h5")
    command = [sys.executable, "-X", "importtime", "-m", "phaselift_cli", "evaluate", "-", "--json"]
    with (
        open("stderr", "w+") as stderr,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stderr, text=True
        ) as process,
    ):
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        print(made.path, file=process.stdin, flush=True)
        first = process.stdout.readline()  # while stdin is still open
        watchdog.cancel()
        process.stdout.close()
        print("b.h5", file=process.stdin, flush=True)
        assert process.wait(60) == 141
        stderr.seek(0)
        messages = stderr.read()
    assert json.loads(first)["status"] == "done"
    assert "numpy" in messages
    assert "matplotlib" not in messages and "Traceback" not in messages
