import gc
import json
import os
import pty
import subprocess
import sys
import weakref
from contextlib import suppress

import h5py
import numpy as np
import pytest
import tifffile

from phaselift_cli import __version__
from phaselift_cli.cli.main import COMMANDS
from phaselift_cli.io.frames.camera import CameraFile
from phaselift_cli.workflows.running import run as workflow

LIFTED = ["--set=polish=false", "--set=solver.tolerance=0", "--set=solver.iterations=12"]


def test_defaults_recover_the_image_and_tell_the_verdict(tfpr, measure, error_of):
    truth = measure()
    result = tfpr("reconstruct", "data.h5")
    assert result.stdout == "data.result.h5\n"
    assert error_of("data.result.h5", truth) < 1e-4
    assert "verdict: good" in result.stderr
    assert "fidelity: exact" in result.stderr
    assert "\x1b" not in result.stderr and "\r" not in result.stderr


def test_json_and_file_tell_the_same_run(tfpr, measure, here):
    measure()
    options = [*LIFTED, "--set=snapshots.every=5", "--json"]
    record = json.loads(tfpr("reconstruct", "data.h5", "-o", "new/r.h5", *options).stdout)
    assert (record["input"], record["output"], record["status"]) == ("data.h5", "new/r.h5", "done")
    with h5py.File("new/r.h5") as file:
        assert list(file["log/iteration"]) == list(range(1, 13))
        assert file["log/values"].shape[0] == len(file["log/residual"]) == 12
        assert 0 < file["log/passes"][-1] <= record["passes"]
        assert sorted(map(int, file["snapshots"])) == [5, 10]
        assert file["snapshots/10/vectors"].shape[1:] == file["image"].shape == (12, 10)
        assert len(file["factors/values"]) == len(file["factors/vectors"]) == record["rank"]
        assert not len(file["state"])  # a finished result needs none
        for key in ("iterations", "residual", "verdict", "stop_reason"):
            assert file.attrs[key] == record[key]
        assert json.loads(file.attrs["config"])["solver"]["iterations"] == 12
        assert (file.attrs["input"], file.attrs["version"]) == (str(here / "data.h5"), __version__)
    assert os.listdir("new") == ["r.h5"]


def test_a_poor_result_comes_with_its_reasons(tfpr, measure):
    measure(shape=(48, 48))
    with h5py.File("data.h5", "r+") as file:
        file["masks"][:] = np.roll(file["masks"], 1, axis=0)
    result = tfpr("reconstruct", "data.h5", "--json", "--set=solver.iterations=100")
    record = json.loads(result.stdout)
    assert record["verdict"] == "poor"
    assert any("mask_order" in reason for reason in record["reasons"])
    assert all(reason in result.stderr for reason in record["reasons"])


def test_config_paths_start_from_its_folder(tfpr, measure, here, error_of):
    truth, other = measure("lab/data.h5"), measure("other.h5", seed=1)
    (here / "lab/run.yaml").write_text("data: data.h5\noutput: result.h5\n")
    assert tfpr("reconstruct", "lab/run.yaml").stdout == f"{here}/lab/result.h5\n"
    assert error_of("lab/result.h5", truth) < 1e-4
    tfpr("reconstruct", "lab/run.yaml", "other.h5", "-o", "r.h5")
    assert error_of("r.h5", other) < 1e-4


def test_a_data_mapping_serves_one_stack_or_many(tfpr, measure, here, error_of):
    truth = measure()
    (here / "scans").mkdir()
    with h5py.File("data.h5") as file:
        for name, gain in (("a", 1), ("b", 4)):
            frames = gain * file["intensities"][()]
            tifffile.imwrite(f"scans/{name}.tif", frames, photometric="minisblack")
    (here / "run.yaml").write_text("data: {intensities: scans/a.tif, masks: 'data.h5:/masks'}")
    tfpr("reconstruct", "run.yaml")
    assert error_of("run.result.h5", truth) < 1e-4
    tfpr("reconstruct", "run.yaml", "scans", "-o", "out")
    assert error_of("out/b.h5", 2 * truth) < 1e-4
    for target, cause in (("data.h5", "is an input"), ("run.yaml", "name it .h5")):
        refusal = tfpr("reconstruct", "run.yaml", "-o", target, "--force", status=2)
        assert cause in refusal.stderr
    assert tfpr("reconstruct", "run.yaml", "data.h5:/intensities").stdout == "data.result.h5\n"


def test_an_output_is_replaced_only_with_force(tfpr, measure, here):
    measure()
    (here / "r.h5").write_text("mine")
    assert "--force" in tfpr("reconstruct", "data.h5", "-o", "r.h5", status=2).stderr
    tfpr("reconstruct", "data.h5", "-o", "r.h5", "--resume", status=2)
    assert (here / "r.h5").read_text() == "mine"
    tfpr("reconstruct", "data.h5", "-o", "r.h5", "--force")
    assert h5py.is_hdf5("r.h5")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give a measurement"),
        (["absent.h5"], "absent.h5"),
        (["absent.yaml"], "absent.yaml"),
        (["--set=polish=false"], "names no data"),
        (["a.yaml", "b.yaml"], "one config"),
        (["data.h5", "-o", ""], "empty"),
        (["data.h5", "-o", "data.h5", "--force"], "is an input"),
        (["data.h5", "-o", "data.h5/r.h5"], "cannot be written"),
        (["data.h5", "other.h5", "-o", "r.h5"], "need a folder"),
        (["data.h5", "-o", "image.TIF"], "evaluate --export"),
        (["data.h5", "-o", "run.yaml"], "name it .h5"),
        (["data.h5", "-o", "-"], "name a file or a folder"),
        (["data.h5", "solver.iterations=3"], "put --set before"),
        (["data.h5", "-o", "new/r.h5", "--set=solver=fista", "--dry-run"], "tikhonov"),
        (["data.h5", "--jobs=0"], "--jobs"),
        (["data.h5", "--set=solver.iteratons=3"], "solver.iterations"),
        (["data.h5", "--set=memory=2KiB"], "memory setting allows 2.0 KiB"),
    ],
)
def test_mistakes_are_refused_before_data_are_loaded(tfpr, measure, monkeypatch, arguments, cause):
    measure()
    monkeypatch.delattr(CameraFile, "load")
    result = tfpr("reconstruct", *arguments, status=2)
    assert cause in result.stderr
    assert result.stdout == ""
    assert os.listdir() == ["data.h5"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("reconstuct a.h5", "Did you mean reconstruct?"),
        ("reconstruct *.h5", "matches several"),
        ("reconstruct list.txt", "- < list.txt"),
        ("reconstruct settings", "must end in .yaml"),
        ("simulate a.h5 -o picture.png", "name it .h5"),
        ("simulate a.h5 -o c.h5 --noise 5%", "such as 0.05"),
        ("init a.h5 -o -", "give it a name"),
    ],
)
def test_a_slip_gets_a_hint_and_writes_nothing(tfpr, measure, here, words, hint):
    measure("a.h5")
    measure("b.h5")
    (here / "list.txt").write_text("a.h5\nb.h5\n")
    (here / "settings").write_text("data: a.h5\n")
    assert hint in tfpr(*words.split(), status=2).stderr
    assert len(os.listdir()) == 4


def test_dry_run_estimates_and_the_least_memory_suffices(tfpr, measure, error_of):
    truth = measure(shape=(48, 48))
    assert "fits in" in tfpr("reconstruct", "data.h5", "-o", "new/r.h5", "--dry-run").stdout
    assert os.listdir() == ["data.h5"]

    def estimate(*options, status=0):
        result = tfpr("reconstruct", "data.h5", "--dry-run", "--json", *options, status=status)
        return json.loads(result.stdout)

    least = estimate()["minimum_bytes"]
    assert not estimate(f"--set=memory={least - 1}", status=2)["fits"]
    tfpr("reconstruct", "data.h5", f"--set=memory={least}")
    assert error_of("data.result.h5", truth) < 1e-4


def test_the_loaded_frames_are_freed_before_the_solve(tfpr, measure, monkeypatch):
    measure()
    load, solver, frames, alive = CameraFile.load, workflow.Reconstruction, [], []

    def watched_load(source):
        measurement = load(source)
        frames.append(weakref.ref(measurement.intensities))
        return measurement

    def watched_solver(*arguments, **options):
        alive.append(frames[0]() is not None)
        return solver(*arguments, **options)

    monkeypatch.setattr(CameraFile, "load", watched_load)
    monkeypatch.setattr(workflow, "Reconstruction", watched_solver)
    gc.disable()
    try:
        tfpr("reconstruct", "data.h5")
    finally:
        gc.enable()
    assert alive == [False]


def test_support_is_applied_and_checked(tfpr, measure):
    measure()
    support = np.ones((12, 10))
    support[0] = 0
    np.save("support.npy", support)
    tfpr("reconstruct", "data.h5", "--set=prior.support=support.npy", *LIFTED)
    with h5py.File("data.result.h5") as file:
        assert not file["image"][0].any() and file["image"][1:].all()
    for wrong, cause in ((support.T, "(10, 12)"), (0 * support, "zero"), (support + 1, "changed")):
        np.save("support.npy", wrong)
        options = ["--set=prior.support=support.npy", "--resume", *LIFTED]
        assert cause in tfpr("reconstruct", "data.h5", *options, status=2).stderr


def test_a_terminal_gets_a_live_line_and_stdout_stays_clean(measure, start):
    measure("[bold]a\x1b[31m.h5")
    screen, terminal = pty.openpty()
    options = [*LIFTED, "--set=solver.iterations=1000", "-o", "r.h5"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    process = start("reconstruct", "[bold]a\x1b[31m.h5", *options, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert process.communicate()[0] == "r.h5\n"
    for part in (b"\x1b[2K", b"residual", b"rank", b" left", rb"[bold]a\x1b[31m.h5"):
        assert part in shown


def test_a_configs_paths_work_in_any_locale(measure, here, start):
    measure("Mönch.h5")
    (here / "run.yaml").write_text("data: Mönch.h5", encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    process = start("reconstruct", "run.yaml", env=plain, encoding="utf-8")
    assert process.communicate(timeout=60)[0].endswith("Mönch.result.h5\n")


def test_half_a_character_in_a_path_is_a_missing_file(tfpr, here):
    (here / "run.yaml").write_text('data: "a\\ud800.h5"')
    assert "no such file" in tfpr("reconstruct", "run.yaml", status=2).stderr


def test_closed_streams_do_not_stop_a_run(measure):
    measure()
    command = [sys.executable, "-m", "phaselift_cli", "reconstruct", "data.h5", "-"]
    subprocess.run(["sh", "-c", '"$@" <&- >&- 2>&-', "sh", *command], check=True)
    assert h5py.is_hdf5("data.result.h5")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(tfpr, command):
    assert f"tfpr {command} " in tfpr(command, "--help").stdout.partition("Example")[2]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("words", ["--help", "--version", "simulate --help"])
def test_help_that_cannot_be_written_gives_one_line(words):
    command = [sys.executable, "-m", "phaselift_cli", *words.split()]
    with open("/dev/full", "w") as full:
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (1, "error: no space left on device\n")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "phaselift_cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "reconstruct" in result.stdout and "click" in loaded
    assert not loaded & {"numpy", "scipy", "h5py", "matplotlib", "pydantic"}


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("tfpr rec", "plain,reconstruct"),
        ("tfpr reconstruct --res", "plain,--resume"),
        ("tfpr reconstruct --set solver.it", "plain,solver.iterations="),
        ("tfpr reconstruct da", "file,da"),
    ],
)
def test_shell_completion(tfpr, monkeypatch, words, offered):
    monkeypatch.setenv("_TFPR_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", words)
    monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
    assert tfpr().stdout.split() == [offered]
