"""An LED at the aperture's edge lights only a part of its frame, which no one pupil explains."""

import numpy as np

from phaselift_cli.engines.frames import Frames

BLOCKS = 4  # along a frame's side
UNEVEN, USUAL = 0.15, 4.0  # a slope over half a frame, as a share of its mean; and times the median


def half_lit_frames(frames: Frames, levels: np.ndarray) -> np.ndarray:
    """Those whose light falls off across the frame far more than the specimen makes the others'."""
    starts = [np.linspace(0, n, BLOCKS, endpoint=False).astype(int) for n in frames.shape[1:]]

    def blocks(frame: int) -> np.ndarray:
        (data,), (roles,) = frames.read(slice(frame, frame + 1))
        data = np.minimum(data, np.quantile(data, 0.98))  # hot pixels would outweigh a dark frame
        sums, counts = (
            np.add.reduceat(np.add.reduceat(each, starts[0], 0, float), starts[1], 1)
            for each in (data, roles != 0)
        )
        mean = sums.sum() / max(counts.sum(), 1)
        return np.where(counts, sums / counts.clip(1), mean).clip(0) / (abs(mean) or 1)

    places = np.linspace(-1, 1, 2 * BLOCKS + 1)[1::2]
    planes = np.array(np.meshgrid(places, places)) / (BLOCKS * places @ places)
    slopes = np.tensordot([*map(blocks, range(frames.count))], planes, ((1, 2), (1, 2)))
    # A specimen's own slope differs between the bright field and the dark one.
    is_bright = levels > 0.5 * levels.max()
    usual = [np.median(slopes[each], axis=0) for each in (is_bright, ~is_bright) if each.any()]
    mixed = np.linspace(0, 1, 11)[:, None, None]
    apart = np.linalg.norm(slopes - (mixed * usual[0] + (1 - mixed) * usual[-1]), axis=2).min(
        axis=0
    )
    # Scattered light is far more uneven by itself than the LED's own.
    shares, brightest = levels / levels.max(), np.argsort(-levels)[:5]
    of_bright, of_dark = (USUAL * np.median(each) for each in (apart[brightest], apart))
    limits = np.maximum(np.where(shares > 0.1, of_bright, of_dark), UNEVEN)
    return np.flatnonzero((shares > 0.01) & (apart > limits))
