"""An LED at the aperture's edge lights only a part of its frame, which no one pupil explains."""

import numpy as np

from phaselift_cli.engines.frames import Frames

BLOCKS = 4  # along a frame's side
UNEVEN, USUAL = 0.3, 4.0  # a slope over half a frame, as a share of its mean; and times the median


def half_lit_frames(frames: Frames) -> np.ndarray:
    """Those whose light falls off across the frame far more than the specimen makes the others'."""
    starts = [np.linspace(0, n, BLOCKS, endpoint=False).astype(int) for n in frames.shape[1:]]

    def levels(frame: int) -> np.ndarray:
        (data,), (roles,) = frames.read(slice(frame, frame + 1))
        sums, counts = (
            np.add.reduceat(np.add.reduceat(each, starts[0], 0, float), starts[1], 1)
            for each in (data, roles != 0)
        )
        mean = sums.sum() / max(counts.sum(), 1)
        return np.where(counts, sums / counts.clip(1), mean).clip(0) / (abs(mean) or 1)

    places = np.linspace(-1, 1, 2 * BLOCKS + 1)[1::2]
    planes = np.array(np.meshgrid(places, places)) / (BLOCKS * places @ places)
    slopes = np.tensordot([*map(levels, range(frames.count))], planes, ((1, 2), (1, 2)))
    # A specimen's own slope differs between the bright field and the dark one.
    is_bright = frames.levels > 0.5 * frames.levels.max()
    usual = [np.median(slopes[each], axis=0) for each in (is_bright, ~is_bright) if each.any()]
    shares = np.linspace(0, 1, 11)[:, None, None]
    apart = np.linalg.norm(slopes - (shares * usual[0] + (1 - shares) * usual[-1]), axis=2).min(
        axis=0
    )
    # Unscattered light is at least a part of such a frame's.
    is_lit = frames.levels > 0.01 * frames.levels.max()
    return np.flatnonzero(is_lit & (apart > max(UNEVEN, USUAL * np.median(apart))))
