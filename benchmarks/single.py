"""One frame: simulated particles and holograms, and the speed of a start. Prints Markdown.

python -m benchmarks.single [particles] [holograms] [speed] [--first SEED]
"""

import argparse
import time

import numpy as np
import scipy.fft

from benchmarks.markdown import heading, row
from benchmarks.particles import FIELDS
from benchmarks.trust_cases import UNSEEN, trial_of
from benchmarks.trust_single import hologram, pattern
from phaselift_cli.core.native import best_kernels
from phaselift_cli.engines.projections import NativeProjector, Projector
from phaselift_cli.instruments.cdi.alignment import aligned, centred, distance, fitted_to
from phaselift_cli.instruments.cdi.starts import schedule
from phaselift_cli.instruments.simulation import Simulated
from phaselift_cli.models.propagation import Waves
from phaselift_cli.problems.operator_problem import scaled_to
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.solvers.settings import Settings


def solved(name: str, made: Simulated) -> tuple[Solution, float]:
    began, trial = time.process_time(), trial_of({}, name, made)
    solution = Reconstruction(trial.problem, trial.plan, Settings()).complete()
    return solution, time.process_time() - began


def particles(first: int) -> None:
    """The error is that after shift, twin and a complex factor. A tilt counts."""
    heading("Seed", "Particle", "Error", "Estimate", "Verdict", "CPU s")
    errors = []
    for seed in range(first, first + 30):
        kind, made = pattern(np.random.default_rng(seed), 128, bool(seed % 2))
        found, seconds = solved("cdi", made)
        truth = centred(made.arrays["truth"])
        image = aligned(fitted_to(found.image, truth.shape), truth)
        errors.append(distance(scaled_to(image, truth), truth))
        figures = errors[-1], found.details["estimated_error"]
        row(seed, kind, *(f"{each:.3f}" for each in figures), found.verdict, f"{seconds:.1f}")
    print(f"\n{np.sum(np.less_equal(errors, 0.2))} within 0.2; median {np.median(errors):.3f}")


def back_propagated(made: Simulated) -> np.ndarray:
    (frame,), setup = np.sqrt(made.arrays["intensities"]), made.setup
    wide = np.pad(frame, len(frame), constant_values=np.median(frame))
    lag = Waves.of(wide.shape, setup["wavelength"] / setup["pixel"]).lag
    back = np.exp(-1j * lag * setup.distances(1)[0] / setup["pixel"])
    return scipy.fft.ifft2(scipy.fft.fft2(wide) * back)[(slice(len(frame), -len(frame)),) * 2]


def holograms(first: int) -> None:
    """Errors over the contrast, as the median and the worst. The solver is told a distance that is
    10 % off, and back-propagation the true one."""
    heading("Specimen", "Cases", "Back-propagation", "tfpr", "Distance off by", "CPU s")
    for kind in FIELDS:
        figures = []
        for seed in range(first, first + (12 if kind == "absorbing" else 4)):
            made = hologram(np.random.default_rng(seed), 96, kind)
            truth, (true,) = made.arrays["truth"], made.setup.distances(1)
            stated = made.setup.model_copy(update={"defocus": (true * (0.9, 1.1)[seed % 2],)})
            found, seconds = solved("through-focus", made._replace(setup=stated))
            images = back_propagated(made), found.image
            errors = [np.linalg.norm(scaled_to(each, truth) - truth) for each in images]
            off = abs(found.details["calibration"]["defocus"][0] / true - 1)
            figures.append([*errors / np.linalg.norm(truth - truth.mean()), off, seconds])
        columns = zip(np.transpose(figures), (".2f", ".2f", ".1%", ".1f"), strict=True)
        row(kind, len(figures), *(f"{np.median(c):{f}}, {c.max():{f}}" for c, f in columns))


def speed(first: int) -> None:
    """One whole start, in turns. The last column is for SciPy's transforms alone."""
    heading("Field", "C, ms", "SciPy and NumPy, ms", "Ratio", "Of the transforms alone")
    for side in (64, 128, 256, 512):
        rng = np.random.default_rng(first)
        _, made = pattern(rng, side, False)
        data, valid = (np.fft.ifftshift(made.arrays[key][0]) for key in ("intensities", "valid"))
        bounds = data.astype("f"), np.where(valid, data, np.inf).astype("f")
        support = fitted_to(np.ones((side // 3,) * 2, bool), data.shape)
        start, stages = (support * rng.random(data.shape)).astype("F"), schedule(0, rng)
        times = np.zeros((5 if side < 512 else 2, 3))
        for turn in times:
            for at, each in enumerate(
                (NativeProjector(*bounds, best_kernels()), Projector(*bounds))
            ):
                state, began = (start.copy(), support.copy()), time.process_time()
                for stage in stages:
                    each.run(*state, stage)
                turn[at] = time.process_time() - began
            began = time.process_time()
            for _ in range(sum(stage.steps for stage in stages)):
                scipy.fft.ifft2(scipy.fft.fft2(start), overwrite_x=True)
            turn[2] = time.process_time() - began
        ratios = (f"{each:.1f}" for each in np.median(times[:, 1:] / times[:, :1], axis=0))
        row(f"{side}²", *(f"{1e3 * each:.0f}" for each in np.median(times, axis=0)[:2]), *ratios)


def main() -> None:
    parts = {each.__name__: each for each in (particles, holograms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--first", type=int, default=UNSEEN, help="the first seed")
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.first)


if __name__ == "__main__":
    main()
