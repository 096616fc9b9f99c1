"""Corrects the data for a fit. Some faults show at sight, and the others in their misfit."""

import math
from collections.abc import Callable

import numpy as np

from phaselift_cli.engines.frames import LeftOut
from phaselift_cli.engines.outliers import MOST, find_outliers, frame_misfits
from phaselift_cli.engines.screening import camera_offset, dead_pixels, spikes
from phaselift_cli.models.base import Params
from phaselift_cli.problems.intensity import OFFSET, IntensityProblem

SAMPLED = 1 << 19  # pixels
LEAST_SPIKE = 0.2  # of the brightest frame's level; and it needs ten counts
FEWEST_FRAMES = 5  # among which one can be outlying
MOST_FRAMES = 0.2  # if a larger share seems so, the model is wrong
LEAVES, RETURNS = 4.0, 1.5  # a frame's misfit over the usual one


def screened(problem: IntensityProblem, count: Callable[[], float]) -> Params:
    """Without what would mislead even the search for a start. `count` gives the size of one."""
    given, before = problem.given_frames, problem.left_out
    is_dead = given.may_have_dead_pixels and dead_pixels(*given.lit_and_used())
    pixels = np.union1d(before.pixels, np.flatnonzero(is_dead))
    frames = np.union1d(before.frames, problem.suspect_frames())
    values, size = [before.values], math.prod(given.shape[1:])
    least = (
        max(LEAST_SPIKE * np.delete(given.levels, frames).max(), 10 * count())
        if problem.has_pictures
        else 0
    )
    for at in range(given.count * problem.has_pictures):
        (data,), (roles,) = given.read(slice(at, at + 1))
        values.append(at * size + spikes(data, roles != 0, least))
    return problem.corrected(LeftOut(np.unique(np.concatenate(values)), pixels, frames))


def without_offset(problem: IntensityProblem) -> Params | None:
    """Unless a calibration has brought a background."""
    numbers = problem.dark_frames()
    if not len(numbers) or problem.background_level:
        return None
    most = max(SAMPLED // problem.frames.layout.frame_size, 4)
    data, roles = problem.frames.read(numbers[:: -(-len(numbers) // most)])
    return problem.corrected(problem.left_out, camera_offset(data, roles != 0) * problem.data_scale)


def without_outliers(problem: IntensityProblem, count: float, of_frames: bool = True) -> Params:
    """Values and frames that were left out before are judged anew. `count` is the size of one."""
    before, size = problem.left_out, math.prod(problem.frames.shape[1:])
    given = problem.frames
    if len(before.values) or len(before.frames):
        given = problem.given_frames.without(
            LeftOut(pixels=before.pixels), problem.params.get(OFFSET)
        )
    values, frames = [], []
    for numbers, part in problem.parts():
        seen, fitted = given if part is problem else given.subset(numbers), part.predict()
        data = (
            seen.data if given is problem.frames else seen.data * (seen.scale / problem.data_scale)
        )
        used, was_out = seen.roles != 0, np.isin(numbers, before.frames)
        misfits, is_unlike = frame_misfits(fitted, data, used, ~was_out, count)
        is_out = is_unlike & (misfits > LEAVES)
        if was_out.any():
            is_out |= was_out & problem.stay_suspect(seen, fitted, misfits > RETURNS)
        is_new = is_out & ~was_out
        if (
            not (of_frames and problem.has_many_frames)
            or is_new.mean() > MOST_FRAMES
            or len(numbers) < FEWEST_FRAMES
        ):
            is_out &= was_out
        if was_out.all():  # no other frame shows what misfit is usual
            is_out = was_out
        used.reshape(len(numbers), -1)[is_out] = False
        marks = find_outliers(fitted, data, used, seen.layout, count)
        by_frame, unseen = marks.reshape(len(numbers), -1), np.flatnonzero(was_out)
        by_frame[unseen[by_frame[unseen].mean(axis=1) > MOST]] = False  # the fit has not met them
        if marks.any():
            values.append(numbers[0] * size + np.flatnonzero(seen.layout.unpack(marks)))
        frames.append(numbers[is_out])
    found = np.concatenate([before.values[:0], *values])
    return problem.corrected(LeftOut(found, before.pixels, np.concatenate(frames)))
