"""A growing, drifting cell on a faulty bench: one series against separate runs.

python -m benchmarks.series [--count 50] [--size 48] [--photons 300] [--folder DIR]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.markdown import heading, row
from phaselift_cli.instruments.coded.bench.setup import simulate_bench
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.store.measurement_file import write_measurement
from phaselift_cli.io.store.results import read_result

OPTICS = Setup(wavelength="633 nm", pixel="32 um", distance="150 mm")
SAMPLES = 2.7  # camera pixels across a speckle
FAULTS = {
    **{"scale": 1.01, "rotation": 0.5, "offset": 3, "defocus": 1, "stroke": 0.9},
    **{"crosstalk": 0.12, "zero_order": 0.03, "background": 0.02},
}
GAINS = 0.05


def cell(size, time):
    """Its amplitude and unwrapped phase. From time 0 to 1 it drifts, and grows from 6 to 9 rad."""
    y, x = (np.indices((size, size)) + 0.5) / size - 0.5

    def bump(down, across, radius):
        return np.clip(1 - ((y - down) ** 2 + (x - across) ** 2) / radius**2, 0, None) ** 1.5

    body = bump(0.03, 0.1 * time - 0.05, 0.3 + 0.04 * time)
    nucleus = bump(0.05 * time, 0.1 * time - 0.03, 0.1)
    thickness = body + 0.15 * nucleus
    return 1 - 0.2 * body - 0.2 * nucleus, (6 + 3 * time) * thickness / thickness.max()


def acquire(path, size, time, photons, rng):
    """The bench and its masks stay; the laser's power and the photons do not."""
    specimen = Specimen(*cell(8 * size, time), (size, size))
    speckle = OPTICS["wavelength"] * OPTICS["distance"] / (size * OPTICS["pixel"])
    optics = OPTICS.model_copy(update={"detector_pixel": speckle / SAMPLES})
    recipe = Recipe(masks="phase", num_masks=6, optics=optics, faults=FAULTS)
    arrays = dict(simulate_bench(specimen, recipe, [0]).arrays)
    frames = arrays["intensities"]
    frames = frames * np.exp(GAINS * rng.standard_normal((len(frames), 1, 1)))
    arrays["intensities"] = rng.poisson(frames * (photons / frames.mean())).astype(np.float32)
    write_measurement(path, "masked-fourier", arrays, setup=optics)


def tfpr(*arguments):
    """Its records, and the CPU seconds that it took."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "phaselift_cli", *map(str, arguments), "--json", "--force"]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return [*map(json.loads, lines)], sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure(folder, name, size, *options):
    out, stack = folder / name, folder / f"{name}.tif"
    runs, seconds = tfpr("reconstruct", folder / "data", "-o", f"{out}/", "--threads=1", *options)
    scores, _ = tfpr("evaluate", out, "--flatten=curvature", "--stack", stack)
    errors = [each["relative_error"] for each in scores]
    phases = zip(tifffile.imread(stack)[:, 2], np.linspace(0, 1, len(runs)), strict=True)
    worst = max(np.abs(phase - cell(size, time)[1]).max() for phase, time in phases)
    still = cell(size, 0)[1] + cell(size, 1)[1] == 0
    first, *others = (read_result(Path(run["output"])).image[still] for run in runs)
    return {
        "run": name,
        "CPU seconds": f"{seconds:.1f}",
        "passes": sum(run["passes"] for run in runs),
        "good": sum(run["verdict"] == "good" for run in runs),
        "median error": f"{np.median(errors):.4f}",
        "worst error": f"{max(errors):.4f}",
        "worst pixel of the phase, rad": f"{worst:.2f}",
        "background drift, rad": f"{max(abs(np.angle(np.vdot(first, u))) for u in others):.3f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--photons", type=float, default=300)
    parser.add_argument("--folder", type=Path, help="Keep the files here.")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        folder, size = options.folder or Path(scratch), options.size
        (folder / "data").mkdir(parents=True, exist_ok=True)
        for index, time in enumerate(np.linspace(0, 1, options.count)):
            acquire(folder / f"data/{index:03}.h5", size, time, options.photons, rng)
        rows = [measure(folder, "series", size, "--series"), measure(folder, "separate", size)]
    heading(*rows[0])
    for each in rows:
        row(*each.values())


if __name__ == "__main__":
    main()
