import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from test_atomic import room_for

from benchmarks.kill import differences, kill_repeatedly
from phaselift_cli.io.store.atomic import stop_signals
from phaselift_cli.io.store.results import read_header, read_result
from phaselift_cli.workflows.running.progress import Progress

RUN = ["reconstruct", "data.h5", "-o", "r.h5", "--set=snapshots.every=7"]
LIFTED = ["--set=polish=false", "--set=solver.tolerance=0"]


@pytest.fixture
def at_iteration(monkeypatch):
    """Call `actions[n]` when iteration n is reported."""
    actions = {}
    monkeypatch.setattr(
        Progress, "step", lambda _, row, expected: actions.pop(row["iteration"], lambda: None)()
    )
    return actions


def unlike_unbroken(tfpr, *options):
    tfpr(*RUN, *options, "-o", "unbroken.h5")
    return differences(read_result(Path("r.h5")), read_result(Path("unbroken.h5")))


@pytest.mark.parametrize("noise", [0, 0.1])
def test_interrupted_runs_end_equal_to_an_unbroken_one(tfpr, measure, at_iteration, noise):
    measure(noise=noise)
    last = json.loads(tfpr(*RUN, "-o", "first.h5", "--json").stdout)["iterations"]
    for count, stop in enumerate(sorted({1, last // 4, last // 2, last - 1, last})):
        number = stop_signals()[count % len(stop_signals())]
        at_iteration[stop] = lambda number=number: signal.raise_signal(number)
        result = tfpr(*RUN, "--resume", status=130)
        assert f"saved at iteration {stop};" in result.stderr
        assert result.stdout == ""
        assert read_header(Path("r.h5")).summary["status"] == "interrupted"
    tfpr(*RUN, "--resume")
    assert unlike_unbroken(tfpr) == []


def test_a_checkpoint_moves_to_another_machine(tfpr, measure, monkeypatch):
    measure(shape=(16, 16))
    longer = [*LIFTED, "--set=solver.iterations=14"]
    tfpr(*RUN, *longer, "-o", "unbroken.h5")
    tfpr(*RUN, *LIFTED, "--set=solver.iterations=8")
    monkeypatch.setenv("TFPR_NATIVE", "0")
    tfpr(*RUN, *longer, "--resume")
    moved, unbroken = (read_result(Path(name)).log["residual"] for name in ("r.h5", "unbroken.h5"))
    assert moved == pytest.approx(unbroken, rel=0.05)


def test_a_finished_run_is_skipped_or_extended(tfpr, measure):
    measure()
    tfpr(*RUN, *LIFTED, "--set=solver.iterations=15")
    before = os.stat("r.h5")
    again = tfpr(*RUN, *LIFTED, "--set=solver.iterations=15", "--resume", "--json")
    assert json.loads(again.stdout)["skipped"]
    assert os.stat("r.h5").st_mtime_ns == before.st_mtime_ns
    longer = [*LIFTED, "--set=solver.iterations=30"]
    assert "from iteration 15" in tfpr(*RUN, *longer, "--resume").stderr
    assert set(unlike_unbroken(tfpr, *longer)) <= {"passes", "log/passes"}  # it was judged twice


def test_resume_refuses_other_data_or_settings_unless_forced(tfpr, measure, here, error_of):
    measure()
    tfpr(*RUN)
    before = (here / "r.h5").read_bytes()
    refusal = tfpr(*RUN, "--resume", "--set=space=l2", status=2)
    assert "space.kind was sobolev and is now l2" in refusal.stderr
    os.rename("data.h5", "moved.h5")
    assert "skipped" in tfpr("reconstruct", "moved.h5", "-o", "r.h5", "--resume").stderr
    truth = measure(seed=1)
    assert "data have changed" in tfpr(*RUN, "--resume", status=2).stderr
    assert (here / "r.h5").read_bytes() == before
    tfpr(*RUN, "--resume", "--force")
    assert error_of("r.h5", truth) < 1e-4


def test_a_disk_that_fills_keeps_the_last_checkpoint(tfpr, measure, at_iteration):
    measure()
    options = [*LIFTED, "--set=solver.iterations=9", "--set=checkpoint.every=1e-9"]
    full = room_for(2000)
    at_iteration[5] = full.__enter__
    try:
        result = tfpr(*RUN, *options, status=1)
    finally:
        full.__exit__(None, None, None)
    assert result.stderr.count("going on without a checkpoint") == 1
    assert "error: data.h5: r.h5: could not be written" in result.stderr
    assert read_header(Path("r.h5")).summary["iterations"] == 4
    assert sorted(os.listdir()) == ["data.h5", "r.h5"]
    with room_for(2000):
        assert "cannot be written" in tfpr(*RUN, *options, "--resume", status=2).stderr
    tfpr(*RUN, *options, "--resume")
    assert unlike_unbroken(tfpr, *options) == []


def test_an_unwritable_folder_is_noticed_before_the_solve(measure, here, endless):
    measure()
    (here / "locked").mkdir(0o555)
    # Root may write anywhere, unless it gives up that right.
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    command = [*unprivileged, sys.executable, "-m", "phaselift_cli", *RUN, "-o", "locked/r.h5"]
    result = subprocess.run([*command, *endless], capture_output=True, text=True, timeout=60)
    assert result.stderr == "error: data.h5: locked/r.h5: cannot be written: permission denied\n"
    assert result.returncode == 2


def test_a_viewer_does_not_stop_a_resume(tfpr, measure):
    measure()
    tfpr(*RUN, *LIFTED, "--set=solver.iterations=3")
    with h5py.File("r.h5") as viewer:
        tfpr(*RUN, *LIFTED, "--set=solver.iterations=6", "--resume")
        assert len(viewer["log/iteration"][()]) == 3
    assert read_header(Path("r.h5")).summary["iterations"] == 6


def test_a_second_run_is_refused_and_sigterm_saves_the_first(tfpr, measure, start, endless):
    measure()
    first = start(*RUN, *endless)
    assert "residual" in first.stderr.readline()
    assert "another run is writing" in tfpr(*RUN, "--force", status=1).stderr
    first.terminate()
    assert "continue with --resume" in first.communicate(timeout=60)[1]
    assert first.returncode == 130
    options = [*LIFTED, f"--set=solver.iterations={len(read_result(Path('r.h5')).log['rank']) + 5}"]
    tfpr(*RUN, *options, "--resume")
    assert unlike_unbroken(tfpr, *options) == []


def test_sigkill_at_random_moments(measure, here):
    measure()
    counts = kill_repeatedly(here / "data.h5", here, kills=3)
    assert counts["kills"] == 3
    assert counts["runs equal to the unbroken one"] >= 1
    assert not list(here.glob(".tfpr-*"))


@pytest.mark.parametrize("options", [[], LIFTED])
def test_a_finished_result_is_little_more_than_its_arrays(tfpr, measure, options):
    measure(shape=(64, 64), noise=0.01)
    tfpr(*RUN, *options, "--set=solver.iterations=12", "--set=snapshots=false")
    result = read_result(Path("r.h5"))
    arrays = [result.image, *result.factors.values(), *result.arrays.values()]
    assert os.path.getsize("r.h5") <= 1.5 * sum(each.nbytes for each in arrays)


def test_a_long_run_is_extended_from_its_image(tfpr, measure, error_of, monkeypatch):
    monkeypatch.setattr("phaselift_cli.workflows.running.run.QUICK", 0)
    truth = measure()
    tfpr(*RUN, "--set=solver.iterations=10")
    before = read_result(Path("r.h5")).log["residual"]
    assert "repeated" not in tfpr(*RUN, "--resume").stderr
    after = read_result(Path("r.h5"))
    assert (after.log["residual"][:10] == before).all()
    assert after.log["residual"][10] < 1.2 * before[-1]
    assert list(after.log["iteration"]) == list(range(1, after.summary["iterations"] + 1))
    assert error_of("r.h5", truth) < 1e-4


def test_a_kept_state_spares_the_repetition(tfpr, measure):
    measure()
    tfpr(*RUN, *LIFTED, "--set=solver.iterations=6", "--set=checkpoint.keep=true")
    longer = [*LIFTED, "--set=solver.iterations=12"]
    assert "repeated" not in tfpr(*RUN, *longer, "--resume").stderr
    assert set(unlike_unbroken(tfpr, *longer)) <= {"passes", "log/passes"}


def test_a_repetition_that_is_stopped_leaves_the_result(tfpr, measure, here, at_iteration):
    measure()
    tfpr(*RUN, *LIFTED, "--set=solver.iterations=8")
    before = (here / "r.h5").read_bytes()
    at_iteration[4] = lambda: signal.raise_signal(signal.SIGINT)
    tfpr(*RUN, *LIFTED, "--set=checkpoint.every=1e-9", "--resume", status=130)
    assert (here / "r.h5").read_bytes() == before
