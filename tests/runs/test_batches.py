import csv
import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

from phaselift_cli.io.store.results import read_header, read_result

ODD_NAMES = ["a b", "scan[bg]", "größe", "=1+1", "<img src=x>", "a\nb", os.fsdecode(b"caf\xe9")]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_odd_names_arrive_nul_separated(tfpr, measure, error_of):
    truths = [measure(f"in/{name}.h5", seed) for seed, name in enumerate(ODD_NAMES)]
    stdin = b"".join(os.fsencode(f"in/{name}.h5") + b"\0" for name in ODD_NAMES)
    outputs = tfpr("reconstruct", "-", "-o", "out", stdin=stdin).stdout_bytes.splitlines()
    for output, truth in zip(outputs, truths, strict=True):
        assert error_of(output, truth) < 1e-4
    assert tfpr("reconstruct", "in", "-o", "out", "--resume").stderr.count("skipped") == len(truths)


def test_the_three_commands_pipe_into_each_other(start, here):
    names = ["a/scan [1].tif", "b/scan [1].tif", "a/größe.tif", "a/=1+1.tif"]
    for seed, name in enumerate(names):
        (here / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(name, np.random.default_rng(seed).integers(50, 255, (12, 14), np.uint8))
    simulate = start("simulate", "-", "-o", "data", "--masks=phase")
    reconstruct = start("reconstruct", "-", "-o", "out", "--jobs=2", stdin=simulate.stdout)
    evaluate = start("evaluate", "-", "--csv", "scores.csv", stdin=reconstruct.stdout)
    with simulate.stdin as stdin:
        print(*names, sep="\n", file=stdin)
    assert [each.wait(120) for each in (simulate, reconstruct, evaluate)] == [0, 0, 0]
    rows = list(csv.DictReader((here / "scores.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == len(os.listdir("data")) == len(os.listdir("out")) == len(names)
    assert max(float(row["relative_error"]) for row in rows) < 1e-4


def test_equal_names_keep_their_outputs_in_any_order(tfpr, measure, error_of):
    truths = {f"{folder}/x.h5": measure(f"{folder}/x.h5", seed) for seed, folder in enumerate("ab")}
    places = []
    for inputs in (["a", "b"], ["b", "a"], ["b/x.h5"]):
        lines = tfpr("reconstruct", *inputs, "-o", "out", "--force", "--json").stdout.splitlines()
        places += [(each["input"], each["output"]) for each in map(json.loads, lines)]
    assert len(set(places)) == len(os.listdir("out")) == 2
    for source, output in set(places):
        assert error_of(output, truths[source]) < 1e-4


def test_a_later_input_is_never_replaced(tfpr, measure, here):
    measure("a/x.h5")
    measure("b/x.h5", seed=1)
    before = (here / "b/x.h5").read_bytes()
    result = tfpr("reconstruct", "-", "-o", "b", "--force", stdin="a/x.h5\nb/x.h5", status=1)
    assert "never replaced" in result.stderr
    assert (here / "b/x.h5").read_bytes() == before


def test_bad_items_do_not_stop_the_rest_and_resume_does_what_is_left(tfpr, measure, here):
    measure("in/1.h5")
    measure("in/3.h5")
    (here / "in/2.h5").write_text("junk")
    result = tfpr("reconstruct", "in", "gone.h5", "-o", "out", "--json", status=1)
    records = [json.loads(line) for line in result.stdout.splitlines()]
    assert [each["status"] for each in records] == ["done", "failed", "done", "failed"]
    assert "2 items done: 2 good" in result.stderr
    summary = result.stderr.partition("2 of 4 items failed")[2]
    assert records[1]["error"] in summary and "2.h5" in summary and "gone.h5" in summary
    measure("in/2.h5")
    lines = tfpr("reconstruct", "in", "-o", "out", "--json", "--resume").stdout.splitlines()
    assert [json.loads(line).get("skipped", False) for line in lines] == [True, False, True]


@pytest.mark.parametrize("jobs", ["1", "2", "auto"])
def test_items_stream_and_a_closed_pipe_ends_quietly(tfpr, measure, start, jobs):
    for seed in range(3):
        measure(f"{seed}.h5", seed)
    process = start("reconstruct", "-", "-o", "out", "--jobs", jobs)
    for name in ("0.h5", "1.h5"):
        print(name, file=process.stdin, flush=True)
        assert process.stdout.readline() == f"out/{name}\n"
    process.stdout.close()
    print("2.h5", file=process.stdin, flush=True)
    assert process.wait(60) == 141
    assert all(": good" in line or "items" in line for line in process.stderr)
    tfpr("reconstruct", "1.h5", "-o", "alone.h5")
    np.testing.assert_array_equal(*(read_result(Path(n)).image for n in ("alone.h5", "out/1.h5")))


def test_ctrl_c_saves_every_running_item(tfpr, measure, start, here, endless):
    for seed in range(4):
        measure(f"in/{seed}.h5", seed)
    options = ["reconstruct", "in", "-o", "out", *endless, "--set=checkpoint.every=0.05"]
    process = start(*options, "--jobs=2", start_new_session=True)
    wait_for(lambda: len(list(here.glob("out/[01].h5"))) == 2)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
    _, told = process.communicate(timeout=60)
    assert (process.returncode, told.count("continue with --resume")) == (130, 2)
    saved = [read_header(path).summary for path in here.glob("out/*")]
    assert [each["status"] for each in saved] == ["interrupted"] * 2
    last = max(each["iterations"] for each in saved) + 2
    result = tfpr(*options, f"--set=solver.iterations={last}", "--resume", "--json")
    assert result.stderr.count("resuming") == 2
    assert [json.loads(line)["iterations"] for line in result.stdout.splitlines()] == [last] * 4


def test_a_stopped_worker_fails_the_command(measure, start, here, endless):
    for seed in range(2):
        measure(f"in/{seed}.h5", seed)
    process = start("reconstruct", "in", "-o", "out", "--jobs=2", *endless, "--set=checkpoint=0.05")
    wait_for(lambda: len(list(here.glob("out/[01].h5"))) == 2)
    for worker in process.children():
        worker.terminate()
    _, told = process.communicate(timeout=60)
    assert process.returncode == 1 and "2 of 2 items failed" in told and "--resume" in told


def test_a_killed_worker_costs_one_item_and_a_killed_parent_leaves_none(
    measure, start, here, endless
):
    for seed in range(3):
        measure(f"in/{seed}.h5", seed)
    process = start("reconstruct", "in", "-o", "out", "--jobs=2", *endless, "--set=checkpoint=0.05")
    wait_for(lambda: len(list(here.glob("out/[01].h5"))) == 2)
    process.children()[0].kill()
    wait_for((here / "out/2.h5").exists)
    process.kill()
    _, told = process.communicate(timeout=60)  # ends when the workers have closed the pipe too
    assert told.count("its worker was killed by signal 9") == 1
    statuses = sorted(read_header(path).summary["status"] for path in here.glob("out/[012].h5"))
    assert statuses == ["interrupted", "interrupted", "running"]
