"""The peak memory of 256×256 frames of 128² in ten slices. Prints Markdown. For Linux.

python -m benchmarks.multislice_memory FOLDER [--lines 256] [--whole]

A whole run takes many hours. So each step of the default plan is cut to a few iterations, which
fill the history of L-BFGS, and a sweep visits one frame in 40. All arrays keep their sizes.
"""

import argparse
import resource
import tempfile
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np

from benchmarks.markdown import heading, row
from benchmarks.multislice import SLICES, STATED, frames_of
from phaselift_cli.cli.main import main as command
from phaselift_cli.engines import native_scan
from phaselift_cli.engines.planes import Runs, runs_of
from phaselift_cli.solvers.calibration import Calibration

LONG, EVERY, ITERATIONS = 10_000, 40, 4


def thinned_runs(corners: np.ndarray, band: int) -> Runs:
    """Each keeps its top and its bottom frame, and so its share of the gradient."""
    runs = runs_of(corners, band)
    if len(corners) < LONG:
        return runs
    parts = [
        np.union1d(each[::EVERY], each[np.argsort(corners[each, 0])[[0, -1]]])
        for each in np.split(runs.order, runs.bounds[1:-1])
    ]
    return Runs(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))


def thinned_epoch(self, p, order, rates, epoch=native_scan.NativeScan.epoch):
    return epoch(self, p, order if len(order) < LONG else order[: len(order) // EVERY], rates)


def short_step(self, name, *others, step=Calibration._step):
    return replace(step(self, name, *others), iterations=1 if "rPIE" in name else ITERATIONS)


def main() -> None:
    """The frames of `srtio3` repeat, on a detector of twice the reach. They show no one specimen,
    which the memory does not mind."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lines", type=int, default=256)
    parser.add_argument("--whole", action="store_true", help="cut nothing")
    options = parser.parse_args()
    lines, cut = options.lines, (lambda *_: nullcontext()) if options.whole else patch.object
    tile = np.pad(frames_of(options.folder, "srtio3"), [(0, 0), (0, 0), (32, 32), (32, 32)])
    keys = {f"optics.{key}": value for key, value in STATED.items()}
    keys |= {"memory": "6GiB", "slices": SLICES}
    with (
        tempfile.TemporaryDirectory() as folder,
        cut(native_scan, "runs_of", thinned_runs),
        cut(native_scan.NativeScan, "epoch", thinned_epoch),
        cut(Calibration, "_step", short_step),
    ):
        with h5py.File(data := f"{folder}/scan.h5", "w") as file:
            stored = file.create_dataset("data", (lines, lines, 128, 128), np.uint16)
            for line in range(lines):
                stored[line] = tile[line % len(tile), np.arange(lines) % len(tile)]
        settings = (f"--set={key}={value}" for key, value in keys.items())
        words = "reconstruct", data, "-o", f"{folder}/result.h5", "--threads=1", *settings
        command(words, standalone_mode=False)
        assert Path(folder, "result.h5").exists()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    heading("Frames", "Peak, GiB", "Processor seconds")
    row(f"{lines**2:,}", f"{peak:.2f}", f"{time.process_time():.0f}")


if __name__ == "__main__":
    main()
