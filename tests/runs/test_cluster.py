"""A real scheduler and two worker processes, all on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import distributed
import numpy as np
import pytest
from test_batches import wait_for

from benchmarks.kill import differences
from phaselift_cli.engines.frames import LeftOut
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.io.store.results import read_header, read_result
from phaselift_cli.models.scan import Scan
from phaselift_cli.workflows.running import cluster
from phaselift_cli.workflows.running.shards import SHARDS_IN_MEMORY, Shards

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


def test_shards_answer_as_one_engine_does_and_are_read_again_after_a_loss(here, dask):
    address, workers = dask
    rng = np.random.default_rng(0)
    positions = np.argwhere(np.ones((15, 10))) * 4 + rng.uniform(0, 2, (150, 2))
    probe, image = (np.exp(6j * rng.random(shape)).astype("F") for shape in ((2, 16, 16), (75, 55)))
    model = Scan(probe / 16, positions, image.shape, (16, 16), shifts_probe=False)
    whole = scan_engine(model).holding(rng.integers(0, 40, (150, 16, 16), np.uint16), None)
    p, free = model.start | {"image": image}, list(model.blocks)
    with distributed.Client(address) as client:
        sharded = Shards(client, here, 2, SHARDS_IN_MEMORY * 15_000)(whole)
        left_out = LeftOut(values=np.arange(3, 150 * 256, 41), frames=[70])
        for frames in (whole.frames.holding_out(0), whole.frames.without(left_out)):
            true, found = (e.derive(frames).evaluate(p, free=free) for e in (whole, sharded))
            np.testing.assert_allclose(found.by_frame, true.by_frame, 1e-4)
            for name, each in true.gradients.items():
                assert np.linalg.norm(found.gradients[name] - each) < 1e-3 * np.linalg.norm(each)
        held = [sum("_read" in key for key in keys) for keys in client.has_what().values()]
        assert min(held) > 0
        workers[0].kill()
        again = sharded.derive(frames).evaluate(p, free=free)
        for name, each in found.gradients.items():
            np.testing.assert_array_equal(again.gradients[name], each)
