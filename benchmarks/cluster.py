"""One scan on local Dask workers, none of which could hold it: against one machine, with a worker
killed midway, and with one worker against two.

python -m benchmarks.cluster [--frames 12100] [--limit 360] [--iterations 24]
"""

import argparse
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import distributed
import numpy as np

from benchmarks.markdown import heading, row
from benchmarks.scan_long import write_scan
from phaselift_cli.io.config.schema import Config
from phaselift_cli.workflows.problems import load_problem
from phaselift_cli.workflows.running.shards import Shards


def local_cluster(workers: int, limit: int) -> distributed.LocalCluster:
    """A nanny restarts a worker that dies or passes its limit."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, memory_limit=limit, **options
    )


def solve(name: str, data: Path, iterations: int, *more: str) -> None:
    command = [sys.executable, "-m", "phaselift_cli", "reconstruct", data, "--force", "--json"]
    command += [f"--set=solver.iterations={iterations}", "--threads=1", *more]
    record = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    row(name, f"{record['amplitude_residual']:.5f}", f"{record['seconds']:.0f}")


def kill_midway(client: distributed.Client, tasks: int) -> None:
    """The first worker, once it has done so many."""

    def done(dask_worker: distributed.Worker) -> tuple[int, int]:
        return dask_worker.state.executed_count, os.getpid()

    while (found := next(iter(client.run(done).values())))[0] < tasks:
        time.sleep(0.5)
    os.kill(found[1], signal.SIGKILL)
    print("A worker was killed.", file=sys.stderr)


def steps(data: Path, limit: int) -> None:
    problem, free = load_problem(data, Config(), 1).problem, ("probe", "positions")
    heading("Workers", "A step, s", "MiB moved in it")
    for workers in (1, 2):  # with the same memory in all
        with (
            local_cluster(workers, 4 * limit // workers) as cluster,
            cluster.get_client() as client,
        ):
            shards = Shards(client, data.parent, workers, limit)
            engine, ends = shards(problem.engine), []
            for _ in range(5):
                engine.evaluate(problem.params, free=free)
                ends.append(time.perf_counter())
            row(workers, f"{np.median(np.diff(ends)):.2f}", f"{shards.moved / 2**20:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=12_100)
    parser.add_argument("--limit", type=int, default=360, help="a worker's memory, in MiB")
    parser.add_argument("--iterations", type=int, default=24)
    options = parser.parse_args()
    limit = options.limit * 2**20
    with tempfile.TemporaryDirectory() as folder:
        write_scan(data := Path(folder, "scan.h5"), options.frames, 12)
        print(f"The frames take {options.frames * 128**2 * 2 / 2**20:.0f} MiB.")
        steps(data, limit)
        heading("Run", "Residual", "Seconds")
        solve("One machine", data, options.iterations)
        with local_cluster(2, limit) as cluster, cluster.get_client() as client:
            threading.Thread(target=kill_midway, args=(client, 100), daemon=True).start()
            scheduler = f"--scheduler={cluster.scheduler_address}"
            solve("Two workers, one killed", data, options.iterations, scheduler)
