"""The four experiments of Beinert and Bredies, as tables and figures.

python -m benchmarks.paper            experiments 1, 2 and 4
python -m benchmarks.paper --large    experiment 3
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import paper_figures
from benchmarks.paper_runs import ROOT, Bench, Run
from phaselift_cli.report.figures import render

# The paper's seconds and mean restarts.
PUBLISHED = {
    "dense": (383.23, "-"),
    "Lanczos 100/50": (139.51, "0.00"),
    "Lanczos 50/25": (67.94, "0.06"),
    "Lanczos 20/10": (60.03, "2.89"),
    "Lanczos 10/5": (57.62, "10.01"),
    "Lanczos 10/5 reweighted": (35.74, "4.89"),
}
AUTOMATIC = ("solver.tau=auto", "solver.sigma=auto", "thresholding.method=block")
UNWEIGHTED = "fidelity.weights=false"
SCORES = ("error", "on covered pixels", "residual", "highest rank", "rank one from", "passes")


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (heading, ["---"] * len(heading), *rows)
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


def score_table(runs: Sequence[Run]) -> str:
    def cells(run: Run) -> list[object]:
        scores = run.evaluation.scores
        figures = (scores.relative_error, scores.relative_error_covered, scores.residual)
        ranks = run.log["rank"].max(), run.rank_one_from or "never"
        passes = run.log["passes"][-1]
        return [run.label, *(f"{x:.1e}" for x in figures), *ranks, passes, f"{run.seconds:.1f}"]

    return table(("run", *SCORES, "seconds"), map(cells, runs))


def time_table(runs: Sequence[Run]) -> str:
    def cells(run: Run) -> list[str]:
        seconds, restarts = PUBLISHED[run.label]
        ours = "-" if run.label == "dense" else f"{run.log['restarts'].mean():.2f}"
        ratios = run.seconds / runs[0].seconds, seconds / PUBLISHED["dense"][0]
        return [run.label, f"{run.seconds:.1f}", *(f"{x:.2f}" for x in ratios), ours, restarts]

    heading = ("run", "seconds", "share of dense", "paper", "mean restarts", "paper")
    return table(heading, map(cells, runs))


def value_table(runs: Sequence[Run]) -> str:
    def rows(run: Run) -> Iterator[list[object]]:
        trace = np.linalg.norm(run.evaluation.comparison.truth) ** 2
        for iteration in (10, 20, 50, 100, 500, 1000):
            if iteration <= len(run.log["values"]):
                values = np.pad(run.log["values"][iteration - 1], (0, 3))[:3] / trace
                yield [run.label, iteration, *(f"{x:.3g}" for x in values)]

    heading = ("run", "iteration", "σ₀ / ‖truth‖²", "σ₁ / ‖truth‖²", "σ₂ / ‖truth‖²")
    return table(heading, (row for run in runs for row in rows(run)))


def thresholding(bench: Bench) -> tuple[list[Run], list[str]]:
    data = bench.simulate("1", "cell.png", 16, "--num-masks=8")
    runs = [bench.reconstruct("dense", "1_dense", data)]
    for k in (100, 50, 20, 10):
        sizes = f"thresholding.k={k}", f"thresholding.l={k // 2}"
        runs.append(bench.reconstruct(f"Lanczos {k}/{k // 2}", "1_lanczos", data, *sizes))
    runs.append(bench.reconstruct("Lanczos 10/5 reweighted", "1_reweighted", data))
    ours = [
        bench.reconstruct("block, automatic steps", "1_lanczos", data, *AUTOMATIC),
        bench.reconstruct("the same, reweighted", "1_reweighted", data, *AUTOMATIC),
    ]
    return runs[-2:], [time_table(runs), value_table(runs[-2:]), score_table(runs + ours)]


def smoothness(bench: Bench) -> tuple[list[Run], list[str]]:
    data = bench.simulate("2", "camera.png", 256, "--num-masks=4")
    runs = [bench.reconstruct(label, f"2_{label.lower()}", data) for label in ("L2", "Sobolev")]
    plain = [
        bench.reconstruct(f"{label} unweighted", f"2_{label.lower()}", data, UNWEIGHTED)
        for label in ("L2", "Sobolev")
    ]
    return runs, [score_table(runs + plain)]


def large(bench: Bench) -> tuple[list[Run], list[str]]:
    data = bench.simulate("3", "retina_1024.jpg", 1024, "--masks=gaussian", "--num-masks=8")
    run = bench.reconstruct("L2", "3_large", data)
    scores = run.evaluation.scores
    cost = [scores.iterations, scores.stop_reason, f"{run.peak_bytes / 2**30:.2f}"]
    return [run], [score_table([run]), table(("iterations", "stopped", "peak GiB"), [cost])]


def noise(bench: Bench) -> tuple[list[Run], list[str]]:
    runs = []
    for percent in (5, 10, 25):
        options = "--num-masks=4", f"--noise={percent / 100}"
        data = bench.simulate(f"4_{percent}", "camera.png", 256, *options)
        runs.append(bench.reconstruct(f"{percent} % noise", "4_noise", data))
    return runs, [score_table(runs)]


EXPERIMENTS = {1: thresholding, 2: smoothness, 3: large, 4: noise}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Rerun the paper's experiments.")
    parser.add_argument("--large", action="store_true", help="experiment 3, in place of the rest")
    parser.add_argument("--only", type=int, choices=EXPERIMENTS, help="one experiment")
    parser.add_argument("--output", type=Path, default=ROOT / "out" / "paper")
    parser.add_argument("--size", type=int, help="another image size, for a trial")
    parser.add_argument("--iterations", type=int, help="another count, for a trial")
    given = parser.parse_args(arguments)
    given.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.output, given.size, given.iterations)
    for number in [given.only] if given.only else [3] if given.large else [1, 2, 4]:
        shown, tables = EXPERIMENTS[number](bench)
        text = "\n".join([f"## Experiment {number}\n", *tables])
        (given.output / f"experiment_{number}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
        for draw in (paper_figures.pictures, paper_figures.curves):
            path = given.output / f"experiment_{number}_{draw.__name__}.png"
            path.write_bytes(render(partial(draw, shown)))
    print(f"The tables and figures are in {given.output}.")


if __name__ == "__main__":
    main()
