"""Small, hard measurements, each drawn from its seed alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.cases import picture
from phaselift_cli.instruments.base import Answer, Build, instrument_named
from phaselift_cli.instruments.coded.masks import MASK_KINDS, draw_masks
from phaselift_cli.instruments.coded.plan import CodedPlan
from phaselift_cli.instruments.coded.problem import MaskedFourier, intensities_of
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.linear import LinearProblem
from phaselift_cli.problems.operators import LinearOperator, gaussian
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.plan import Plan
from phaselift_cli.workflows.simulate import checked

UNSEEN = 600_000  # The verdict was developed on lower seeds. These draw the second pictures.
FAMILIAR = (
    *("camera", "cell", "retina", "coins", "text", "gravel", "astronaut", "brick", "rocket"),
    *("hubble_deep_field", "clock", "immunohistochemistry", "microaneurysms", "colorwheel"),
    *("chelsea", "coffee", "grass", "moon", "page"),
)
UNFAMILIAR = ("stereo_motorcycle", "logo", "shepp_logan_phantom", "horse")

OBJECTS = (*["picture"] * 3, "sparse", "tiny", "rough", "pure phase", "vortices", "bright spots")
MASKS = (*["random"] * 5, "blocks", "stripes", "grey", "weak", "defocus")
NOISES = ("none", "none", "counts", "counts", "scaled", "gaussian", "modulus", "uneven", "heavy")
FAULTS = (
    *["none"] * 10,
    *("beamstop", "crop", "clipping", "outliers", "background", "dark", "gains"),
    *("wrong masks", "blur", "amplitudes"),
)


class Trial(NamedTuple):
    labels: dict[str, str]
    problem: Problem
    plan: type[Plan]
    errors: Callable  # from an outcome: each pixel's error, the truth, and where both count


def pick(rng: np.random.Generator, choices):
    return choices[rng.integers(len(choices))]


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_picture(rng: np.random.Generator, seed: int, size: int) -> np.ndarray:
    whole = picture(pick(rng, UNFAMILIAR if seed >= UNSEEN else FAMILIAR), 2 * size)
    if rng.random() < 0.5:
        return whole.reshape(size, 2, size, 2).mean(axis=(1, 3))
    top, left = rng.integers(0, size, 2)
    return whole[top : top + size, left : left + size]


def draw_object(kind: str, rng: np.random.Generator, seed: int, size: int) -> np.ndarray:
    amplitude, phase = (draw_picture(rng, seed, size) for _ in range(2))
    image = amplitude * np.exp(1j * rng.uniform(0, 5) * phase)
    noise, (rows, columns) = gaussian(rng, image.shape, False), np.indices(image.shape)
    match kind:
        case "sparse":
            return noise * (rng.permutation(size**2).reshape(image.shape) < between(rng, 5, 60))
        case "tiny":
            width, (top, left) = rng.integers(3, 8), rng.integers(0, size - 7, 2)
            inside = (rows - top) % size < width, (columns - left) % size < width
            return pick(rng, (noise, image)) * inside[0] * inside[1]
        case "rough":
            return pick(rng, (noise, amplitude * np.sign(noise)))
        case "pure phase":
            return np.exp(1j * between(rng, 0.5, 12) * phase)
        case "vortices":
            for row, column in rng.uniform(0, size, (rng.integers(1, 5), 2)):
                image *= np.sign(rows - row + pick(rng, (1j, -1j)) * (columns - column))
        case "bright spots":
            for at in rng.integers(size**2, size=pick(rng, (1, 1, 2, 3, 5))):
                image.flat[at] = between(rng, 10, 1000) * np.sign(noise.flat[at])
    return image


def draw_coding(kind: str, rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    shape = (count, size, size)
    phases = draw_masks("phase", shape, rng)
    match kind:
        case "blocks":
            at = np.arange(size) // pick(rng, (2, 4, 8))
            return draw_masks(pick(rng, ("phase", "binary")), shape, rng)[:, at][:, :, at]
        case "stripes":
            masks = np.repeat(phases[:, :1], size, axis=1)
            return np.array([mask.T if rng.random() < 0.3 else mask for mask in masks])
        case "grey":
            return rng.uniform(0.2, 1, shape)
        case "weak":
            return np.exp(1j * rng.uniform(0.1, 0.4) * np.angle(phases))
        case "defocus":
            squares = np.sum((np.indices(shape[1:]) / size - 0.5) ** 2, axis=0)
            return np.exp(1j * rng.uniform(-40, 40, (count, 1, 1)) * squares)
    return draw_masks(pick(rng, MASK_KINDS), shape, rng)


def before_camera(fault: str, rng: np.random.Generator, frames: np.ndarray) -> np.ndarray:
    match fault:
        case "background":
            return frames + between(rng, 0.03, 1) * frames.mean()
        case "gains":  # of mean one, as nothing tells a factor that all frames share
            gains = np.exp(rng.normal(0, between(rng, 0.03, 0.4), (len(frames), 1, 1)))
            return frames * gains / gains.mean()
        case "blur":
            return ndimage.gaussian_filter(frames, rng.uniform(0.3, 0.9), axes=(1, 2), mode="wrap")
    return frames


def with_noise(kind: str, rng: np.random.Generator, frames: np.ndarray) -> np.ndarray:
    normal, mean = rng.standard_normal(frames.shape), frames.mean()
    photons = between(rng, 0.3, 4) if kind == "heavy" else between(rng, 5, 1e4)
    match kind:
        case "counts" | "heavy":
            return rng.poisson(frames * photons / mean) * mean / photons
        case "scaled":  # read noise, and a flat field that leaves no grid of counts
            counts = rng.poisson(frames * photons / mean) + rng.uniform(0.5, 3) * normal
            return np.maximum(counts, pick(rng, (0, -np.inf))) * mean / photons
        case "uneven":
            exposure = photons / mean * 10 ** rng.uniform(0, 2, (len(frames), 1, 1))
            return (rng.poisson(frames * exposure) + normal) / exposure
        case "gaussian":
            return frames + between(rng, 0.003, 0.3) * mean * normal
        case "modulus":
            return np.maximum(frames + between(rng, 0.01, 0.3) * np.sqrt(frames * mean) * normal, 0)
    return frames


def after_camera(
    fault: str, rng: np.random.Generator, frames: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The frames, and their valid pixels."""
    valid, mean = np.ones(frames.shape, bool), frames.mean()
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, frames.shape[1:]), indexing="ij")
    match fault:
        case "beamstop":
            valid &= np.hypot(rows, columns) > rng.uniform(0.02, 0.15)
        case "crop":
            valid &= np.maximum(abs(rows), abs(columns)) < rng.uniform(0.25, 0.45)
        case "clipping":
            frames = np.minimum(frames, np.quantile(frames, 1 - between(rng, 0.002, 0.1)))
        case "outliers":
            is_hit = rng.random(frames.shape[rng.integers(2) :]) < between(rng, 0.001, 0.02)
            frames = frames + is_hit * between(rng, 3, 100) * mean
        case "dark":
            frames = frames - between(rng, 0.02, 0.3) * mean
        case "amplitudes":
            frames = np.sqrt(np.maximum(frames, 0) * mean)
    return frames, valid


def recorded(labels: dict[str, str], rng: np.random.Generator, frames: np.ndarray):
    frames = with_noise(labels["noise"], rng, before_camera(labels["fault"], rng, frames))
    return after_camera(labels["fault"], rng, frames)


def against(truth: np.ndarray, where: np.ndarray) -> Callable:
    def errors(outcome):
        turn = np.sign(np.vdot(outcome.image * where, truth) or 1)
        return np.abs(outcome.image * turn - truth), truth, where

    return errors


def coded(labels: dict[str, str], rng: np.random.Generator, seed: int) -> Trial:
    size, padding = pick(rng, (16, 16, 24, 32)), pick(rng, (1, 1.5, 2, 2, 2))
    count = pick(rng, (1, 2, 3, 4, 4, 5, 6, 8))
    labels |= {"masks": pick(rng, MASKS), "plan": f"{count} of {size}², {padding}×"}
    truth = draw_object(labels["object"], rng, seed, size)
    masks = true_masks = draw_coding(labels["masks"], rng, count, size)
    if labels["fault"] == "wrong masks":
        wobble = 1 + between(rng, 0.02, 0.5) * gaussian(rng, masks.shape, False)
        true_masks = pick(rng, (masks * wobble, masks * wobble, masks[::-1], masks[:, ::-1]))
    frames = intensities_of(truth, true_masks, (int(size * padding),) * 2)
    problem = MaskedFourier(masks, *recorded(labels, rng, frames))
    return Trial(labels, problem, CodedPlan, against(truth, masks.any(axis=0)))


class Matrix(LinearOperator):
    def __init__(self, entries: np.ndarray, shape: tuple, data_shape: tuple) -> None:
        self.entries, self.shape, self.data_shape = entries.astype(np.complex64), shape, data_shape

    def forward(self, u):
        return (self.entries @ u.ravel().astype(np.complex64)).reshape(self.data_shape)

    def adjoint(self, y):
        return (y.ravel().conj().astype(np.complex64) @ self.entries).conj().reshape(self.shape)


def users_matrix(labels: dict[str, str], rng: np.random.Generator, seed: int) -> Trial:
    size, rows = 12, pick(rng, (18, 24, 30, 36))
    truth = draw_object(labels["object"], rng, seed, size)
    operator = Matrix(gaussian(rng, (rows**2, size**2), False), truth.shape, (1, rows, rows))
    labels["plan"] = f"{rows**2} rows"
    frames = np.abs(operator.forward(truth)).astype(float) ** 2
    problem = LinearProblem(operator, *recorded(labels, rng, frames))
    return Trial(labels, problem, IntensityPlan, against(truth, np.ones(truth.shape, bool)))


def trial_of(labels: dict[str, str], name: str, made: Simulated) -> Trial:
    instrument = instrument_named(name)
    truths = {key: each for key, each in made.arrays.items() if key.startswith("truth")}
    arrays = {key: 1.0 * each for key, each in made.arrays.items() if key not in truths}
    problem = instrument.problem(Measurement(name, arrays, made.setup), Build())

    def errors(outcome):
        signals = [each for each in (outcome.image, outcome.partner) if each is not None]
        answer = Answer(signals, outcome.arrays, outcome.fitted, outcome.pixel_size)
        where = outcome.arrays.get("lit", problem.lit)  # a scan's image may have grown
        where = np.ones(outcome.image.shape, bool) if where is None else where != 0
        truth = instrument.under(answer, truths["truth"])
        aligned = instrument.aligned(answer, truths | {"truth": truth}, where)
        unit = np.linalg.norm(outcome.image * where) / np.linalg.norm(aligned)
        return unit * np.abs(aligned - truth), unit * truth, where

    return Trial(labels, problem, instrument.plan_for(made.setup), errors)


def bilinear(name: str, size: int, options: Callable) -> Callable:
    """By the instrument's own simulator, which draws a picture or a smooth phase object."""

    def draw(labels: dict[str, str], rng: np.random.Generator, seed: int) -> Trial:
        labels |= {"object": pick(rng, ("picture", "picture", "pure phase")), "fault": "none"}
        amplitude, phase = (draw_picture(rng, seed, 2 * size) for _ in range(2))
        amplitude = amplitude if labels["object"] == "picture" else np.ones_like(amplitude)
        specimen = Specimen(amplitude, rng.uniform(0.3, 3) * phase, (size, size))
        level, given = pick(rng, ({}, {"noise": between(rng, 0.002, 0.2)})), options(rng)
        labels["noise"] = "gaussian" if level else "none"
        labels["plan"] = " ".join(map(str, given.values()))
        recipe = checked(Recipe(problem=name, **level, **given))
        return trial_of(labels, name, instrument_named(name).simulate(specimen, recipe, [seed]))

    return draw


def _masks(rng: np.random.Generator) -> dict:
    return {
        "masks": pick(rng, ("phase", "gaussian", "rademacher")),
        "num_masks": rng.integers(2, 7),
    }


def _coils(rng: np.random.Generator) -> dict:
    return {"coils": pick(rng, (4, 8)), "acceleration": pick(rng, (1, 2, 3))}


INSTRUMENTS = {  # and how often each is drawn
    "coded": (coded, 40),
    "user's matrix": (users_matrix, 2),
    "deconvolution": (bilinear("deconvolution", 16, lambda r: _masks(r) | {"kernel_size": 3}), 1),
    "deautoconvolution": (bilinear("deautoconvolution", 12, _masks), 1),
    "mri": (bilinear("mri", 24, _coils), 1),
}


def draw_trial(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    labels = {"object": pick(rng, OBJECTS), "noise": pick(rng, NOISES), "fault": pick(rng, FAULTS)}
    name = pick(rng, [name for name, (_, share) in INSTRUMENTS.items() for _ in range(share)])
    return INSTRUMENTS[name][0](labels | {"instrument": name}, rng, seed)
