"""The memory and the time of an epoch on long scans of 16-bit frames.

python -m benchmarks.scan_long [--frames 10000 40000] [--step 12] [--iterations 12]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.ndimage

from benchmarks.markdown import heading, row
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.instruments.ptychography.probes import defocused, frequencies
from phaselift_cli.io.store.results import read_result
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.scan import Scan

SIDE, PHOTONS = 128, 30


def write_scan(path: Path, frames: int, step: float) -> None:
    """Row by row, so that this process stays small. The noise is Gaussian, which is quicker."""
    rng, width = np.random.default_rng(0), round(frames**0.5)
    positions = step * (np.indices((width, width)).reshape(2, -1).T + rng.random((width**2, 2)))
    size = int(step * width) + SIDE + 2
    phase = scipy.ndimage.gaussian_filter(rng.standard_normal((size, size), np.float32), 2)
    truth = np.exp(0.5j * phase / phase.std())
    beam = np.exp(-((np.hypot(*frequencies((SIDE, SIDE))) / 0.2) ** 12))
    probe = defocused(beam * PHOTONS / beam.mean(), 150).astype(np.complex64)
    with h5py.File(path, "w") as file:
        file["positions"], file["truth"] = positions, truth
        stored = file.create_dataset("intensities", (width**2, SIDE, SIDE), np.uint16)
        for first in range(0, width**2, width):
            line = positions[first : first + width]
            engine = scan_engine(Scan(probe, line, truth.shape, (SIDE, SIDE)))
            means = engine.frames.unpack(engine.predict(engine.model.start | {IMAGE: truth}))
            noisy = means + np.sqrt(means) * rng.standard_normal(means.shape, np.float32)
            stored[first : first + width] = np.rint(np.maximum(noisy, 0))


def measure(folder: Path, frames: int, step: float, iterations: int) -> list[str]:
    data, result = folder / "scan.h5", folder / "result.h5"
    write_scan(data, frames, step)
    keys = ["memory=4GiB", f"solver.iterations={iterations}"]
    command = ["reconstruct", data, "-o", result, "--force", "--json", "--threads=1"]
    command += [f"--set={key}" for key in keys]
    run = subprocess.Popen(
        [sys.executable, "-m", "phaselift_cli", *command], stdout=subprocess.PIPE
    )
    record = json.load(run.stdout)
    usage = os.wait4(run.pid, 0)[2]
    epoch = np.median(np.diff(read_result(result).log["seconds"][:6]))
    return [
        f"{frames:,}",
        f"{usage.ru_maxrss / 2**20:.2f}",
        f"{epoch:.2f}",
        f"{1e6 * epoch / frames:.0f}",
        f"{record['amplitude_residual']:.4f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[4900, 10_000, 40_000])
    parser.add_argument("--step", type=float, default=12)
    parser.add_argument("--iterations", type=int, default=12)
    parser.add_argument("--folder", type=Path, help="to keep the last scan and its result in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        heading("Frames", "Peak, GiB", "An epoch, s", "A frame, µs", "Residual")
        for frames in options.frames:
            row(*measure(folder, frames, options.step, options.iterations))
