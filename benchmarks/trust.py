"""Hunts for wrong verdicts and wrong error bars among hard cases. Prints Markdown.

python -m benchmarks.trust [--only INSTRUMENT] [--count N] [--list] [--jobs N]
python -m benchmarks.trust --fit    # the table of trust/factors.py, from other seeds and pictures
"""

import argparse
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.optimize

from benchmarks import trust_cases, trust_instruments, trust_single
from benchmarks.markdown import heading, row
from benchmarks.trust_cases import UNSEEN, Trial
from phaselift_cli.problems.base import RANKING
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust import assessment
from phaselift_cli.trust.contrast import contrast_of
from phaselift_cli.trust.factors import Factors, Terms
from phaselift_cli.trust.verdict import OVER_CONTRAST

WRONG, WRONG_CONTRAST, RIGHT_CONTRAST, EXACT = 0.2, 0.5, 0.15, 1e-3
CODED = "coded diffraction"
DRAWS = {CODED: trust_cases.draw_trial} | {
    name: partial(trust_instruments.draw_trial, name) for name in trust_instruments.RIGS
}
DRAWS |= {name: partial(trust_single.draw_trial, name) for name in trust_single.NAMES}
COUNTS = dict.fromkeys(DRAWS, 90) | {CODED: 700}
FITTING_COUNTS = COUNTS | {"near-field scan": 60, "cdi": 180}
FIRST_SEEDS = {"Fourier ptychography": UNSEEN + 1000}  # its earlier ones shaped the slow term
MOST_WRONG = dict.fromkeys(DRAWS, 0.03) | {CODED: 0.01}
LEAST_TRUSTED = 0.8
LEAST_FACTORS = Terms(1, 0, 0.8, 0, 0)  # these two sources count, however seldom the cases show it
QUANTILE, COVERED = 0.6, 0.85  # shares of the cases with an error below the estimate, and the bars


class Case(NamedTuple):
    seed: int
    labels: dict[str, str]
    verdict: str
    error: float  # relative, where the data see the image
    contrast: float  # of the truth
    estimate: float
    over_contrast: float  # the estimate over the contrast of the image
    within: float  # the share of those pixels that lie within twice their uncertainty
    size: float  # the norm of the uncertainty over that of the error
    terms: Terms | None = None
    own: float = 0.0  # the error that the instrument's findings estimate; the larger one counts

    @property
    def is_wrong(self) -> bool:
        return self.error > min(WRONG, WRONG_CONTRAST * self.contrast)

    @property
    def is_right(self) -> bool:
        return self.error <= RIGHT_CONTRAST * self.contrast

    @property
    def is_estimated(self) -> bool:
        return 1 / 3 <= self.estimate / min(self.error, 1) <= 3


def scored(seed: int, trial: Trial, outcome: Solution) -> Case:
    errors, truth, where = trial.errors(outcome)
    errors, bars = errors[where], outcome.arrays["uncertainty"][where]
    size, estimate = float(np.linalg.norm(errors)) + 1e-300, outcome.details["estimated_error"]
    return Case(
        seed,
        trial.labels,
        outcome.verdict,
        size / float(np.linalg.norm(truth[where])),
        1.0 if trial.labels["instrument"] == "pupil" else contrast_of(truth, where),
        estimate,
        outcome.details.get("contrast_error", estimate),
        float(np.mean(errors <= 2 * bars)),
        float(np.linalg.norm(bars)) / size,
    )


def judged(seed: int, trial: Trial, solver: Reconstruction) -> Case:
    with mock.patch.object(assessment, "weighed", wraps=assessment.weighed) as weighed:
        case = scored(seed, trial, solver.complete())
    if not weighed.called:
        return case
    is_single = trial.problem.kind in trust_single.NAMES
    findings = trial.problem.at(solver.params).findings() if is_single else []
    own = max((each.error for each in findings), default=0.0)
    return case._replace(terms=weighed.call_args.args[1], own=own)


def run(seed: int, name: str = CODED) -> Case:
    trial = DRAWS[name](seed)
    return judged(seed, trial, Reconstruction(trial.problem, trial.plan, Settings()))


def counts(cases: Sequence[Case]) -> dict[str, list[bool]]:
    """For each claim, whether it holds in each case that it speaks of."""
    noisy = [each for each in cases if each.labels["noise"] != "none"]
    return {
        "`good`, and wrong": [each.is_wrong for each in cases if each.verdict == "good"],
        "Right, and `good`": [each.verdict == "good" for each in cases if each.is_right],
        "Estimate within 3×": [each.is_estimated for each in cases if each.error > EXACT],
        "90 % of pixels within 2σ": [each.within >= 0.9 for each in noisy],
        "‖σ‖ at most twice the error": [each.size <= 2 for each in noisy],
    }


def _share(holds: list[bool]) -> str:
    return f"{sum(holds)}/{len(holds)}" + (f" ({np.mean(holds):.1%})" if holds else "")


def holds(name: str, cases: Sequence[Case]) -> bool:
    fooled, trusted, *_ = map(np.mean, counts(cases).values())
    return bool(fooled <= MOST_WRONG[name] and trusted >= LEAST_TRUSTED)


def fitted(name: str, cases: Sequence[Case]) -> Factors:
    """A quantile regression of the logarithms, with small factors where the cases leave them open.
    The limit is the middle of those that make the fewest mistakes."""
    loose = [each for each in cases if each.terms and each.estimate < 1 and each.error < 0.5]
    squares, errors = np.square([each.terms for each in loose]), np.log([e.error for e in loose])

    def estimated(factors: np.ndarray) -> np.ndarray:
        return np.maximum(np.sqrt(squares @ factors**2 + 1e-12), [each.own for each in loose])

    def loss(factors: np.ndarray) -> float:
        under = errors - np.log(estimated(factors))
        return np.sum(under * (QUANTILE - (under < 0))) + 0.1 * np.sum(np.log1p(factors**2))

    bounds = [(least, 30) for least in LEAST_FACTORS]
    found = scipy.optimize.minimize(loss, np.ones(len(bounds)), method="Powell", bounds=bounds).x
    estimates = estimated(found)
    margin = np.quantile(np.exp(errors) / estimates, COVERED)
    estimates *= [max(each.over_contrast / each.estimate / OVER_CONTRAST, 1) for each in loose]
    wrong, right = np.array([(each.is_wrong, each.is_right) for each in loose]).T
    # Each mistake weighs by the share of it that is allowed. The step is smoothed over the scatter.
    limits = np.arange(0.1, 0.165, 0.005)
    passed = 1 / (1 + (estimates / limits[:, None]) ** 6)
    costs = passed @ wrong / MOST_WRONG[name] + (1 - passed) @ right / (1 - LEAST_TRUSTED)
    limit = round(float(limits[costs.argmin()]), 3)
    return Factors(Terms(*found.round(2).tolist()), limit, round(float(margin), 2))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=DRAWS, action="append")
    parser.add_argument("--count", type=int)
    parser.add_argument("--first", type=int, help="the first seed")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--list", action="store_true", help="print every case")
    options, failed = parser.parse_args(), False
    numbers = FITTING_COUNTS if options.fit else COUNTS
    if not options.fit:
        heading("Cases", *RANKING, *counts([]))
    for name in options.only or DRAWS:
        first = options.first or (0 if options.fit else FIRST_SEEDS.get(name, UNSEEN))
        seeds = range(first, first + (options.count or numbers[name]))
        with ProcessPoolExecutor(options.jobs) as pool:
            cases = list(pool.map(partial(run, name=name), seeds))
        if options.fit:
            terms, limit, margin = fitted(name, cases)
            print(f'    "{name}": Factors(Terms{tuple(terms)}, {limit}, {margin}),', flush=True)
            continue
        verdicts = [each.verdict for each in cases]
        row(name, *map(verdicts.count, RANKING), *map(_share, counts(cases).values()))
        failed |= not holds(name, cases)
        for case in cases:
            if options.list or (case.verdict == "good" and case.is_wrong):
                print(case, file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
