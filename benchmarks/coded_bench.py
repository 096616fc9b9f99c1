"""Self-calibration on coded benches, which are simulated on a finer grid than the solver's.

  faults  each fault alone, with `calibrate: none` and on the defaults
  random  benches with random specimens and random faults
  large   256×256 mask pixels and 2048×2048 frames, through the command line

The specimens have detail within each mask pixel, and the camera has 12 bits and clips.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.markdown import heading, row
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.coded.bench.setup import EXAMPLE
from phaselift_cli.instruments.matching import matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import MASKED_FOURIER
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.images import read_image
from phaselift_cli.io.store.results import read_result
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

SAMPLES = Path(__file__).parent.parent / "sample_data"
PICTURES = ("camera.png", "cell.png", "microaneurysms.png", "retina.png")
CODED = instrument_named(MASKED_FOURIER)
FULL_SCALE, ELECTRONS = 4095, 2.5  # in one count
LENSLESS = Setup(distance=0.03, propagation="near").over(EXAMPLE)
SINGLE_FAULTS = {
    "none": {},
    "focal length 1 % off": {"scale": 1.01},
    "camera turned by 0.5°": {"rotation": 0.5},
    "beam 5 pixels off": {"offset": 5},
    "stroke 0.9": {"stroke": 0.9},
    "response bent by 0.5 rad": {"curve": 0.5},
    "crosstalk of 0.2 pixels": {"crosstalk": 0.2},
    "3 % of zero order": {"zero_order": 0.03},
    "gains that vary by 10 %": {"gains": 0.1},
    "10 % of stray light": {"background": 0.1},
    "blur of 1.5 pixels": {"blur": 1.5},
    "0.1 % of hot pixels": {"outliers": 0.001},
}


class Solved(NamedTuple):
    error: float
    verdict: str
    stroke: float
    seconds: float


def random_specimen(rng: np.random.Generator, side: int) -> Specimen:
    def picture() -> np.ndarray:
        whole = np.rot90(read_image(SAMPLES / rng.choice(PICTURES)), rng.integers(4))
        size = int(min(whole.shape) * rng.uniform(0.5, 1))
        top, left = (rng.integers(n - size + 1) for n in whole.shape)
        part = whole[top : top + size, left : left + size]
        return (part - part.min()) / np.ptp(part)

    floor = rng.uniform(0.1, 0.7)
    return Specimen(floor + (1 - floor) * picture(), rng.uniform(1, 6) * picture(), (side, side))


def random_faults(rng: np.random.Generator) -> dict[str, float]:
    ranges = {
        **{"scale": (0.98, 1.02), "rotation": (-1.5, 1.5), "offset": (0, 5), "defocus": (-3, 3)},
        **{"stroke": (0.85, 1.15), "zero_order": (0, 0.05), "crosstalk": (0, 0.2)},
        **{"gains": (0, 0.05), "background": (0, 0.05)},
    }
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def record(specimen: Specimen, optics: Setup, faults: dict[str, float], seed: int) -> Measurement:
    kind, count = ("binary", 8) if optics.propagation == "near" else ("phase", 4)
    faults = {k: v for k, v in faults.items() if kind == "phase" or k != "stroke"}
    recipe = Recipe(masks=kind, num_masks=count, optics=optics, faults={"crop": 0.8} | faults)
    arrays, rng = dict(CODED.simulate(specimen, recipe, [seed]).arrays), np.random.default_rng(seed)
    light = arrays["intensities"] * FULL_SCALE / np.quantile(arrays["intensities"], 0.995)
    counts = np.rint(rng.poisson(light * ELECTRONS) / ELECTRONS + rng.normal(size=light.shape))
    is_clipped = light > FULL_SCALE if "outliers" not in faults else np.zeros(light.shape, bool)
    arrays |= {"intensities": counts, "valid": ~is_clipped}
    return Measurement(MASKED_FOURIER, arrays, optics, truths={"truth": arrays.pop("truth")})


def error_of(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(matched(image, truth, "defocus") - truth) / np.linalg.norm(truth))


def solve(measurement: Measurement, **settings: str) -> Solved:
    began = time.process_time()
    problem, plan = CODED.problem(measurement, Build()), CODED.plan_for(measurement.setup)
    found = Reconstruction(problem, plan, Settings(**settings)).complete()
    seconds, stroke = (
        time.process_time() - began,
        found.details.get("calibration", {}).get("stroke", 1),
    )
    return Solved(error_of(found.image, measurement.truth), found.verdict, stroke, seconds)


def faults_table() -> None:
    heading("Fault", "`calibrate: none`", "Default", "Verdict")
    specimen = random_specimen(np.random.default_rng(0), 64)
    for name, faults in SINGLE_FAULTS.items():
        measurement = record(specimen, EXAMPLE, faults, 0)
        plain, fitted = solve(measurement, calibrate="none"), solve(measurement)
        row(name, f"{plain.error:.3f}", f"{fitted.error:.3f}", fitted.verdict)


def random_table(count: int, lensless: int) -> None:
    heading("Benches", "Passed", "Median error", "Worst error", "Worst stroke", "Median CPU s")
    for name, optics, runs, limit in (
        ("lens", EXAMPLE, count, 0.04),
        ("lensless", LENSLESS, lensless, 0.03),
    ):
        results, passed = [], 0
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            specimen, faults = random_specimen(rng, 64), random_faults(rng)
            found = solve(record(specimen, optics, faults, seed))
            miss = abs(found.stroke - faults["stroke"]) if optics is EXAMPLE else 0
            passed += found.error <= limit and found.verdict == "good" and miss <= 0.02
            results.append((found.error, miss, found.seconds))
            print(name, seed, found, file=sys.stderr)
        if results:
            errors, misses, seconds = np.transpose(results)
            figures = (f"{each:.3f}" for each in (np.median(errors), errors.max(), misses.max()))
            row(name, f"{passed} of {runs}", *figures, f"{np.median(seconds):.1f}")


def large_table() -> None:
    rng, optics = np.random.default_rng(0), Setup(distance=0.6).over(EXAMPLE)
    faults = {"scale": 1.02, "rotation": 1.5, "offset": 5, "stroke": 0.85, "zero_order": 0.05}
    faults |= {"crop": 2047.5 / 2025.4}
    made = record(random_specimen(rng, 256), optics, random_faults(rng) | faults, 0)
    with tempfile.TemporaryDirectory() as name:
        folder, truth = Path(name), made.truth
        np.savez(folder / "frames.npz", **made.arrays)
        config = {"data": "frames.npz", "optics": optics.stated(), "output": "result.h5"}
        (folder / "config.json").write_text(json.dumps(config))
        shape, began = made.intensities.shape, time.perf_counter()
        del made
        command = [sys.executable, "-m", "phaselift_cli", "reconstruct", folder / "config.json"]
        done = subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE)
        seconds, use = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        result = read_result(folder / "result.h5")
    heading("Frames", "Error", "Verdict", "Seconds", "CPU seconds", "Peak MiB")
    figures = round(seconds), round(use.ru_utime + use.ru_stime), use.ru_maxrss // 1024
    row(
        "×".join(map(str, shape)),
        f"{error_of(result.image, truth):.3f}",
        json.loads(done.stdout)["verdict"],
        *figures,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=("faults", "random", "large"))
    parser.add_argument("--count", type=int, default=40, help="random benches with a lens")
    parser.add_argument("--lensless", type=int, default=3, help="and without")
    given = parser.parse_args()
    if given.table == "random":
        random_table(given.count, given.lensless)
    else:
        {"faults": faults_table, "large": large_table}[given.table]()


if __name__ == "__main__":
    main()
