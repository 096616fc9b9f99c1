"""Scans, stacks and pupils, each drawn from its seed alone. Half have a fault of which the solver
has no model, from slight to grave."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.trust_cases import Trial, between, draw_picture, pick, trial_of
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.workflows.simulate import checked

Rng = np.random.Generator
OF_ANY_CAMERA = ("clipping", "response", "flat", "amplitudes", "uneven light")
MODELLED = {"cosmic_rays": 10, "dead_pixels": 0.01, "gains": 0.3}


class Rig(NamedTuple):
    problem: str
    sides: tuple[int, ...]  # of the frames; each is as likely
    field: int  # the specimen's side over a frame's
    photons: tuple[float, float]
    options: Callable[[Rng, int], dict]
    modelled: dict[str, float]  # the largest of each fault of the simulator
    unmodelled: tuple[str, ...]


def _scan(rng: Rng, side: int) -> dict:
    return {"frames": pick(rng, (100, 121, 144))}


def _near_scan(rng: Rng, side: int) -> dict:
    distance = side * rng.uniform(0.8e-5, 2e-5)
    optics = Setup(wavelength=1e-10, pixel=1e-7, distance=distance, propagation="near")
    return {"frames": pick(rng, (36, 49, 64)), "optics": optics}


def _stack(rng: Rng, side: int) -> dict:
    step, frames = side * rng.uniform(0.1e-6, 0.4e-6), int(rng.integers(3, 8))
    return {"frames": frames, "optics": Setup(na=0.4, defocus_step=step)}


POWERS = (*[32] * 20, 64, 64, 64, 64, 128)
SIDES = (32, 32, 48, 48, 48, 64, 64, 96, 128)
SCAN = {"positions": 1, "second_mode": 0.3, "background": 0.05}
OF_A_SCAN = ("blur", "order", "scale", "damage", "flying")
RIGS = {
    "far-field scan": Rig(
        "ptychography",
        POWERS,
        3,
        (10, 3000),
        _scan,
        SCAN | {"diffuser": 2, "beam_tilt": 0.3, "rotation": 20},
        OF_A_SCAN,
    ),
    "near-field scan": Rig(
        "ptychography", POWERS, 3, (300, 3e4), _near_scan, SCAN, (*OF_A_SCAN, "distance")
    ),
    "Fourier ptychography": Rig(
        "fourier-ptychography",
        (*POWERS, 40, 40, 48, 48),
        3,
        (100, 3e4),
        lambda rng, _: {"frames": pick(rng, (49, 81))},
        {"defocus": 5, "aberrations": 1, "angles": 0.04, "vignetting": 0.1},
        ("blur", "order", "na", "glare", "drift", "damage"),
    ),
    "through focus": Rig(
        "through-focus",
        SIDES,
        1,
        (300, 1e5),
        _stack,
        {"shifts": 0.7, "defocus": 0.04},
        ("order", "condenser", "defocus_step", "drift", "damage"),
    ),
    "pupil": Rig(
        "pupil",
        SIDES,
        1,
        (10, 1e4),
        lambda rng, _: {"frames": int(rng.integers(5, 14))},
        {"z5": 0.6, "z8": 0.5, "z11": 0.4, "offset": 2, "blur": 1, "background": 1},
        ("order", "na", "index", "defocus_step", "drift", "second bead"),
    ),
}


def _pattern(kind: str, rng: Rng, seed: int, size: int) -> np.ndarray:
    """From 0 to 1."""
    if kind == "picture":
        drawn = ndimage.gaussian_filter(draw_picture(rng, seed, size), rng.uniform(0.5, 2))
    else:
        drawn = ndimage.gaussian_filter(rng.normal(size=(size, size)), rng.uniform(3, 8))
        drawn = np.sqrt(np.maximum(drawn / drawn.std() - 0.5, 0)) if kind == "cells" else drawn
    return (drawn - drawn.min()) / (np.ptp(drawn) or 1)


def _specimen(labels: dict[str, str], rng: Rng, seed: int, size: int) -> Specimen:
    kind, is_faint = pick(rng, ("picture", "texture", "cells")), rng.random() < 0.3
    radians = between(rng, 0.05, 0.4) if is_faint else between(rng, 0.5, 3)
    labels["object"] = "faint " * is_faint + kind
    phase = _pattern(kind, rng, seed, 2 * size)
    shade = phase if kind == "cells" else _pattern(kind, rng, seed, 2 * size)
    if labels["instrument"] == "pupil":  # it is smoother than a specimen
        phase, shade = (ndimage.gaussian_filter(each, size / 8) for each in (phase, shade))
    absorbed = rng.uniform(0, min(0.7, radians / 2))
    return Specimen(1 - absorbed * shade, radians * phase, (size, size))


def _faulty(
    fault: str, rng: Rng, specimen: Specimen, make: Callable[..., Simulated]
) -> tuple[np.ndarray, Simulated]:
    """The light on the camera, and what the lab states."""
    made, size = make(specimen), between(rng, 0.1, 1)
    light, setup, sign = made.arrays["intensities"], made.setup, pick(rng, (-1, 1))
    times = np.linspace(0, 1, len(light))[:, None, None]
    match fault:
        case "clipping":
            light = np.minimum(light, light.max() * (1 - 0.7 * size))
        case "response":
            light = light * np.exp(-0.7 * size * light / light.max())
        case "flat":
            light = light * rng.lognormal(0, 0.1 * size, light.shape[1:])
        case "amplitudes":
            light = np.sqrt(light)
        case "uneven light":
            waves = ndimage.gaussian_filter(rng.normal(size=light.shape), (0, 6, 6))
            light = light * np.exp(0.1 * size * waves / waves.std())
        case "blur":
            light = ndimage.gaussian_filter(light, 0.3 + size, axes=(1, 2), mode="wrap")
        case "order":
            some = rng.permutation(len(light))[: max(2, round(size**2 * len(light) / 2))]
            light = light.copy()
            light[some] = light[np.roll(some, 1)]
        case "damage":
            later = replace(specimen, phase=specimen.phase * (1 - 0.6 * size))
            light = light + times * (make(later).arrays["intensities"] - light)
        case "flying":
            steps = (
                {"phase": np.roll(specimen.phase, n, 1), "picture": np.roll(specimen.picture, n, 1)}
                for n in np.rint(np.array([-6, 6]) * size).astype(int)
            )
            light = light + sum(
                make(replace(specimen, **each)).arrays["intensities"] for each in steps
            )
        case "glare":
            light = light + 0.03 * size * light.mean() * rng.random(times.shape)
        case "drift":
            moves = 3 * size * (times.ravel() - 0.5)
            light = np.array(
                [ndimage.shift(*pair, mode="nearest") for pair in zip(light, moves, strict=True)]
            )
        case "second bead":
            light = light + 0.5 * size * np.roll(light, rng.integers(3, 12, 2), (1, 2))
        case "condenser":
            light = make(specimen, condenser_na=0.3 * size).arrays["intensities"]
        case "scale":
            setup = setup.model_copy(update={"scan_scale": (1.15 + size) ** sign})
        case "index":
            setup = setup.model_copy(update={"index": 1 + 0.5 * size})
        case "na" | "distance" | "defocus_step":
            setup = setup.model_copy(update={fault: setup[fault] * (1 + 0.35 * size) ** sign})
    return np.maximum(light, 0), made._replace(setup=setup)


def draw_measurement(name: str, seed: int) -> tuple[dict[str, str], Simulated]:
    rig, rng = RIGS[name], np.random.default_rng([seed, list(RIGS).index(name)])
    side, instrument = pick(rng, rig.sides), instrument_named(rig.problem)
    fault = pick(rng, (*rig.unmodelled, *OF_ANY_CAMERA)) if seed % 2 else "none"
    labels = {"instrument": name, "fault": fault, "noise": "counts", "plan": f"{side}²"}
    specimen, options = _specimen(labels, rng, seed, rig.field * side), rig.options(rng, side)
    usual = {key: most * rng.random() for key, most in (rig.modelled | MODELLED).items()}
    usual = {key: each for key, each in usual.items() if rng.random() < 0.3}

    def make(specimen: Specimen, **more: float) -> Simulated:
        recipe = Recipe(problem=rig.problem, faults=usual | more, **options)
        return instrument.simulate(specimen, checked(recipe), [seed])

    light, made = _faulty(fault, rng, specimen, make)
    counts = rng.poisson(light * between(rng, *rig.photons) / light.mean())
    return labels, made._replace(arrays={**made.arrays, "intensities": counts})


def draw_trial(name: str, seed: int) -> Trial:
    labels, made = draw_measurement(name, seed)
    return trial_of(labels, RIGS[name].problem, made)
