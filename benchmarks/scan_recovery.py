"""Simulated scans with an unknown two-mode probe, positions off by a pixel, and 300 photons."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.markdown import heading, row
from phaselift_cli.core.resources import limit_blas_threads
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.images import read_image, read_phase
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

PICTURES = Path(__file__).parents[1] / "sample_data"
FAULTS = {"second_mode": 0.2, "positions": 1.0}
SEEDS = range(500, 560, 10)
SPECIMENS = [  # amplitude, phase
    ("camera", "cell"),
    ("cell", "camera"),
    ("retina", "camera"),
    ("microaneurysms", "retina"),
]
SCANS = {
    "Off by 1 px in all": {"positions": 0.5**0.5},
    "Off by 1 px along each axis": {},
    "That, with a diffuser": {"diffuser": 1},
    "That without, but turned by 30°, mirrored, 5 % larger, and with gains": {
        "rotation": 30,
        "scale": 1.05,
        "mirrored": 1,
        "gains": 0.05,
    },
}
TARGET = 0.3  # pixels


def run(amplitude: str, phase: str, faults: dict[str, float], seed: int) -> tuple:
    scanner, picture = instrument_named("ptychography"), read_image(PICTURES / f"{amplitude}.png")
    picture = 0.4 + 0.6 * picture / picture.max()
    specimen = Specimen(picture, read_phase(PICTURES / f"{phase}.png", 2.0), (192, 192))
    arrays = scanner.simulate(specimen, Recipe(photons=300, faults=FAULTS | faults), [seed]).arrays
    given = {"intensities": arrays["intensities"].astype(float), "positions": arrays["positions"]}
    began = time.process_time()
    problem = scanner.problem(Measurement(scanner.name, given), Build())
    outcome = Reconstruction(problem, scanner.plan, Settings()).complete()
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
    figures = "Error", "Positions, px", "Less a linear map"
    heading("Scan", "Amplitude, phase", *figures, f"Within {TARGET} px", "Two modes", "CPU s")
    with ProcessPoolExecutor(initializer=limit_blas_threads) as pool:
        for (name, faults), (number, pictures) in product(SCANS.items(), enumerate(SPECIMENS)):
            runs = [*pool.map(partial(run, *pictures, faults), np.add(SEEDS, number).tolist())]
            *errors, has_two, seconds = np.transpose(runs)
            row(
                name,
                ", ".join(pictures),
                *(f"{np.median(each):.3f} ({each.max():.3f})" for each in errors),
                *(f"{each.sum():.0f}/{len(runs)}" for each in (errors[1] <= TARGET, has_two)),
                f"{np.median(seconds):.0f}",
            )
