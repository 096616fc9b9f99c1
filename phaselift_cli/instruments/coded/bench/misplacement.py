"""Names frames that are out of order, or turned against the masks, on a bench of any geometry."""

from itertools import product

import numpy as np

from phaselift_cli.instruments.coded.alignment import FLIPS
from phaselift_cli.instruments.coded.bench.search import (
    CLEAR,
    FIRST_REGION,
    Match,
    Search,
    find_geometry,
)
from phaselift_cli.models.base import Params
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands

MOST_FRAMES = 32  # whose order is examined


def misplacement(bench: BenchModel, p: Params, frames: np.ndarray, used: np.ndarray) -> str | None:
    """A sentence with the key that settles it, if the speckle shows one."""
    match = find_geometry(bench, p, frames, used, widens=False)
    return _wrong_order(bench, p, frames, used, match) or _wrong_turn(bench, p, frames, used, match)


def _wrong_order(
    bench: BenchModel, p: Params, frames: np.ndarray, used: np.ndarray, match: Match
) -> str | None:
    count, here = len(frames), np.zeros(1)
    if not 1 < count <= MOST_FRAMES:
        return None
    masks = [bench.commands.changed(lambda all_, at=at: all_[[at]]) for at in range(count)]  # type: ignore[misc]

    def likeness(frame: int, mask: int) -> float:
        search = Search(bench, p, frames[[frame]], used[[frame]], masks[mask])
        return search.best(match.values, here, here, FIRST_REGION).clarity

    own = [likeness(at, at) for at in range(count)]
    if min(own) > max(CLEAR, 0.3 * max(own)):
        return None
    if max(own) < 2 * CLEAR:  # no frame has shown where the camera is
        matches = (find_geometry(bench, p, frames[:1], used[:1], mask, False) for mask in masks)
        match = max(matches, key=lambda each: each.clarity)
        if match.clarity < CLEAR:
            return None
    table = np.array([[likeness(frame, mask) for mask in range(count)] for frame in range(count)])
    order = table.argmax(axis=1)
    is_clear = table.max(axis=1) > np.maximum(CLEAR, 2 * table.diagonal())
    order = np.where(is_clear, order, np.arange(count))
    if not is_clear.any() or len(set(order)) < count:
        return None
    return (
        "The masks seem to be in another order than the frames: "
        f"try data.mask_order: {order.tolist()}."
    )


def _wrong_turn(
    bench: BenchModel, p: Params, frames: np.ndarray, used: np.ndarray, match: Match
) -> str | None:
    if match.clarity > 10 * CLEAR:
        return None

    def undone(transpose: bool, flip: str) -> Commands:
        """The masks, turned as the frames would have been."""
        order = (0, 2, 1) if transpose else (0, 1, 2)
        return bench.commands.changed(lambda masks: np.flip(masks, FLIPS[flip]).transpose(order))

    turns = list(product((False, True), FLIPS))[1:]
    found = [find_geometry(bench, p, frames, used, undone(*turn), False).clarity for turn in turns]
    if max(found) < max(CLEAR, 3 * match.clarity):
        return None
    transpose, flip = next(t for t, c in zip(turns, found, strict=True) if c > 0.7 * max(found))
    faults = ["transposed"] * transpose + ["flipped"] * (flip != "none")
    keys = ["data.transpose: true"] * transpose + [f"data.flip: {flip}"] * (flip != "none")
    said = f"The frames seem {' and '.join(faults)} against the masks: try {' with '.join(keys)}."
    if bench.commands.phases is not None and bench.geometry.pitch is None:
        said += (
            " A phase that falls with the grey level (a negative data.mask_2pi) looks like a half "
            "turn, and taking one for the other gives the conjugate image."
        )
    return said
