"""An LED at the aperture's edge lights only a part of its frame, which no one pupil explains."""

import numpy as np

from phaselift_cli.engines.frames import Frames

BLOCKS = 4  # along a frame's side
UNEVEN = 0.04  # a slope
SCATTERED = 5.0  # times as uneven by itself as the LED's own light
FAINTEST, BRIGHT = 0.01, 0.1  # of the brightest frame's light
PART = 0.75  # of the slope that the fit explains
RING = 0.03  # of the aperture's radius


def _slope(frames: Frames, packed: np.ndarray, frame: int) -> np.ndarray:
    """Over half a frame, across and down, as a share of its mean."""
    at = slice(frame, frame + 1)
    (values,), (used,) = frames.unpack(packed, at), frames.unpack(frames.roles, at) != 0
    values = np.minimum(values, np.quantile(values, 0.98))  # hot pixels would outweigh a dark frame
    rows, columns = (np.linspace(0, n, BLOCKS, endpoint=False).astype(int) for n in values.shape)
    sums, counts = (
        np.add.reduceat(np.add.reduceat(each, rows, 0, float), columns, 1)
        for each in (values * used, used)
    )
    mean = sums.sum() / max(counts.sum(), 1)
    blocks = np.where(counts, sums / counts.clip(1), mean).clip(0) / (abs(mean) or 1)
    places = np.linspace(-1, 1, 2 * BLOCKS + 1)[1::2]
    return np.array([blocks.mean(axis) @ places for axis in (0, 1)]) / (places @ places)


def half_lit_frames(
    frames: Frames, levels: np.ndarray, angles: np.ndarray, fitted: np.ndarray | None = None
) -> np.ndarray:
    """Those whose light falls off along the way from the axis to their LED, more than it does in
    the fit, or else in like frames. `angles` are in radii of the aperture. LEDs that lie as far
    from the axis share such a slope, where the specimen's own cancel."""
    lit = np.flatnonzero(levels > FAINTEST * levels.max())
    is_bright, radii = levels[lit] > BRIGHT * levels.max(), np.hypot(*angles[lit].T)

    def outward(packed: np.ndarray) -> np.ndarray:
        slopes = np.array([_slope(frames, packed, at) for at in lit.tolist()])
        for like in filter(np.any, (is_bright, ~is_bright)):
            slopes[like] -= np.median(slopes[like], axis=0)
        along = np.sum(slopes[:, ::-1] * angles[lit], axis=1) / (radii + 1e-9)
        return along / np.where(is_bright, 1, SCATTERED)

    def shared(slopes: np.ndarray) -> np.ndarray:
        return np.abs([np.median(slopes[abs(radii - each) <= RING]) for each in radii])

    # A defocus gives the frames such slopes too, and so does a specimen that is like a lens.
    # Without these frames, the fit finds only a part of that.
    expected = np.zeros(len(lit)) if fitted is None else outward(fitted)
    apart, slack = outward(frames.data) - expected, PART * shared(expected)
    return lit[(shared(apart) > UNEVEN + slack) | (abs(apart) > 2 * UNEVEN + slack)]
