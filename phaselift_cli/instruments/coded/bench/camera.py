"""From the camera's frames to the model's, which are cropped and binned."""

import numpy as np
import scipy

from phaselift_cli.models.bench.geometry import Geometry

SEGMENT = 32  # pixels in which the finest fringe is looked for


def compact_frames(
    frames: np.ndarray, valid: np.ndarray | None, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray, Geometry]:
    """A bin with an invalid pixel is invalid. If that loses half of them, nothing is binned."""
    valid = np.broadcast_to(True if valid is None else valid != 0, frames.shape)
    for compact in (geometry.compacted(), geometry.compacted(largest_bin=1)):
        binned = np.empty((len(frames), *compact.shape))
        usable = np.empty(binned.shape, bool)
        for at, (frame, used) in enumerate(zip(frames, valid, strict=True)):
            frame, used = _mended(frame, used) if compact.bin > 1 else (frame, used)
            binned[at] = compact.binned(frame).mean(axis=-1)
            usable[at] = compact.binned(used).all(axis=-1)
        if compact.bin == 1 or usable.mean() > valid.mean() / 2:
            break
    return binned, usable, compact


def _mended(frame: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Speckle is wider than a bin, so a lone invalid pixel is near its neighbours' mean."""
    if valid.all():
        return frame, valid
    frame = np.where(valid, frame, 0.0)
    share = scipy.ndimage.uniform_filter(valid.astype(np.float32), 3)
    is_lone = ~valid & (share > 0.6)
    frame[is_lone] = scipy.ndimage.uniform_filter(frame, 3)[is_lone] / share[is_lone]
    return frame, valid | is_lone


def noise_variance(frames: np.ndarray, valid: np.ndarray | None, compact: Geometry) -> float | None:
    """That of a bin. Light cannot alternate from pixel to pixel if its fringes are wide enough."""
    if compact.finest_fringe < 2.5 or frames.shape[2] < SEGMENT:
        return None
    wave = np.blackman(SEGMENT + 2)[1:-1] * (-1.0) ** np.arange(SEGMENT)
    (top, left), (rows, columns) = compact.corner, np.multiply(compact.shape, compact.bin)
    part = np.s_[:, top : top + rows : 1 + rows // 256, left : left + columns // SEGMENT * SEGMENT]
    segments = frames[part].reshape(-1, SEGMENT)
    if valid is not None:
        segments = segments[np.broadcast_to(valid, frames.shape)[part].reshape(-1, SEGMENT).all(1)]
    if len(segments) < 100:
        return None
    squares = (segments @ wave) ** 2 / (wave @ wave)
    # Segments of like brightness have like noise, and their median ignores hot pixels.
    groups = np.array_split(squares[np.argsort(segments @ wave**2)], min(len(squares) // 50, 20))
    return float(np.mean([np.median(each) for each in groups])) / 0.455 / compact.bin**2
