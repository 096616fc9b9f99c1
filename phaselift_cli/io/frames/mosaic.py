"""Raw frames of a colour sensor, whose pixels lie behind filters that repeat every 2×2."""

from collections.abc import Iterator
from itertools import product

import numpy as np

SAMPLE_FRAMES = 8
LEAST_CONTRAST = 1.25  # of the strongest site to the weakest
LEAST_GAIN = 0.3  # the noise of a dimmer site does more harm than its light does good
SAME_GAIN = 0.97
_SITES = list(product(range(2), repeat=2))


def undo_mosaic(frames: np.ndarray, valid: np.ndarray, notes: list[str]) -> None:
    if (gains := _gains(frames, valid)) is None or gains.min() >= SAME_GAIN:
        return
    for (row, column), gain in zip(_SITES, gains, strict=True):
        if gain < LEAST_GAIN:
            valid[:, row::2, column::2] = False
        elif gain < SAME_GAIN:
            frames[:, row::2, column::2] /= gain
    shown = np.round(gains, 2).reshape(2, 2).tolist()
    notes.append(
        f"took the frames for a Bayer mosaic with gains {shown}; "
        f"evened them out, and left out pixels under {LEAST_GAIN}. `data.mosaic: false` keeps them"
    )


def _blocks(frames: np.ndarray, valid: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """(site, block) for some frames: about `most` of their blocks, if those are wholly valid."""
    rows, columns = (length // 2 * 2 for length in frames.shape[1:])
    step = 2 * max(1, rows * columns // (4 * most))
    for at in range(0, len(frames), -(-len(frames) // SAMPLE_FRAMES)):
        sites = [np.s_[at, row:rows:step, column:columns:2] for row, column in _SITES]
        is_whole = np.all([valid[site] for site in sites], axis=0)
        yield np.array([frames[site][is_whole] for site in sites], float)


def _gains(frames: np.ndarray, valid: np.ndarray) -> np.ndarray | None:
    """Each site's share of the light, if the many lit blocks of every frame agree on it."""
    if min(frames.shape[1:]) < 16:
        return None
    shares = []
    for blocks in _blocks(frames, valid, 2**14):
        light = np.abs(blocks).sum(axis=0)
        if len(light) and (lit := light > np.median(light)).sum() >= 30:
            share = blocks[:, lit] / light[lit]  # so that a few bright pixels do not decide
            shares.append((share.mean(axis=1), share.std(axis=1) / np.sqrt(lit.sum())))
    if len(shares) < 2:
        return None
    means, errors = np.swapaxes(np.array(shares), 0, 1)
    mean, error = means.mean(axis=0), errors.mean(axis=0).max() / np.sqrt(len(means))
    is_clear = np.ptp(mean) > 10 * error and mean.max() > LEAST_CONTRAST * mean.min()
    is_steady = (np.abs(means - mean) < 4 * errors + 0.2 * np.ptp(mean)).all()
    # The two green sites lie on a diagonal. Stripes and a lone fine grating do not pass.
    greens = min((0, 3), (1, 2), key=lambda pair: abs(mean[pair[0]] - mean[pair[1]]))
    has_greens = abs(mean[greens[0]] - mean[greens[1]]) < 0.1 * np.ptp(mean) + 4 * error
    if not (is_clear and is_steady and has_greens):
        return None
    sums = np.sum([blocks.sum(axis=1) for blocks in _blocks(frames, valid, 2**22)], axis=0)
    sums[list(greens)] = sums[list(greens)].mean()
    return sums / sums.max() if 0 < sums.max() < np.inf else None
