"""A real scheduler and two worker processes, all on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import distributed
import pytest
from test_batches import wait_for

from benchmarks.kill import differences
from phaselift_cli.io.store.results import read_header, read_result
from phaselift_cli.workflows.running import cluster

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


@pytest.fixture
def dask(here):
    """The scheduler's address, and the workers' processes."""
    with ExitStack() as stack:

        def launch(program, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *options]
            command += [*LOOPBACK, "--scheduler-file", here / "scheduler.json"]
            process = subprocess.Popen(command, cwd=here.parent, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        launch("scheduler", "--port=0")
        workers = [launch("worker", "--nthreads=1", "--no-nanny") for _ in range(2)]
        wait_for((here / "scheduler.json").exists)
        with distributed.Client(scheduler_file="scheduler.json") as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, workers


def test_a_cluster_equals_a_local_run_and_survives_a_killed_worker(
    tfpr, measure, start, here, dask, endless
):
    address, workers = dask
    for seed in range(4):
        measure(f"in/{seed}.h5", seed)
    run = ["reconstruct", "in", *endless, "--set=solver.iterations=300"]
    often = "--set=checkpoint.every=0.01"
    process = start(*run, often, "-o", "out", "--json", "--scheduler", address)

    def both_are_in_mid_run():
        return sum(not read_header(path).finished for path in here.glob("out/?.h5")) == 2

    wait_for(both_are_in_mid_run)
    workers[0].kill()
    printed, told = process.communicate(timeout=120)
    assert process.returncode == 0, told
    outputs = sorted(json.loads(line)["output"] for line in printed.splitlines())
    assert outputs == [f"out/{seed}.h5" for seed in range(4)]
    tfpr(*run, "-o", "local")
    for output in map(Path, outputs):
        assert differences(read_result(output), read_result("local" / Path(output.name))) == []

    process = start(*run, *endless, often, "-o", "long", "--scheduler", "scheduler.json")
    wait_for(lambda: list(here.glob("long/?.h5")))
    process.terminate()
    assert "continue with --resume" in process.communicate(timeout=60)[1]
    assert [read_header(path).summary["status"] for path in here.glob("long/*")] == ["interrupted"]


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_a_clear_error(tfpr, measure, monkeypatch, listens):
    measure()
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        result = tfpr("reconstruct", "data.h5", "--scheduler", address, status=1)
    assert result.stderr.startswith(f"error: {address}: no Dask scheduler answered")


@pytest.mark.parametrize("given", ["data.h5", "absent.json", "tcp://127.0.0.1:port"])
def test_what_is_no_address_is_refused(tfpr, measure, given):
    measure()
    assert given in tfpr("reconstruct", "data.h5", "--scheduler", given, status=2).stderr
