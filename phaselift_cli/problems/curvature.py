"""How far each entry of a parameter may step: the inverse root of the loss's curvature."""

import numpy as np

from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.frames import Frames
from phaselift_cli.models.base import Params
from phaselift_cli.models.detector import BACKGROUND, GAINS


def scales(engine: Engine, p: Params, name: str) -> np.ndarray:
    frames = engine.frames
    if name == GAINS:
        light = np.maximum(frames.light_by_frame, 1e-9 * frames.used_count)
        return p[GAINS] * (light / 4) ** -0.5 * (frames.used_by_frame > 0)
    if name == BACKGROUND and engine.model.background_shapes is None:
        return _background_scales(frames)
    return probed_scales(engine, p, name)


def _background_scales(frames: Frames) -> np.ndarray:
    """A pixel's level is taken for its frame's times the mean frame's pattern."""
    levels = np.maximum(frames.levels, 1e-9)
    return ((frames.mean_frame + 1e-3) / np.sum(1 / levels[frames.used_by_frame > 0])) ** 0.5


def probed_scales(engine: Engine, p: Params, name: str) -> np.ndarray:
    """By finite differences. That takes a pass for each entry, or for each of one frame's, so
    large parameters need a rule of their own."""
    block, anchor = engine.model.blocks[name], p[name]
    groups = engine.frames.count if block.by_frame else 1
    before = np.sqrt(np.maximum(engine.predict(p), 0))
    curvature = np.zeros((groups, anchor.size // groups))
    for entry in range(curvature.shape[1]):
        step = np.zeros(curvature.shape)
        step[:, entry] = block.step
        moved = engine.predict(p | {name: anchor + step.reshape(anchor.shape)})
        change = (np.sqrt(np.maximum(moved, 0)) - before) * (engine.frames.roles != 0)
        squares = np.sum(change.reshape(groups, -1) ** 2, axis=1, dtype=np.float64)
        curvature[:, entry] = squares / block.step**2
    # An entry that the data hardly see must not leap.
    scale = (curvature + 1e-3 * curvature.mean() + (100 * block.step) ** -2) ** -0.5
    return scale.reshape(anchor.shape)
