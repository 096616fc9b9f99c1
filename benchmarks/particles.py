"""Isolated objects for one frame, each drawn from a generator alone."""

import numpy as np
from scipy import ndimage

from benchmarks.trust_cases import pick
from phaselift_cli.instruments.simulation import Specimen

KINDS = ("cluster", "crystal", "cell")


def _smooth(rng: np.random.Generator, size: int, width: float) -> np.ndarray:
    values = ndimage.gaussian_filter(rng.normal(size=(size, size)), width * size, mode="wrap")
    return (values - values.mean()) / values.std()


def thickness(kind: str, rng: np.random.Generator, size: int) -> np.ndarray:
    """From 0 to 1."""
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    if kind == "cluster":  # of balls
        found = np.zeros((size, size))
        for radius in rng.uniform(0.15, 0.4, rng.integers(3, 10)):
            row, column = rng.uniform(-1, 1, 2) * (1 - radius)
            found += np.sqrt(np.maximum(radius**2 - (y - row) ** 2 - (x - column) ** 2, 0))
    elif kind == "crystal":  # with steep or shallow facets
        count = int(rng.integers(3, 8))
        turns = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.6, count) + rng.random()) / count
        faces = [rng.uniform(0.5, 0.9) - y * np.sin(t) - x * np.cos(t) for t in turns]
        inward = np.minimum(np.min(faces, axis=0), 1 - np.hypot(y, x))
        found = np.clip(inward / rng.uniform(0.02, 0.4), 0, 1) * (1 + 0.1 * _smooth(rng, size, 0.1))
    else:
        inward = 0.75 + 0.12 * _smooth(rng, size, 0.12).clip(-2, 2) - np.hypot(y, x)
        found = np.clip(inward / 0.15, 0, 1) ** 0.5 * np.exp(0.35 * _smooth(rng, size, 0.035))
    return found / found.max()


def particle(rng: np.random.Generator, side: int, is_complex: bool) -> tuple[str, Specimen]:
    """A complex one has a phase that follows its thickness, or one of its own as from strain."""
    kind, size = pick(rng, KINDS), 3 * side
    picture, phase = thickness(kind, rng, size), None
    if is_complex:
        strain = rng.uniform(0.2, 0.8) * _smooth(rng, size, rng.uniform(0.06, 0.15))
        phase = pick(rng, (rng.uniform(0.5, 2.5) * picture, strain))
    return "complex " * is_complex + kind, Specimen(picture, phase, (side, side))


FIELDS = ("absorbing", "shifting", "cells", "one material", "mixed", "target", "texture")


def field(kind: str, rng: np.random.Generator, side: int) -> Specimen:
    """What a hologram shows: objects on a clear background, or a texture that leaves none."""
    if kind == "mixed":
        dark, clear = field("absorbing", rng, side), field("one material", rng, side)
        return Specimen(dark.picture * clear.picture, clear.phase, dark.shape)
    size = 3 * side
    y, x = np.ogrid[:size, :size]
    depth = np.zeros((size, size))
    if kind == "texture":
        depth = 0.3 + 0.12 * _smooth(rng, size, rng.uniform(2, 6) / size).clip(-2.5, 2.5)
    elif kind == "target":  # of bars
        for _ in range(size**2 // 6000):
            (top, left), width = rng.integers(0, size, 2), int(rng.integers(5, 16))
            bars = np.add.outer(np.zeros(5 * width), np.arange(5 * width) // width % 2 == 0)
            part = depth[top : top + len(bars), left : left + len(bars)]
            np.maximum(
                part, np.rot90(bars, rng.integers(2))[: len(part), : part.shape[1]], out=part
            )
    else:
        least = rng.uniform(15, 24) if kind == "cells" else rng.uniform(5, 11)
        count = max(rng.uniform(0.03, 0.15) * size**2 / (7 * least**2), 2)
        for radius in least * rng.uniform(1, 2, round(count)):
            row, column = rng.uniform(0, size, 2)
            ball = np.sqrt(np.maximum(1 - ((y - row) ** 2 + (x - column) ** 2) / radius**2, 0))
            depth = np.maximum(
                depth, rng.uniform(0.5, 1) * (ball > 0 if kind == "absorbing" else ball)
            )
        depth *= np.exp(0.12 * _smooth(rng, size, 4 / size) * (kind == "cells"))
    absorbed, radians = {
        "absorbing": (rng.uniform(0.3, 3), 0),
        "shifting": (rng.uniform(0.1, 1), rng.uniform(-1.5, 1.5)),
        "cells": (rng.uniform(0, 0.1), rng.uniform(0.5, 2.5)),
        "one material": (rng.uniform(0.01, 0.15), -rng.uniform(0.3, 1.5)),
        "target": (rng.uniform(0.5, 4), 0),
        "texture": (rng.uniform(0, 1), rng.uniform(-1, 1)),
    }[kind]
    return Specimen(np.exp(-absorbed * depth), radians * depth, (side, side))
