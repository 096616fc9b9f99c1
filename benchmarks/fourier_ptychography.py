"""Fourier ptychography with no settings, on simulated microscopes and several specimens."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.markdown import heading, row
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.simulation import Recipe, Specimen, resized
from phaselift_cli.io.images import read_image
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

SAMPLES = Path(__file__).parent.parent / "sample_data"
INSTRUMENT = instrument_named("fourier-ptychography")
SHAPE = (192, 192)
USUAL = Recipe(optics=INSTRUMENT.example, photons=1000)
MISALIGNED = {"defocus": 4, "aberrations": 0.7, "gains": 0.15, "background": 0.01}
MISALIGNED |= {"angles": 0.03, "rotation": 2, "offset": 0.1}
TURNED = {"rotation": 20, "mirrored": 1, "offset": 0.3, "scale": 1.05}
CASES = {
    "no faults": ("pictures", USUAL),
    "30 photons a pixel": ("pictures", replace(USUAL, photons=30)),
    "defocus of 15 rad": ("pictures", replace(USUAL, faults={"defocus": 15})),
    "LEDs mirrored, turned by 20°": ("pictures", replace(USUAL, faults=TURNED)),
    "pixels that average": ("pictures", replace(USUAL, faults={"binned": 1})),
    "seven faults at once": ("pictures", replace(USUAL, faults=MISALIGNED)),
    "the same, clear cells of 6 rad": ("cells", replace(USUAL, faults=MISALIGNED)),
    "the same, bars on black": ("bars", replace(USUAL, faults=MISALIGNED)),
}


def specimen(kind: str) -> Specimen:
    rng = np.random.default_rng(0)
    if kind == "pictures":
        first, second = (
            resized(read_image(SAMPLES / f"{n}.png"), SHAPE) for n in ("camera", "cell")
        )
        return Specimen(0.3 + 0.7 * first / first.max(), 1.5 * second / second.max(), SHAPE)
    if kind == "cells":
        heights = np.maximum(gaussian_filter(rng.normal(size=SHAPE), 7), 0)
        return Specimen(np.ones(SHAPE), 6 * heights / heights.max(), SHAPE)
    bars = np.zeros(SHAPE)
    for top, left in (np.indices((4, 4)).reshape(2, -1).T * 46 + 8).tolist():
        width = rng.integers(2, 8)
        group = np.tile(np.arange(5 * width) // width % 2 == 0, (5 * width, 1))
        bars[top:, left:][: 5 * width, : 5 * width] = np.rot90(group, rng.integers(2))
    return Specimen(0.05 + bars, None, SHAPE)


def reached(truth: np.ndarray, angles: np.ndarray, pixel: float) -> np.ndarray:
    """The frequencies of the truth that some frame has passed."""
    setup, waves = INSTRUMENT.example, np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij")
    sines = np.stack(waves, axis=-1) * setup["wavelength"] / pixel
    is_passed = np.any([np.linalg.norm(sines - a, axis=-1) <= setup["na"] for a in angles], axis=0)
    return np.fft.ifft2(np.fft.fft2(truth) * is_passed)


def run(name: str, calibrate: str) -> tuple[float, float, str, float]:
    """The error, its estimate, the verdict and the CPU seconds."""
    kind, recipe = CASES[name]
    arrays = dict(INSTRUMENT.simulate(specimen(kind), recipe, [0]).arrays)
    given = {key: arrays[key].astype(float) for key in ("intensities", "angles")}
    started = time.process_time()
    problem = INSTRUMENT.problem(Measurement(INSTRUMENT.name, given, recipe.optics), Build())
    outcome = Reconstruction(problem, INSTRUMENT.plan, Settings(calibrate=calibrate)).complete()
    seconds = time.process_time() - started
    truth = reached(arrays["truth"], arrays["truth_angles"], problem.pixel_size or 1)
    aligned = INSTRUMENT.aligned(Answer([outcome.image], {}, {}, None), {"truth": truth}, 1.0)
    error = float(np.linalg.norm(aligned - truth) / np.linalg.norm(truth))
    return error, outcome.details["estimated_error"], outcome.verdict, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases with one of these")
    words = parser.parse_args().words
    heading("Case", "`calibrate: none`", "Defaults", "Estimated", "Verdict", "CPU s")
    for name in CASES:
        if not words or any(word in name for word in words):
            error, estimate, verdict, seconds = run(name, "auto")
            figures = (f"{each:.3f}" for each in (run(name, "none")[0], error, estimate))
            row(name, *figures, verdict, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
