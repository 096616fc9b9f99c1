"""Success, error and verdict on default settings, beside the baselines. Prints Markdown.

python -m benchmarks.quality [clean] [noisy] [mismatched] [--seeds 4] [--size 128] [--jobs 2]

The baselines take most of the time, so their errors are kept in out/baselines.
"""

import argparse
import itertools
import json
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np

from benchmarks.baselines import BASELINES, unwatched
from benchmarks.cases import HARD, PICTURES, Case
from benchmarks.markdown import heading, row
from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.solvers.settings import Settings

KEPT = Path("out/baselines")
# Mask kind, mask count, oversampling, and the error that counts as success.
REGIMES = (
    ("phase", 1, 2, 1e-3),
    ("rademacher", 2, 1, 1e-3),
    ("phase", 2, 1, 1e-2),
    ("phase", 3, 1, 1e-3),
    ("gaussian", 3, 1, 1e-3),
    ("binary", 4, 1, 1e-3),
    ("octanary", 2, 2, 1e-3),
    ("rademacher", 4, 2, 1e-3),
)
NOISES = ({"noise": 0.05}, {"noise": 0.1}, {"noise": 0.25}, {"photons": 10}, {"photons": 1})
FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "masks shuffled": lambda frames: np.roll(frames, 1, axis=0),
    "flipped up-down": lambda frames: frames[:, ::-1],
    "flipped left-right": lambda frames: frames[:, :, ::-1],
    "transposed": lambda frames: frames.transpose(0, 2, 1),
}


class Run(NamedTuple):
    error: float
    verdict: str
    baselines: dict[str, float]
    swept: float = 0.0  # the least error over all α


def solve(case: Case, **settings: Any) -> Solution:
    return Reconstruction(
        MaskedFourier(case.masks, case.frames), CodedPlan, Settings(**settings)
    ).complete()


def baseline_errors(case: Case, goal: float = 0.0) -> dict[str, float]:
    """With a goal, each method stops once it is there."""

    def watch(image: Callable[[], np.ndarray], passes: int) -> bool:
        return passes % 20 < 10 and case.error(image()) <= goal

    if (kept := KEPT / f"{case.label}_{goal}.json").exists():
        return json.loads(kept.read_text())
    errors = {}
    for name, method in BASELINES.items():
        start = {"thorough": True} if name in ("GS", "RAAR") else {}
        with warnings.catch_warnings(action="ignore"):  # some diverge
            image = method(case.masks, case.frames, 1, watch if goal else unwatched, **start)
        errors[name] = case.error(image)
    KEPT.mkdir(parents=True, exist_ok=True)
    kept.write_text(json.dumps(errors))
    return errors


def clean_run(size: int, regime: tuple, name: str, seed: int) -> Run:
    kind, count, oversample, goal = regime
    case = Case(name, size, masks=kind, num_masks=count, oversample=oversample, seed=seed)
    outcome = solve(case)
    return Run(case.error(outcome.image), outcome.verdict, baseline_errors(case, goal))


def noisy_run(size: int, noise: dict, name: str, seed: int) -> Run:
    case = Case(name, size, seed=seed, **noise)
    outcome = solve(case)
    kind, alpha = outcome.details["fidelity"], outcome.details["alpha"]
    swept = min(
        case.error(solve(case, fidelity={"kind": kind, "alpha": each}, prior={"tv": tv}).image)
        for tv, powers in ((True, range(-3, 3)), (False, range(-7, 1)))
        for each in (alpha * 2.0**power for power in powers)
    )
    return Run(case.error(outcome.image), outcome.verdict, baseline_errors(case), swept)


def mismatched_run(size: int, fault: str, name: str, seed: int) -> str:
    kind, count, oversample, _ = REGIMES[(1, 2, 3, 7)[seed % 4]]
    case = Case(name, size, masks=kind, num_masks=count, oversample=oversample, seed=seed)
    case.frames = FAULTS[fault](case.frames)
    return solve(case).verdict


def clean_table(runs_of: Callable[..., list]) -> None:
    heading("Masks", "Goal", "Objects", "tfpr", "Median error", "GS", "RAAR", "solvephase", "Lost")
    judged = []
    for regime, (label, names) in itertools.product(
        REGIMES, (("pictures", PICTURES), ("texture", HARD[:1]), ("rough, white", HARD[1:]))
    ):
        kind, count, oversample, goal = regime
        runs = runs_of(clean_run, regime, names)
        judged += [(run, goal) for run in runs]
        wins = {name: sum(run.baselines[name] <= goal for run in runs) for name in BASELINES}
        row(
            f"{count} {kind}, {oversample}×",
            f"{goal:g}",
            label,
            f"{sum(run.error <= goal for run in runs)}/{len(runs)}",
            f"{median(run.error for run in runs):.1e}",
            wins.pop("GS"),
            wins.pop("RAAR"),
            max(wins.values()),
            sum(min(run.baselines.values()) <= goal < run.error for run in runs),
        )
    print("\nSuccessful runs:", dict(Counter(r.verdict for r, goal in judged if r.error <= goal)))
    print("Error above 0.05:", dict(Counter(r.verdict for r, _ in judged if r.error > 0.05)))


def with_range(values: Iterable[float]) -> str:
    values = list(values)
    return f"{mean(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def noisy_table(runs_of: Callable[..., list]) -> None:
    heading("Noise", "Error", "Best baseline", "Ratio", "To GS", "To the best α", "Verdicts")
    for noise in NOISES:
        runs = runs_of(noisy_run, noise, PICTURES)
        means = {name: mean(run.baselines[name] for run in runs) for name in BASELINES}
        best = min(means, key=means.__getitem__)
        row(
            ", ".join(f"{key} {value}" for key, value in noise.items()),
            f"{mean(run.error for run in runs):.3f}",
            f"{means[best]:.3f} ({best})",
            with_range(run.error / min(run.baselines.values()) for run in runs),
            with_range(run.error / run.baselines["GS"] for run in runs),
            with_range(run.error / run.swept for run in runs),
            dict(Counter(run.verdict for run in runs)),
        )


def mismatched_table(runs_of: Callable[..., list]) -> None:
    heading("Fault", "Verdicts")
    for fault in FAULTS:
        row(fault, dict(Counter(runs_of(mismatched_run, fault, PICTURES))))


def main() -> None:
    tables = {"clean": clean_table, "noisy": noisy_table, "mismatched": mismatched_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="|".join(tables))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    reuse_freed_memory()
    with ProcessPoolExecutor(options.jobs, initializer=limit_blas_threads) as pool:

        def runs_of(function: Callable, setting: object, names: Iterable[str]) -> list:
            pairs = itertools.product(names, range(options.seeds))
            return list(
                pool.map(partial(function, options.size, setting), *zip(*pairs, strict=True))
            )

        for name in options.tables or tables:
            tables[name](runs_of)


if __name__ == "__main__":
    main()
