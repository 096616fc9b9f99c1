"""Recovery of partially coherent light. Prints Markdown.

python -m benchmarks.coherence [success] [accuracy] [coherent] [--seeds 4]
"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from benchmarks.cases import HARD, PICTURES, build_object
from benchmarks.markdown import heading, row
from phaselift_cli import retrieve_phase
from phaselift_cli.core.coherence import tensor_error
from phaselift_cli.core.factors import random_block
from phaselift_cli.core.lbfgs import Lbfgs
from phaselift_cli.core.resources import limit_blas_threads
from phaselift_cli.core.stall import Stall
from phaselift_cli.instruments.coded.light import fibre_light
from phaselift_cli.instruments.coded.masks import MASK_KINDS
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.models.base import IMAGE

STEPS = 1000
SUCCESS = 1e-3


def light(seed: int, size: int, rank: int, decay: float) -> np.ndarray:
    image = build_object(PICTURES[seed % len(PICTURES)], size)
    return fibre_light(image, decay ** np.arange(rank), np.random.default_rng(seed))


def descent(frames: np.ndarray, masks: np.ndarray, rank: int, seed: int) -> np.ndarray:
    """L-BFGS on the amplitudes, over as many random modes as there truly are."""
    problem, lbfgs, stall = MaskedFourier(masks, frames), Lbfgs(), Stall(50, 0.99)
    shape = (rank, *masks.shape[1:])

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        fit = problem.engine.evaluate({IMAGE: point.reshape(shape)})
        return fit.loss, fit.gradients[IMAGE].ravel()

    rng = np.random.default_rng(seed)
    start = random_block(rng, rank, masks[0].size, np.dtype(np.complex64)).ravel()
    lbfgs.begin(start * (problem.total_light**0.5 / np.linalg.norm(start)), 1.0)
    for _ in range(STEPS):
        lbfgs.step(objective)
        stall.observe(lbfgs.value)
        if stall.stalled or lbfgs.value < 1e-12 * problem.frames.used_count:
            break
    return lbfgs.point.reshape(shape) * problem.tensor_scale**0.5


def success(seeds: int) -> None:
    """In each cell tfpr's successes, and those of the descent. The weights halve, or are equal."""
    counts, wrongly_good = (3, 4, 5, 6, 8, 12), 0
    heading("Modes", *(f"{count} masks" for count in counts))
    for rank in (2, 3, 4, 6):
        cells = []
        for count in counts:
            ours = theirs = 0
            for seed in range(seeds):
                truth = light(seed, 24, rank, (0.5, 1.0)[seed % 2])
                frames, masks = simulate(truth, masks="phase", num_masks=count, seed=seed)
                found = retrieve_phase(frames, masks, calibrate="none")
                error = tensor_error(found.modes, truth)
                ours += error < SUCCESS and found.rank == rank
                wrongly_good += error > 0.2 and found.verdict == "good"
                theirs += tensor_error(descent(frames, masks, rank, seed), truth) < SUCCESS
            cells.append(f"{ours} / {theirs}")
        row(rank, *cells)
    print(f"\nCalled good with an error above 0.2: {wrongly_good}")


def accuracy(seeds: int) -> None:
    heading("64×64, on default settings", "Ranks", "Verdicts", "Largest error", "Most iterations")
    for rank, count, photons in ((3, 8, None), (4, 12, 3000)):
        runs = []
        for seed in range(seeds):
            truth = light(seed, 64, rank, (0.5, 1.0)[seed % 2])
            made = simulate(truth, masks="phase", num_masks=count, photons=photons, seed=seed)
            found = retrieve_phase(*made)
            runs.append(
                (found.rank, found.verdict, tensor_error(found.modes, truth), found.iterations)
            )
        ranks, verdicts, errors, iterations = zip(*runs, strict=True)
        case = f"{rank} modes, {count} masks, {photons or 'no'} {'photons' if photons else 'noise'}"
        row(
            case,
            *(dict(Counter(each)) for each in (ranks, verdicts)),
            f"{max(errors):.1e}",
            max(iterations),
        )


def coherent(seeds: int) -> None:
    noises = [{}, {"noise": 0.03}, {"noise": 0.25}, {"photons": 2}, {"photons": 300}]
    ranks: Counter[int] = Counter()
    grid = product(noises, MASK_KINDS, ((4, 2), (8, 2), (12, 1), (6, 1.5)))
    for seed, (noise, kind, (count, padding)) in enumerate(grid):
        image = build_object((PICTURES + HARD)[seed % 9], 24)
        made = simulate(image, masks=kind, num_masks=count, oversample=padding, seed=seed, **noise)
        ranks[retrieve_phase(*made).rank] += 1
    heading("Coherent light, rank", "Runs")
    for rank, runs in sorted(ranks.items()):
        row(rank, runs)


def main() -> None:
    tables = {table.__name__: table for table in (success, accuracy, coherent)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="|".join(tables))
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    limit_blas_threads()
    for name in options.tables or tables:
        tables[name](options.seeds)


if __name__ == "__main__":
    main()
