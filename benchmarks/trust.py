"""Hunts for wrong verdicts and wrong error bars among small, hard cases. Prints Markdown.

python -m benchmarks.trust [--count 1000] [--first SEED] [--list]
"""

import argparse
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.markdown import heading, row
from benchmarks.trust_cases import UNSEEN, Trial, draw_trial
from phaselift_cli.problems.base import RANKING
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.solvers.settings import Settings

WRONG, RIGHT, EXACT = 0.2, 0.05, 1e-3
GROUPS = ("instrument", "object", "masks", "noise", "fault")


class Case(NamedTuple):
    seed: int
    labels: dict[str, str]
    verdict: str
    error: float  # relative, where the data see the image
    estimate: float
    within: float  # the share of those pixels that lie within twice their uncertainty
    size: float  # the norm of the uncertainty over that of the error

    @property
    def is_estimated(self) -> bool:
        return 1 / 3 <= self.estimate / min(self.error, 1) <= 3

    @property
    def is_noisy(self) -> bool:
        return self.labels["noise"] != "none"


def scored(seed: int, trial: Trial, outcome: Solution) -> Case:
    errors, truth, where = trial.errors(outcome)
    errors, bars = errors[where], outcome.arrays["uncertainty"][where]
    size = float(np.linalg.norm(errors)) + 1e-300
    return Case(
        seed,
        trial.labels,
        outcome.verdict,
        size / float(np.linalg.norm(truth[where])),
        outcome.details["estimated_error"],
        float(np.mean(errors <= 2 * bars)),
        float(np.linalg.norm(bars)) / size,
    )


def run(seed: int) -> Case:
    trial = draw_trial(seed)
    return scored(seed, trial, Reconstruction(trial.problem, trial.plan, Settings()).complete())


def counts(cases: Sequence[Case]) -> dict[str, list[bool]]:
    """For each claim, whether it holds in each case that it speaks of."""
    noisy = [each for each in cases if each.is_noisy]
    return {
        f"`good`, with an error above {WRONG}": [
            each.error > WRONG for each in cases if each.verdict == "good"
        ],
        f"Within {RIGHT}, and `good`": [
            each.verdict == "good" for each in cases if each.error <= RIGHT
        ],
        "Estimate within 3×": [each.is_estimated for each in cases if each.error > EXACT],
        "90 % of pixels within 2σ": [each.within >= 0.9 for each in noisy],
        "‖σ‖ at most twice the error": [each.size <= 2 for each in noisy],
    }


def _share(holds: list[bool]) -> str:
    return f"{sum(holds)}/{len(holds)}" + (f" ({np.mean(holds):.1%})" if holds else "")


def report(cases: Sequence[Case]) -> None:
    heading("Cases", *counts([]))
    row("all", *map(_share, counts(cases).values()))
    for group in GROUPS:
        for label in sorted({each.labels[group] for each in cases if group in each.labels}):
            some = [each for each in cases if each.labels.get(group) == label]
            row(f"{group}: {label}", *map(_share, counts(some).values()))
    heading("Error", *RANKING)
    for low, high in ((0, RIGHT), (RIGHT, WRONG), (WRONG, np.inf)):
        verdicts = [each.verdict for each in cases if low < each.error <= high]
        row(f"{low} to {high}", *map(verdicts.count, RANKING))
    within, sizes = np.array([(each.within, each.size) for each in cases if each.is_noisy]).T
    low, middle, high = np.quantile(sizes, [0.1, 0.5, 0.9])
    print(
        f"\nOn noisy data, {within.mean():.1%} of pixels lie within twice their uncertainty. Its "
        f"norm is {middle:.2f} times the error's (10 % to 90 %: {low:.2f} to {high:.2f})."
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=UNSEEN, help="the first seed")
    parser.add_argument("--list", action="store_true", help="print every case")
    options, cases = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        cases.append(case := run(seed))
        if options.list or (case.verdict == "good" and case.error > WRONG):
            print(case, flush=True)
    report(cases)
    print(f"It took {time.process_time():.0f} CPU seconds.")
    fooled, trusted, estimated, *_ = map(np.mean, counts(cases).values())
    return int(not (fooled <= 0.01 and trusted >= 0.85 and estimated >= 0.85))


if __name__ == "__main__":
    sys.exit(main())
