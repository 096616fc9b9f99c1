"""What each step and heuristic is worth: every case is solved again without it.

python -m benchmarks.ablation [INSTRUMENT ...] [--seeds 2] [--first-seed 7000] [--only NAME ...]
"""

import argparse
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.cases import build_object
from benchmarks.coded_bench import random_specimen
from benchmarks.markdown import heading, row
from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.coded.bench.setup import EXAMPLE
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.ptychography import coarse_search, positions
from phaselift_cli.instruments.ptychography import plan as scan_plan
from phaselift_cli.instruments.ptychography.coarse_search import CoarseSearch
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.models.detector import AMPLITUDES
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.workflows.simulate import checked

EXACT = 1e-3  # errors below this count as equal
# Without these there is no answer.
NEEDED = {"lifted", "baseline", "one mode", "penalty path", "regularised", "denoised"}
NEEDED |= {"first image", "fit", "last", "rPIE", "last modes", "orthogonal", "strongest mode"}
NEEDED |= {"gauge"}
# What is no step of its own, and what takes its place.
HEURISTICS = {
    "ptychography": {
        "positions in the search": (coarse_search, "_stepped_positions", lambda *_: {}),
        "tilts in the search": (coarse_search, "_stepped_tilts", lambda *_: {}),
        "rPIE's epochs": (scan_plan, "Rpie", Descent),
        "Ronchigram shifts": (CoarseSearch, "_motion", None),
        "trials of all rotations": (CoarseSearch, "_turned", lambda *_: None),
        "trials of rotation and scale": (CoarseSearch, "_refined", lambda *_: None),
        "gains in the search": (coarse_search, "stepped_gains", lambda _, p, __: p["gains"]),
        "the loss for bright pixels": (positions, "BRIGHT", AMPLITUDES),
        "the penalty": (scan_plan.ScanCalibration, "prior", 0.0),
        "a second mode in the search": (CoarseSearch, "_doubled", lambda _, probe: probe),
    },
    "masked-fourier": {"the penalty": (CodedPlan, "regularises", False)},
}


class Case(NamedTuple):
    size: int
    options: dict = {}  # noqa: RUF012
    faults: dict = {}  # noqa: RUF012
    contrast: float = 1.0
    picture: str = ""  # in place of a random specimen


BEAM = {"positions": 1, "second_mode": 0.2}
COUNTS = {"photons": 300, "frames": 169}
NEAR = Setup(wavelength=1e-10, pixel=1e-7, distance=6e-4, propagation="near")
ASKEW = {"rotation": 30, "scale": 1.05, "mirrored": 1}
LEDS = {"defocus": 4, "aberrations": 0.7, "gains": 0.15, "background": 0.01, "angles": 0.03}
BENCH = {"scale": 1.015, "rotation": 1, "stroke": 0.9, "crosstalk": 0.15, "zero_order": 0.03}
BENCH |= {"gains": 0.05, "background": 0.05, "crop": 0.8}
CAMERA = {"cosmic_rays": 8, "gaps": 2, "flooded": 1, "camera_offset": 0.5}
PHASES = {"masks": "phase", "photons": 2000}
CASES = {
    "ptychography": {
        "positions": Case(96, COUNTS, BEAM),
        "sheared, diffuser": Case(96, COUNTS, BEAM | {"diffuser": 2}),
        "two frames far off": Case(96, COUNTS, {"positions": 0.5}),
        "four modes": Case(96, COUNTS, {"second_mode": 0.3, "diffuser": 0.1}),
        "askew": Case(96, COUNTS, BEAM | ASKEW | {"gains": 0.05}),
        "askew, diffuser": Case(96, COUNTS, {"rotation": 70, "diffuser": 3}),
        "scaled": Case(96, COUNTS, {"scale": 1.05}),
        "flicker, stray light": Case(96, COUNTS, {"gains": 0.3, "background": 0.05}),
        "varying beam": Case(96, COUNTS, {"beam_tilt": 0.3, "beam_defocus": 0.1}),
        "bad camera": Case(96, COUNTS, CAMERA | {"gains": 0.6}),
        "near field": Case(96, {"photons": 3000, "frames": 64, "optics": NEAR}, BEAM),
    },
    "fourier-ptychography": {
        "misaligned": Case(96, {"photons": 1000}, LEDS),
        "askew": Case(96, {"photons": 1000}, {"rotation": 20, "offset": 0.3, "defocus": 12}),
        "vignetting, bad camera": Case(96, {"photons": 1000}, CAMERA | {"vignetting": 0.1}),
    },
    "through-focus": {
        "steady": Case(64, {"photons": 5000}),
        "unsteady": Case(64, {"photons": 5000}, {"gains": 0.15, "shifts": 0.7, "defocus": 0.05}),
        "drift, bad camera": Case(
            64, {"photons": 5000}, CAMERA | {"drift": 1, "magnification": 0.05}
        ),
    },
    "pupil": {
        "bright": Case(48, {"photons": 2000}, {"z7": 0.5, "offset": 1.3, "gains": 0.1}, 0.2),
        "large bead": Case(48, {"photons": 500}, {"z11": 0.5, "blur": 1, "background": 1}, 0.2),
        "bad camera": Case(48, {"photons": 500}, CAMERA | {"z5": 0.3}, 0.2),
    },
    "masked-fourier": {
        "one mask": Case(48, {"masks": "phase", "num_masks": 1}),
        "rough, two masks": Case(48, {"num_masks": 2, "oversample": 1}, picture="rough"),
        "noise": Case(96, {"noise": 0.1}, picture="coins+clock"),
        "few photons": Case(48, {"photons": 10}),
        "a few points": Case(32, {"num_masks": 2, "masks": "phase"}, picture="points"),
        "three modes": Case(24, {"masks": "phase", "num_masks": 8, "modes": (1, 0.3, 0.1)}),
        "bench": Case(32, PHASES | {"optics": EXAMPLE}, BENCH | {"outliers": 0.001}),
        "bent response": Case(32, PHASES | {"optics": EXAMPLE}, {"curve": 0.5, "blur": 1.5}),
        "square specimen": Case(24, PHASES | {"optics": EXAMPLE}, picture="squares"),
        "rough bench": Case(24, PHASES | {"optics": EXAMPLE, "num_masks": 6}, picture="rough"),
        "optics unstated": Case(20, PHASES | {"optics": EXAMPLE}, BENCH | {"crop": 1}),
    },
}


class Score(NamedTuple):
    error: float
    positions: float  # pixels rms, or NaN
    seconds: float
    steps: list[str]


@cache
def simulated(name: str, label: str, seed: int) -> tuple[Measurement, dict]:
    instrument, case = instrument_named(name), CASES[name][label]
    drawn = random_specimen(np.random.default_rng(seed), case.size)
    if case.picture == "points":
        lots = np.random.default_rng(seed).permutation(case.size**2).reshape(drawn.shape)
        specimen = Specimen((lots < 2) * drawn.image, None, drawn.shape)
    elif case.picture == "squares":
        specimen = Specimen(np.kron(drawn.image, np.ones((12, 12))), None, drawn.shape)
    elif case.picture:
        specimen = Specimen(build_object(case.picture, case.size), None, drawn.shape)
    else:
        picture = 1 - case.contrast * 0.6 * (1 - drawn.picture)
        phase = case.contrast * 2 * drawn.phase / drawn.phase.max()
        specimen = Specimen(picture, phase, drawn.shape)
    recipe = checked(Recipe(problem=name, faults=case.faults, **case.options))
    made = instrument.simulate(specimen, recipe, [seed])
    truths = {key: each for key, each in made.arrays.items() if key.startswith("truth")}
    arrays = {key: 1.0 * each for key, each in made.arrays.items() if key not in truths}
    if "valid" in arrays:
        arrays["valid"] = arrays["valid"] != 0
    match label:  # faults that the simulators lack
        case "sheared, diffuser":
            arrays["positions"] @= [[1.02, 0.02], [0.02, 0.98]]
        case "two frames far off":
            arrays["positions"][[50, 110]] += [[4, -4], [-4, -3]]
        case "four modes":
            other = replace(recipe, faults=case.faults | {"diffuser": 1.5})
            arrays["intensities"] += instrument.simulate(specimen, other, [seed]).arrays[
                "intensities"
            ]
        case "optics unstated":
            arrays["intensities"] = np.fft.ifftshift(arrays["intensities"], (1, 2))
            return Measurement(name, arrays), truths
    return Measurement(name, arrays, made.setup), truths


def scored(name: str, label: str, seed: int, without: str = "") -> Score:
    instrument, (measurement, truths) = instrument_named(name), simulated(name, label, seed)
    heuristic, began = HEURISTICS.get(name, {}).get(without), time.process_time()
    with mock.patch.object(*heuristic) if heuristic else nullcontext():
        problem = instrument.problem(measurement, Build())
        plan = instrument.plan_for(measurement.setup)
        run = Reconstruction(problem, plan, Settings(), without=[without])
        outcome = run.complete()
    seconds = time.process_time() - began
    answer = Answer([outcome.image], outcome.arrays, outcome.fitted, outcome.pixel_size)
    where = 1.0 if problem.lit is None or "lit" in outcome.arrays else problem.lit
    truth = instrument.under(answer, truths["truth"]) * where
    apart = instrument.aligned(answer, truths | {"truth": truth}, where) - truth
    distance = np.nan
    if "truth_positions" in truths:
        off = outcome.arrays["positions"] - truths["truth_positions"]
        twin = outcome.arrays["positions"] + truths["truth_positions"]
        distance = min(float(np.var(each, axis=0).sum() ** 0.5) for each in (off, twin))
    error = float(np.linalg.norm(apart) / np.linalg.norm(truth))
    return Score(max(error, EXACT), distance, seconds, run.taken)


def ablate(name: str, seeds: range, only: list[str], pool: ProcessPoolExecutor) -> None:
    cases = [(name, label, seed) for label in CASES[name] for seed in seeds]
    whole = dict(zip(cases, pool.map(scored, *zip(*cases, strict=True)), strict=True))
    tasks = [
        (*case, step)
        for case, score in whole.items()
        for step in dict.fromkeys([*HEURISTICS.get(name, ()), *score.steps])
        if step not in NEEDED and step in (only or [step])
    ]
    by_step = defaultdict(list)
    for task, score in zip(tasks, pool.map(scored, *zip(*tasks, strict=True)), strict=True):
        by_step[task[3]].append((task[1], whole[task[:3]], score))
    for step, runs in by_step.items():
        ratios = [less.error / full.error for _, full, less in runs]
        label, full, less = runs[int(np.argmax(ratios))]
        moved = max(runs, key=lambda run: run[2].positions - run[1].positions)
        saved = sum(full.seconds - less.seconds for _, full, less in runs)
        row(
            name,
            step,
            len(runs),
            f"{np.exp(np.mean(np.log(ratios))):.2f}",
            f"{full.error:.3f} → {less.error:.3f} ({label})",
            "" if np.isnan(full.positions) else f"{moved[1][1]:.2f} → {moved[2][1]:.2f}",
            f"{saved / sum(full.seconds for _, full, _ in runs):.0%}",
        )


def as_the_command() -> None:
    limit_blas_threads()
    reuse_freed_memory()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instruments", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--only", nargs="+", default=[], help="the steps to leave out")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    figures = "Error, times", "Its worst rise", "That of the positions, px", "Time saved"
    heading("Instrument", "Without", "Runs", *figures)
    with ProcessPoolExecutor(initializer=as_the_command) as pool:
        for name in options.instruments or CASES:
            ablate(name, seeds, options.only, pool)
