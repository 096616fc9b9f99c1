"""Finds hot and dead pixels, cosmic rays and other values that no model should explain."""

from functools import partial

import numpy as np

from phaselift_cli.core.layout import Layout

LIMIT = 6.0  # in standard deviations
LEVELS = 12  # of brightness, each with a scatter of its own
REACH = 3  # of the neighbourhood, in pixels
MOST = 0.08  # if a larger share seems outlying, the model is wrong
LEAST = 0.025  # the least scatter of amplitudes that is assumed: smaller outliers do no harm
SAMPLE, OF_A_FRAME = 1 << 15, 1 << 10  # pixels
ALIKE = 0.7  # the correlation of a frame's amplitudes with its fit's


class _Scatter:
    """How far values usually lie from the fit, at each brightness.

    A misfit has light tails in amplitudes, and read noise in intensities. An outlier is far
    out in both.
    """

    def __init__(self, fitted: np.ndarray, data: np.ndarray, count: float) -> None:
        self._shift = 3 / 8 * count  # Anscombe's, which evens out the scatter of few photons
        groups = np.array_split(np.argsort(fitted), min(LEVELS, 1 + len(fitted) // 200))
        self._levels = fitted[[group[len(group) // 2] for group in groups]]
        amplitudes, intensities = (
            np.array([np.sort(each[group])[len(group) * 4 // 5] / 1.28 for group in groups])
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


def _scatter_of(
    fitted: np.ndarray, data: np.ndarray, used: np.ndarray, count: float
) -> _Scatter | None:
    picked = np.random.default_rng(0).integers(0, used.size, SAMPLE)
    picked = picked[used[picked]] if used.size > SAMPLE else np.flatnonzero(used)
    return _Scatter(fitted[picked], data[picked], count) if len(picked) >= 200 else None


def frame_misfits(
    fitted: np.ndarray, data: np.ndarray, used: np.ndarray, is_trusted: np.ndarray, count: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each frame's best gain: its misfit over what is usual at such light, and whether the fit
    is hardly like it. A frame with more detail than the model holds is still like its fit."""
    size = used.size // len(is_trusted)
    columns = np.random.default_rng(0).permutation(size)[:OF_A_FRAME]
    model, seen, usable = (a.reshape(-1, size)[:, columns] for a in (fitted, data, used))
    first, second = (np.sqrt(np.maximum(each, 0) * usable, dtype=float) for each in (model, seen))
    # One cosmic ray must not decide on its frame.
    second = np.minimum(second, np.quantile(second, 0.99, axis=1, keepdims=True))
    first = np.minimum(first, np.quantile(first, 0.99, axis=1, keepdims=True))
    sizes, dot = np.maximum(usable.sum(axis=1), 1), partial(np.einsum, "ij,ij->i")
    gains = (dot(first, second) / (dot(first, first) + 1e-30))[:, None] ** 2
    model, seen = model * np.minimum(gains, 1), seen / np.maximum(gains, 1)
    if not (
        scatter := _scatter_of(
            model.ravel(), seen.ravel(), (usable & is_trusted[:, None]).ravel(), count
        )
    ):
        return np.zeros(len(model)), np.zeros(len(model), bool)
    deviations = np.minimum(scatter.deviations(model, seen), 2 * LIMIT) * usable
    first, second = (a - usable * (a.sum(axis=1) / sizes)[:, None] for a in (first, second))
    is_unlike = dot(first, second) <= ALIKE * np.sqrt(dot(first, first) * dot(second, second))
    return np.sqrt(dot(deviations, deviations) / sizes), is_unlike


def find_outliers(
    fitted: np.ndarray, data: np.ndarray, used: np.ndarray, layout: Layout, count: float = 0.0
) -> np.ndarray:
    """Marks the values that lie far from the fit while their neighbours do not. The arrays are
    flat, the data's mean is about 1, and `count` is the size of one count, if it is known."""
    outliers = np.zeros((used.size // layout.frame_size, layout.frame_size), bool)
    if not (scatter := _scatter_of(fitted, data, used, count)):
        return outliers.ravel()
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
