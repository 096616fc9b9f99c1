"""Finds hot and dead pixels, cosmic rays and other values that no model should explain."""

import numpy as np

from phaselift_cli.core.layout import Layout

LIMIT = 6.0  # in standard deviations
LEVELS = 12  # of brightness, each with a scatter of its own
REACH = 3  # of the neighbourhood, in pixels
MOST = 0.08  # if a larger share seems outlying, the model is wrong
LEAST = 0.025  # the least scatter of amplitudes that is assumed: smaller outliers do no harm
SAMPLE = 1 << 15


class _Scatter:
    """How far values usually lie from the fit, at each brightness.

    A misfit has light tails in amplitudes, and read noise in intensities. An outlier is far
    out in both.
    """

    def __init__(self, fitted: np.ndarray, data: np.ndarray, count: float) -> None:
        self._shift = 3 / 8 * count  # Anscombe's, which evens out the scatter of few photons
        groups = np.array_split(np.argsort(fitted), min(LEVELS, 1 + len(fitted) // 200))
        self._levels = np.array([np.median(fitted[group]) for group in groups])
        amplitudes, intensities = (
            np.array([np.quantile(each[group], 0.8) / 1.28 for group in groups])
            for each in (self._apart(fitted, data), np.abs(data - fitted))
        )
        self._amplitudes = np.maximum(amplitudes, max(count**0.5 / 2, LEAST))
        self._intensities = intensities + 1e-6

    def _apart(self, fitted: np.ndarray, data: np.ndarray) -> np.ndarray:
        roots = [np.sqrt(np.maximum(each, 0) + self._shift) for each in (fitted, data)]
        return np.abs(roots[0] - roots[1])

    def may_be_outlier(self, fitted: np.ndarray, data: np.ndarray) -> np.ndarray:
        """A quick test that misses none."""
        return self._apart(fitted, data) > LIMIT * self._amplitudes.min()

    def deviations(self, fitted: np.ndarray, data: np.ndarray) -> np.ndarray:
        # Beyond the brightest level, errors of the model may grow as fast as the light does.
        beyond = np.maximum(fitted / (self._levels[-1] + 1e-20), 1)
        amplitudes = np.interp(fitted, self._levels, self._amplitudes) * beyond**0.5
        intensities = np.interp(fitted, self._levels, self._intensities) * beyond
        return np.minimum(self._apart(fitted, data) / amplitudes, abs(data - fitted) / intensities)


def find_outliers(
    fitted: np.ndarray, data: np.ndarray, used: np.ndarray, layout: Layout, count: float = 0.0
) -> np.ndarray:
    """Marks the values that lie far from the fit while their neighbours do not. The arrays are
    flat, the data's mean is about 1, and `count` is the size of one count, if it is known."""
    picked = np.random.default_rng(0).integers(0, used.size, SAMPLE)
    picked = picked[used[picked]] if used.size > SAMPLE else np.flatnonzero(used)
    outliers = np.zeros((used.size // layout.frame_size, layout.frame_size), bool)
    if len(picked) < 200:
        return outliers.ravel()
    scatter = _Scatter(fitted[picked], data[picked], count)
    frames = (each.reshape(outliers.shape) for each in (fitted, data, used))
    for marks, model, seen, usable in zip(outliers, *frames, strict=True):
        at = np.flatnonzero(scatter.may_be_outlier(model, seen) & usable)
        marks[at] = scatter.deviations(model[at], seen[at]) > LIMIT
        if 0 < np.count_nonzero(marks) < 2 * MOST * len(marks):
            unpacked = map(layout.unpack_frame, (marks, model, seen, usable))
            marks[:] = layout.pack_frame(_isolated(scatter, *unpacked))
    if len(outliers) > 2:  # a pixel that is bad in most frames is bad in all
        outliers |= (outliers.mean(axis=0) > 0.5) & used.reshape(outliers.shape)
    return outliers.ravel() & (np.count_nonzero(outliers) <= MOST * np.count_nonzero(used))


def _isolated(
    scatter: _Scatter, marks: np.ndarray, fitted: np.ndarray, data: np.ndarray, used: np.ndarray
) -> np.ndarray:
    rows, columns = np.nonzero(marks)
    down, across = np.indices((2 * REACH + 1,) * 2).reshape(2, 1, -1) - REACH
    around = (rows[:, None] + down) % len(marks), (columns[:, None] + across) % marks.shape[1]
    deviations = scatter.deviations(fitted[around], data[around]) * used[around]
    usual = np.median(deviations, axis=1) / 0.67
    marks[rows, columns] = deviations[:, down.size // 2] > LIMIT * usual
    return marks
