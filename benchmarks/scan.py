"""How soon tfpr, cdtools and phaser fit the measured `star`, from one start and with one model.

python -m benchmarks.scan FOLDER [--peers PYTHON] [--pairs 3]

FOLDER is that of docs/measured.md. The peers run in PYTHON, which needs the `scan-peers` extra.
The start is a clear specimen and the file's probe. Only the image and the probe's modes are fitted.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.markdown import heading, row
from benchmarks.scan_peers import Finished, Watch
from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import framed
from phaselift_cli.instruments.ptychography.plan import ScanPlan
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import IMAGE
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

TARGETS = {1: 0.11, 3: 0.095}  # by the number of modes
MOST_EPOCHS = 25
STEPS = (5, 16)  # the epochs that reach a target, and with ten steps of L-BFGS as well
# The quickest settings that a search found for each; the rates shrink from epoch to epoch.
PEERS = {
    "cdtools": {"batch": 8, "rate": 0.06, "decay": 0.6},
    "phaser": {"backend": "jax", "solver": "epie", "batch": 4, "rate": 2.5, "decay": 0.6},
}


def start_of(folder: Path, modes: int) -> dict[str, np.ndarray]:
    with np.load(folder / "star" / "siemens-star-small.npz") as file:
        frames, positions, probe = (file[name].squeeze() for name in ("data", "scan", "probe"))
    positions, shape = framed(positions.astype(float), probe.shape)
    probe = probes.with_modes(probes.scaled_to(probe[None], frames.mean(axis=0)), modes)
    image = np.ones(shape, np.complex64)
    return {
        "frames": frames,
        "positions": positions,
        "probe": probe * len(frames[0]),
        "image": image,
    }


def solver_for(start: dict[str, np.ndarray], threads: int) -> tuple[ScanProblem, Settings]:
    problem = ScanProblem(
        start["frames"], start["positions"], guess=start["probe"], threads=threads
    )
    return problem, Settings(calibrate=("probe",), modes=len(start["probe"]))


def run_tfpr(start: dict[str, np.ndarray], target: float) -> list:
    """The default plan, scored by the same code as the peers."""
    watch, (problem, settings) = Watch(start, target, MOST_EPOCHS), solver_for(start, 1)
    unit = problem.data_scale**0.5 * len(start["frames"][0])
    watch.start()
    try:
        for _ in (solver := Reconstruction(problem, ScanPlan, settings)).steps():
            p = solver.params
            watch.after_epoch(p[IMAGE], p["probe"] * unit, p["corners"].astype(int))
    except Finished:
        pass
    return watch.curve


def run_peer(python: str, path: Path, target: float, peer: str) -> list:
    """On one core, as JAX heeds no other limit."""
    settings = json.dumps(PEERS[peer] | {"peer": peer, "epochs": MOST_EPOCHS})
    command = [python, Path(__file__).with_name("scan_peers.py"), path, str(target), settings]
    core = {min(os.sched_getaffinity(0))}
    done = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=lambda: os.sched_setaffinity(0, core)
    )
    if done.returncode:
        sys.exit(done.stderr)
    curve = np.array(json.loads(done.stdout.splitlines()[-1]))
    # What is still compiled or cached in the first epoch is not held against a peer.
    curve[:, 0] -= max(curve[0, 0] - np.median(np.diff(curve[:, 0])), 0)
    return curve.tolist()


def seconds_for_steps(start: dict[str, np.ndarray], steps: int, threads: int) -> float:
    problem, settings = solver_for(start, threads)
    began = time.perf_counter()
    for _ in zip(range(steps), Reconstruction(problem, ScanPlan, settings).steps(), strict=False):
        pass
    return time.perf_counter() - began


def seconds_unaided(start: dict[str, np.ndarray], threads: int) -> float:
    """The whole default run, from no probe to the verdict."""
    problem = ScanProblem(start["frames"], start["positions"], threads=threads)
    return Reconstruction(problem, ScanPlan, Settings()).complete().seconds


def compare_threads(name: str, timed: Callable[[int], float], pairs: int) -> None:
    """Two separate runs at once show how much of a second core the machine really gives."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), as_the_command) as pool:
        times = [(timed(1), timed(2), np.mean([*pool.map(timed, (1, 1))])) for _ in range(pairs)]
    one, two, apart = np.transpose(times)
    gains = one.min() / two.min(), np.median(one / two), np.median(2 * one / apart)
    row(name, *(f"{each:.2f}" for each in (one.min(), two.min(), *gains)))


def as_the_command() -> None:
    limit_blas_threads()
    reuse_freed_memory()


def compare(start: dict[str, np.ndarray], python: str, pairs: int, peers: list[str]) -> None:
    modes, curves = len(start["probe"]), {name: [] for name in ("tfpr", *peers)}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "start.npz", **start)
        for _ in range(pairs):
            curves["tfpr"].append(run_tfpr(start, TARGETS[modes]))
            for peer in peers:
                curves[peer].append(run_peer(python, path, TARGETS[modes], peer))
    ours = np.array([curve[-1][0] for curve in curves["tfpr"]])
    for name, runs in curves.items():
        seconds, residual = np.transpose([curve[-1] for curve in runs])
        figures = f"{residual.max():.4f}", len(runs[0]), f"{np.median(seconds):.2f}"
        row(modes, name, *figures, f"{np.median(seconds / ours):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peers", default=sys.executable, help="the Python that has them")
    parser.add_argument("--only", nargs="*", default=list(PEERS), choices=list(PEERS))
    parser.add_argument(
        "--modes", type=int, nargs="+", default=list(TARGETS), choices=list(TARGETS)
    )
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    as_the_command()
    starts = [start_of(options.folder, modes) for modes in options.modes]
    heading("Modes", "Program", "Residual", "Epochs", "Processor seconds", "Times tfpr's")
    for start in starts:
        compare(start, options.peers, options.pairs, options.only)
    heading("Work", "Best on one thread, s", "On two, s", "Gain", "Median gain", "Of separate runs")
    for steps, start in product(STEPS, starts):
        name = f"{steps} steps, modes: {len(start['probe'])}"
        compare_threads(name, partial(seconds_for_steps, start, steps), 5 * options.pairs)
    compare_threads("The default run", partial(seconds_unaided, starts[0]), options.pairs)
