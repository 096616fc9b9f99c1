"""Simulated scans with an unknown two-mode probe, positions off by a pixel, and 300 photons."""

import time
from pathlib import Path

import numpy as np

from benchmarks.markdown import heading, row
from phaselift_cli.core.resources import limit_blas_threads
from phaselift_cli.instruments.base import Answer, Build
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import instrument_named
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.images import read_image, read_phase
from phaselift_cli.solvers.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

PICTURES = Path(__file__).parents[1] / "sample_data"
FAULTS = {"second_mode": 0.2, "positions": 1.0}
SEEDS = range(200, 270, 10)
CASES = [
    ("camera", "cell", {}),
    ("cell", "camera", {}),
    ("retina", "camera", {}),
    ("microaneurysms", "retina", {}),
    ("cell", "camera", {"rotation": 30, "scale": 1.05, "mirrored": 1, "gains": 0.05}),
]


def run(amplitude: str, phase: str, faults: dict[str, float], seed: int) -> tuple:
    scanner, picture = instrument_named("ptychography"), read_image(PICTURES / f"{amplitude}.png")
    picture = 0.4 + 0.6 * picture / picture.max()
    specimen = Specimen(picture, read_phase(PICTURES / f"{phase}.png", 2.0), (192, 192))
    arrays = scanner.simulate(specimen, Recipe(photons=300, faults=FAULTS | faults), [seed]).arrays
    given = {"intensities": arrays["intensities"].astype(float), "positions": arrays["positions"]}
    began = time.process_time()
    problem = scanner.problem(Measurement(scanner.name, given), Build())
    outcome = Reconstruction(problem, Settings()).complete()
    seconds = time.process_time() - began
    answer = Answer([outcome.image], outcome.arrays, outcome.fitted, None)
    truth = scanner.under(answer, arrays["truth"])
    apart = scanner.aligned(answer, {"truth": truth}, 1.0) - truth
    true, found = arrays["truth_positions"], outcome.arrays["positions"]
    linear = np.column_stack([true, np.ones(len(true))])
    bent = found - linear @ np.linalg.lstsq(linear, found)[0]
    return (
        float(np.linalg.norm(apart) / np.linalg.norm(truth)),
        *(float(np.var(each, axis=0).sum() ** 0.5) for each in (found - true, bent)),
        len(outcome.arrays["probe"]) == 2,
        seconds,
    )


if __name__ == "__main__":
    limit_blas_threads()
    heading("Amplitude, phase", "Error", "Positions, px", "Less a linear map", "Two modes", "CPU s")
    for number, (amplitude, phase, faults) in enumerate(CASES):
        runs = [run(amplitude, phase, faults, seed + number) for seed in SEEDS]
        *figures, has_two, seconds = np.transpose(runs)
        row(
            f"{amplitude}, {phase}" + "; turned, mirrored, stretched, with gains" * bool(faults),
            *(f"{np.median(each):.3f} ({each.max():.3f})" for each in figures),
            f"{has_two.sum():.0f}/{len(runs)}",
            f"{np.median(seconds):.0f}",
        )
