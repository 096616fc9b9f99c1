"""Frames whose position has caught on the wrong detail, where no descent can free it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.instruments.ptychography.account import corrections
from phaselift_cli.optics.scan import Steps
from phaselift_cli.optics.scan_compiled import fastest_scan

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

OUTLYING = 1.7  # times the loss, or the correction, that nine frames in ten stay under
MOST = 64
REACH = 5  # pixels


def suspects(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    losses = problem.optics.frame_losses(image, problem.data, problem.roles)
    moves = np.linalg.norm(corrections(problem), axis=1)
    # At the scan's edge, the image bends to fit such a frame, and only its move betrays it.
    oddness = np.maximum(*(each / (np.quantile(each, 0.9) + 1e-30) for each in (losses, moves)))
    worst = np.argsort(-oddness)[:MOST]
    return worst[oddness[worst] > OUTLYING]


def relocated(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    """The image forgets them first. Then each tries every whole place near its stated one."""
    optics, values, lost = problem.optics, problem.values, suspects(problem, image)
    others, rng = np.setdiff1d(np.arange(optics.frames), lost), np.random.default_rng(0)
    for rate in (1.0, 1.0, 0.7, 0.4):
        order, steps = rng.permutation(others), Steps(2, rate, 0.0)
        image, _ = optics.epoch(image, problem.data, problem.split.roles, order, steps)
    positions, padded = values["positions"].copy(), np.pad(image, 2 * REACH, "edge")
    stated = values["expected"] + np.median(positions - values["expected"], axis=0)
    offsets = np.indices((2 * REACH + 1,) * 2).reshape(2, -1).T - REACH
    scan = replace(
        optics.scan, probe=problem.probe, positions=1.0 * offsets, image_shape=padded.shape
    )
    search = fastest_scan(scan, optics.threads)
    search.values = {"background": values["background"]}
    for frame in lost:
        places = np.rint(stated[frame]) + offsets
        search.place(places + 2 * REACH, padded.shape)
        data, roles = problem.read(np.full(len(offsets), frame))
        positions[frame] = places[search.frame_losses(padded, data.ravel(), roles.ravel()).argmin()]
    problem.values = {"positions": positions}
    return image.real if problem.is_real else image
