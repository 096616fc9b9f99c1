"""A batch's throughput with one job and with two, and the parent's memory as the batch grows.

python -m benchmarks.batch [--items 200] [--size 64] [--repeats 3]
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil

from phaselift_cli.io.store.results import read_result

TFPR = (sys.executable, "-m", "phaselift_cli")
PICTURE = Path(__file__).parent.parent / "sample_data" / "retina_1024.jpg"
SAMPLING_SECONDS = 0.05


def simulate_crops(folder: Path, count: int, size: int) -> list[Path]:
    picture = iio.imread(PICTURE)
    middle = len(picture) // 4
    (folder / "crops").mkdir()
    corners = np.random.default_rng(0).integers(middle, 3 * middle - size, (count, 2))
    for index, (row, column) in enumerate(corners):
        crop = picture[row : row + size, column : column + size]
        iio.imwrite(folder / "crops" / f"{index:04}.png", crop)
    command = [*TFPR, "simulate", str(folder / "crops"), "-o", str(folder / "data")]
    subprocess.run(command, check=True, capture_output=True)
    return sorted((folder / "data").glob("*.h5"))


def run_batch(inputs: list[Path], output: Path, jobs: int) -> tuple[float, float]:
    """The whole command's seconds, and the parent process's peak resident MiB."""
    shutil.rmtree(output, ignore_errors=True)
    command = [*TFPR, "reconstruct", *map(str, inputs), "-o", str(output), "--jobs", str(jobs)]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(SAMPLING_SECONDS)
    if len(list(output.glob("*.h5"))) != len(inputs):
        raise RuntimeError(f"the batch with {jobs} jobs did not finish every item")
    return time.perf_counter() - started, peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=200)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = simulate_crops(folder, options.items, options.size)
        runs: dict[int, list[tuple[float, float]]] = {1: [], 2: []}
        for _ in range(options.repeats):
            for jobs, found in runs.items():
                found.append(run_batch(inputs, folder / f"jobs{jobs}", jobs))
        equal = sum(
            np.array_equal(*(read_result(folder / f"jobs{n}" / each.name).image for n in runs))
            for each in inputs
        )
        few = inputs[: max(2, len(inputs) // 10)]
        for jobs, found in runs.items():
            seconds, peaks = zip(*found, strict=True)
            print(
                f"--jobs {jobs}: {len(inputs) / statistics.median(seconds):.1f} items/s; parent "
                f"{run_batch(few, folder / 'few', jobs)[1]:.0f} MiB for {len(few)} items, "
                f"{max(peaks):.0f} MiB for {len(inputs)}"
            )
    ratios = [one[0] / two[0] for one, two in zip(runs[1], runs[2], strict=True)]
    with_range = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"two jobs against one: {statistics.median(ratios):.2f}x ({with_range})")
    print(f"images equal bit for bit: {equal} of {len(inputs)}")


if __name__ == "__main__":
    main()
