"""Time, passes and peak memory to an error of 1e-4, beside the baselines. Prints Markdown.

python -m benchmarks.speed [race] [lifted] [kernels] [growth] [large] [--repeats 3] [--threads 1]
python -m benchmarks.speed --short    # the race without the slow peers, and the lifted passes

A first run of each method finds the pass at which it reaches the error. The timed runs stop
there without looking at the truth. They take turns, and their time includes all set-up.
"""

import argparse
import io
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.fft

from benchmarks.baselines import BASELINES, SOLVEPHASE, Method, tfpr
from benchmarks.cases import PICTURES, Case
from benchmarks.markdown import heading, row
from phaselift_cli.cli.main import main as command
from phaselift_cli.core.resources import limit_blas_threads, reuse_freed_memory
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.io.store.results import read_result
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.memory import plan_memory
from phaselift_cli.solvers.settings import Settings

GOAL = 1e-4
MAX_PASSES = 500
LIFTED = partial(tfpr, polish=False)
METHODS: dict[str, Method] = {"tfpr": tfpr, "tfpr, lifted only": LIFTED, **BASELINES}


def passes_needed(method: Method, case: Case) -> int | None:
    reached = []

    def watch(image: Callable[[], np.ndarray], passes: int) -> bool:
        reached.extend([passes] * (case.error(image()) <= GOAL))
        return bool(reached) or passes >= MAX_PASSES

    method(case.masks, case.frames, 1, watch)
    return reached[0] if reached else None


def run_for(method: Method, masks: np.ndarray, frames: np.ndarray, threads: int, end: int) -> None:
    method(masks, frames, threads, lambda _, passes: passes >= end)


def in_turns(calls: dict[Any, Callable[[], object]], repeats: int) -> dict[Any, np.ndarray]:
    """Seconds for each call, after a round that is not counted."""
    seconds: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - began)
    return {name: np.array(each[1:]) for name, each in seconds.items()}


def with_range(ratios: Iterable[float]) -> str:
    low, middle, high = np.quantile(list(ratios), (0.1, 0.5, 0.9))
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def _mebibytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _measured(call: Callable[[], object]) -> tuple[float, float]:
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _mebibytes("VmRSS")
    call()
    return before, _mebibytes("VmHWM")


def memory(call: Callable[[], object]) -> tuple[float, float]:
    """MiB in a new process before the call, and at its peak. For Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, call).result()


def race(repeats: int, threads: int) -> None:
    passes: dict[str, list[int]] = {name: [] for name in METHODS}
    seconds: dict[str, list[float]] = {name: [] for name in METHODS}
    ratios: dict[str, list[float]] = {name: [] for name in METHODS}
    calls = {}
    for seed, picture in enumerate(PICTURES):
        case = Case(picture, 256, seed=seed)
        ends = {name: passes_needed(method, case) for name, method in METHODS.items()}
        present = {
            name: partial(run_for, METHODS[name], case.masks, case.frames, threads, end)
            for name, end in ends.items()
            if end
        }
        times, calls = in_turns(present, repeats), calls | present
        for name, each in times.items():
            passes[name].append(ends[name])
            seconds[name].extend(each)
            ratios[name].extend(each / times["tfpr"])
    heading("Method", "Reached", "Passes", "ms", "Time over tfpr's", "Added MiB")
    for name in METHODS:
        cells = ["", "", "", ""]
        if passes[name]:
            before, peak = memory(calls[name])
            cells = [f"{median(passes[name]):.0f}", f"{1000 * median(seconds[name]):.0f}"]
            cells += [with_range(ratios[name]), f"{peak - before:.0f}"]
        row(name, f"{len(passes[name])}/{len(PICTURES)}", *cells)


def lifted(repeats: int, threads: int) -> None:
    heading("Lifted only, 4 masks", *PICTURES)
    for kind in ("rademacher", "gaussian", "binary"):
        cases = (Case(name, 256, masks=kind, seed=seed) for seed, name in enumerate(PICTURES))
        row(kind, *(passes_needed(LIFTED, case) for case in cases))


def kernels(repeats: int, threads: int) -> None:
    """A call of an iteration is a round of 10, which holds a probe."""
    case = Case(PICTURES[0], 1024, masks="gaussian", num_masks=8)
    masks, image = case.masks.astype(np.float32), case.truth.astype(np.complex64)
    weights = case.frames.astype(np.float32)

    def plain() -> np.ndarray:
        fields = scipy.fft.fft2(masks * image, s=weights.shape[1:])
        back = scipy.fft.ifft2(fields * weights, overwrite_x=True)
        return (masks * back[:, :1024, :1024]).sum(axis=0)

    calls: dict[Any, Callable[[], object]] = {"scipy": plain}
    settings = Settings(polish=False, solver={"tolerance": 0})
    rounds: list[int] = []

    def iterate(steps: Any) -> None:
        rounds.append([next(steps) for _ in range(10)][-1]["passes"])

    for count in (1, 2):
        problem = MaskedFourier(case.masks, case.frames, threads=count)
        calls["normal", count] = partial(problem.adjoint, problem.weights(True), image)
        calls["iteration", count] = partial(
            iterate, Reconstruction(problem, CodedPlan, settings).steps()
        )
    times = in_turns(calls, repeats)
    passes = np.diff(rounds[::2])
    transforms = times["normal", 1] * passes / 2
    heading("1024×1024, 8 masks", "ms", "Ratio", "Of")
    cells = {
        "Normal operator, SciPy": (times["scipy"], times["scipy"] / times["normal", 1], "tfpr's"),
        "Lifted iteration": (
            times["iteration", 1] / 10,
            times["iteration", 1] / transforms,
            f"its {median(passes) / 10:.1f} passes alone",
        ),
        "Normal operator, 1 thread": (
            times["normal", 1],
            times["normal", 1] / times["normal", 2],
            "2 threads",
        ),
        "Lifted iteration, 1 thread": (
            times["iteration", 1] / 10,
            times["iteration", 1] / times["iteration", 2],
            "2 threads",
        ),
    }
    for name, (seconds, ratios, other) in cells.items():
        row(name, f"{1000 * median(seconds):.0f}", with_range(ratios), other)


def growth(repeats: int, threads: int) -> None:
    calls, ends = {}, {}
    for size in (256, 1024):
        case = Case(PICTURES[0], size)
        for name in ("tfpr", "tfpr, lifted only"):
            ends[name, size] = end = passes_needed(METHODS[name], case)
            calls[name, size] = partial(
                run_for, METHODS[name], case.masks, case.frames, threads, end
            )
    times = in_turns(calls, repeats)
    heading("4 Rademacher masks", "1024×1024", "Growth, for 16× the pixels")
    for name in ("tfpr", "tfpr, lifted only"):
        keys = [(name, 256), (name, 1024)]
        cost = f"{1000 * median(times[keys[1]]):.0f} ms, {ends[keys[1]]} passes"
        row(name, cost, with_range(times[keys[1]] / times[keys[0]]))


def _command(*arguments: object) -> None:
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), redirect_stderr(io.StringIO()):
        command([str(each) for each in arguments], standalone_mode=False)


def large(repeats: int, threads: int) -> None:
    """The whole command, from file to file, run to its default tolerance."""
    heading("Case", "Run", "Error", "Passes", "Solver seconds", "Peak GiB", "Estimate")
    for size, kind, count in ((1024, "gaussian", 8), (2048, "rademacher", 4)):
        case = Case(PICTURES[0], size, masks=kind, num_masks=count)
        need = partial(plan_memory, case.masks.shape, case.frames.shape, budget=2**60)
        runs = {"default": True, "lifted only": False}
        with tempfile.TemporaryDirectory() as folder:
            data, output = Path(folder, "data.npz"), Path(folder, "result.h5")
            np.savez(data, intensities=case.frames, masks=case.masks)
            for name, polish in runs.items():
                estimate = need(Settings(polish=polish)).bytes
                options = ("-o", output, "--force", "--threads", threads)
                options += (f"--set=polish={polish}",)
                _, peak = memory(partial(_command, "reconstruct", data, *options))
                result = read_result(output)
                row(
                    f"{size}×{size}, {count} {kind}",
                    name,
                    f"{case.error(result.image):.0e}",
                    result.summary["passes"],
                    f"{result.summary['seconds']:.1f}",
                    *(f"{each:.1f}" for each in (peak / 2**10, estimate / 2**30)),
                )


def main() -> None:
    tables = {table.__name__: table for table in (race, lifted, kernels, growth, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="|".join(tables))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--short", action="store_true")
    options = parser.parse_args()
    if options.short:
        options.tables = options.tables or ["race", "lifted"]
        for name in SOLVEPHASE:
            del METHODS[name]
    limit_blas_threads()  # as the command does, and for every method alike
    reuse_freed_memory()
    for name in options.tables or tables:
        tables[name](options.repeats, options.threads)


if __name__ == "__main__":
    main()
