"""PyTorch on a device against the compiled kernels: the residuals of two sets, and an epoch's time.

python -m benchmarks.device FOLDER [--device cuda] [--sets star srtio3] [--frames 10000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import phaselift_cli
from benchmarks.markdown import heading, row
from benchmarks.multislice import STATED, frames_of
from benchmarks.scan import as_the_command, run_peer, start_of
from benchmarks.scan_long import write_scan
from phaselift_cli.engines.device import device_for
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.io.config.schema import Config
from phaselift_cli.workflows.problems import load_problem


def residuals(folder: Path, name: str, device: str) -> None:
    if name == "star":
        start = start_of(folder, 1)
        frames, keys = start["frames"], {"positions": start["positions"]}
    else:
        frames, keys = frames_of(folder, name), {"optics": STATED}
    runs = [
        phaselift_cli.reconstruct(frames, **keys, **how, threads=1, progress=False)
        for how in ({"engine": "native"}, {"engine": "torch", "device": device})
    ]
    row(f"`{name}`", *(f"{run.amplitude_residual:.4f}, {run.seconds:.0f} s" for run in runs))


def epochs(name: str, problem: ScanProblem, device: str) -> None:
    """An evaluation with the gradients by image and probe, in turns, on one thread of the host."""
    engines = problem.engine, device_for("torch", device, 1).engine(problem.engine)
    seconds = np.zeros((4, 2))
    for turn, at in np.ndindex(seconds.shape):
        began = time.perf_counter()
        engines[at].evaluate(problem.params, free=("probe",))
        seconds[turn, at] = time.perf_counter() - began
    native, other = seconds[1:].T  # the first turn sends the frames
    row(name, *(f"{np.median(each):.3g}" for each in (native, other, native / other)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sets", nargs="*", default=["star", "srtio3"])
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--peers", help="a Python that has cdtools")
    options = parser.parse_args()
    as_the_command()
    device_for("torch", options.device, 1)
    if options.device.startswith("cuda"):
        print(f"The card is {torch.cuda.get_device_name(options.device)}.")
    heading("An epoch of", "Compiled, s", f"PyTorch on {options.device}, s", "Gain")
    star = start_of(options.folder, 1)
    scan = ScanProblem(star["frames"], star["positions"], guess=star["probe"])
    epochs("`star`, one mode", scan, options.device)
    with tempfile.TemporaryDirectory() as temporary:
        if options.peers:
            np.savez(path := Path(temporary, "start.npz"), **star)
            ends = np.array(run_peer(options.peers, path, 0.11, "cdtools"))[:, 0]
            row("The same in cdtools, on the CPU", "", f"{np.median(np.diff(ends)):.3g}", "")
        write_scan(path := Path(temporary, "scan.h5"), options.frames, 12)
        scan = load_problem(path, Config(), 1).problem
    epochs(f"{scan.frames.count:,} frames of 128²", scan, options.device)
    heading("Residual and time", "Compiled", f"PyTorch on {options.device}")
    for each in options.sets:
        residuals(options.folder, each, options.device)
