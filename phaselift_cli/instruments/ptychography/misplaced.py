"""Frames whose position has caught on the wrong detail, where no descent can free it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from phaselift_cli.instruments.ptychography.account import corrections
from phaselift_cli.optics.scan import Steps
from phaselift_cli.optics.scan_compiled import fastest_scan
from phaselift_cli.optics.scan_scales import brightness, spread, usual

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

ODD_LOSS, ODD_MOVE = 1.7, 1.3  # times what nine frames in ten stay under
MOST = 64
REACH = 5  # pixels
FAR = 6.0  # usual corrections; a place this far from the stated one must halve the loss
SEEN = 0.1  # of the usual coverage


def suspects(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    losses = problem.optics.frame_losses(image, problem.data, problem.roles)
    moves = np.linalg.norm(corrections(problem), axis=1)
    # At the scan's edge, the image bends to fit such a frame, and only its move betrays it.
    pairs = (losses, ODD_LOSS), (moves, ODD_MOVE)
    oddness = np.maximum(*(each / (odd * np.quantile(each, 0.9) + 1e-30) for each, odd in pairs))
    worst = np.argsort(-oddness)[:MOST]
    return worst[oddness[worst] > 1]


def _without(problem: "ScanProblem", image: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The image as the other frames see it. Where they do not, it goes on smoothly."""
    optics = problem.optics
    others, rng = np.setdiff1d(np.arange(optics.frames), lost), np.random.default_rng(0)
    for rate in (1.0, 1.0, 0.7, 0.4):
        order, steps = rng.permutation(others), Steps(2, rate, 0.0)
        image, _ = optics.epoch(image, problem.data, problem.split.roles, order, steps)
    coverage = spread(brightness(problem.probe), problem.values["corners"][others], image.shape)
    is_unseen = coverage < SEEN * usual(coverage)
    nearest = distance_transform_edt(is_unseen, return_distances=False, return_indices=True)
    return np.where(is_unseen, gaussian_filter(image[tuple(nearest)], 3), image)


def relocated(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    """The image forgets them first. Then each tries every whole place near its stated one."""
    optics, values, lost = problem.optics, problem.values, suspects(problem, image)
    image, far = _without(problem, image, lost), FAR * np.std(corrections(problem)) + 1e-9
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
        losses = search.frame_losses(padded, data.ravel(), roles.ravel())
        # A blank specimen fits anywhere, and its noise must not choose.
        losses *= 1 + np.sum(((places - stated[frame]) / far) ** 2, axis=1)
        positions[frame] = places[losses.argmin()]
    problem.values = {"positions": positions}
    return image.real if problem.is_real else image
