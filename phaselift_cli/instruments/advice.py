"""Advice on a fit that stays above the noise. A key is named only if a brief solve of a part of
the data comes much closer with it than without."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from phaselift_cli.errors import TfprError
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.reconstruction import Reconstruction, Solution
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.trust.doubts import UNFINISHED
from phaselift_cli.trust.verdict import EXPLAINED, MERE_NOISE, UNKNOWN_CAUSE

SCAN_FRAMES = 64
SIDES = {"through-focus": 64, "fourier-ptychography": 40, "pupil": 96}  # that frames are cut to
PROBING, CONFIRMING = 40, 200  # iterations
PROMISING, CLOSER, MENDED = 0.97, 0.85, 0.6  # shares of the residual, and of the model's misfit


class Cure(NamedTuple):
    cause: str
    key: str
    measurement: Measurement
    power: float = 1.0  # by which it multiplies a relative misfit


def _snake_order(positions: np.ndarray) -> np.ndarray | None:
    """The frames of a raster, with every second row reversed."""
    if len(positions) < 9:
        return None
    steps = np.diff(positions, axis=0)
    fast = np.median(steps[steps @ steps[0] > 0], axis=0) if steps[0].any() else np.ones(2)
    ends = 1 + np.flatnonzero(np.abs(np.abs(steps @ fast) / (fast @ fast) - 1) > 0.7)
    if len(ends) < 2 or not np.array_equal(ends, np.arange(ends[0], len(positions), ends[0])):
        return None
    rows = np.split(np.arange(len(positions)), ends)
    return np.concatenate([row[:: (-1) ** at] for at, row in enumerate(rows)])


def _with(sample: Measurement, **arrays: np.ndarray) -> Measurement:
    return replace(sample, arrays={**sample.arrays, **arrays})


def _stating(sample: Measurement, key: str, value: float) -> Measurement:
    return replace(sample, setup=sample.setup.model_copy(update={key: float(value)}))


def _solver(sample: Measurement, iterations: int) -> Reconstruction:
    instrument = instrument_named(sample.problem)
    settings = Settings.model_validate({"solver": {"iterations": iterations}})
    problem = instrument.problem(sample, Build())
    return Reconstruction(problem, instrument.plan_for(sample.setup), settings)


def _probed(sample: Measurement) -> float:
    try:
        return min(row["amplitude_residual"] for row in _solver(sample, PROBING).steps())
    except TfprError:  # such as an aperture that the pixels cannot hold
        return 1.0


class Adviser:
    """It keeps only a small part of the measurement."""

    def __init__(self, measurement: Measurement) -> None:
        name, arrays = measurement.problem, dict(measurement.arrays)
        self._order = _snake_order(arrays["positions"]) if "positions" in arrays else None
        if "positions" in arrays:
            places, entries = arrays["positions"], instrument_named(name).entries
            near = np.argsort(np.abs(places - places.mean(axis=0)).max(axis=1))[:SCAN_FRAMES]
            if self._order is not None:
                near = np.union1d(near, self._order[near])
                self._order = np.searchsorted(near, self._order[near])
            arrays |= {key: each[near] for key, each in arrays.items() if entries[key].by_frame}
        else:
            frames, side = arrays["intensities"], SIDES[name]
            middle = shape = np.array(frames.shape[1:])
            if name == "pupil" and shape.max() > side:
                spots = scipy.ndimage.median_filter(frames.max(axis=0), 3)
                middle = 2 * np.array(np.unravel_index(spots.argmax(), spots.shape))
            top, left = np.minimum((middle - side) // 2, shape - side).clip(0)
            for key in arrays.keys() & {"intensities", "valid"}:
                arrays[key] = arrays[key][:, top : top + side, left : left + side].copy()
        self._sample = replace(measurement, arrays=arrays, truths={})

    def advised(self, solution: Solution) -> Solution:
        # A calibration that makes up for a fault may well reach the limit on iterations.
        is_brief = solution.stop_reason in UNFINISHED and solution.iterations < CONFIRMING
        if solution.verdict == "good" or is_brief or solution.stop_reason == "interrupted":
            return solution
        if _is_explained(solution, MERE_NOISE):
            return solution
        plain, has_misfit = None, not _is_explained(solution)
        for cure in chain(self._plain_cures(), self._other_optics() if has_misfit else ()):
            try:
                plain = plain or _solver(self._sample, CONFIRMING).complete()
                cured = _solver(cure.measurement, CONFIRMING).complete()
            except TfprError:
                continue
            if advice := _advice(cure, plain, cured):
                reasons = [each.partition(UNKNOWN_CAUSE)[0].strip() for each in solution.reasons]
                return replace(solution, reasons=[advice, *filter(None, reasons)])
        return solution

    def _plain_cures(self) -> Iterator[Cure]:
        """A calibration may have hidden these, so that little but noise is left."""
        sample, frames = self._sample, self._sample.intensities.astype(float)
        if self._order is not None:
            snake = _with(sample, positions=sample.arrays["positions"][self._order])
            if _probed(snake) < PROMISING * self._residual:
                yield Cure("The positions seem out of order", "reversing every second row", snake)
        if frames.min() >= 0 and (frames % 1).any():  # the root of a count is seldom whole
            squares = _with(sample, intensities=(frames / frames.max()) ** 2)
            yield Cure("The frames seem to be amplitudes", "`data.values: amplitudes`", squares, 2)

    def _other_optics(self) -> Iterator[Cure]:
        sample, setup = self._sample, self._sample.setup
        if sample.problem == "through-focus" and not setup.condenser_na:
            widest = setup.na or setup["wavelength"] / setup["pixel"] / 2
            yield from self._searched("The light seems partly coherent", "condenser_na", 0, widest)
        if sample.problem == "pupil":
            index, cause = setup.index or 1.0, "The bead seems to lie in another medium"
            yield from self._searched(cause, "index", index, max(setup["na"], 1), 1.6)
        if sample.problem in ("pupil", "fourier-ptychography"):
            na, cause = setup["na"], "The aperture seems to be another than stated"
            yield from self._searched(cause, "na", na, na / 1.45, na * 1.45)

    @cached_property
    def _residual(self) -> float:
        return _probed(self._sample)

    def _searched(self, cause: str, key: str, stated: float, *ends: float) -> Iterator[Cure]:
        """Between the stated value and the one of `ends` towards which the residual falls."""
        stating = partial(_stating, self._sample, key)

        def residual(value: float) -> float:
            return _probed(stating(value))

        least, end = min((residual((stated + each) / 2), each) for each in ends if each != stated)
        if least < PROMISING * self._residual:
            options = {"xatol": 0.06 * abs(end - stated)}
            bounds = sorted((stated, end))
            found = scipy.optimize.minimize_scalar(residual, bounds=bounds, options=options).x
            yield Cure(cause, f"`optics.{key}: {found:.3g}`", stating(float(f"{found:.3g}")))


def _is_explained(solution: Solution, share: float = EXPLAINED) -> bool:
    of_model, whole = solution.details.get("model_misfit", 0.0), solution.amplitude_residual or 0.0
    return bool(of_model**2 <= share * whole**2)


def _advice(cure: Cure, plain: Solution, cured: Solution) -> str | None:
    (before, of_model), (after, left) = (
        (each.amplitude_residual or 0.0, each.details.get("model_misfit", 0.0))
        for each in (plain, cured)
    )
    is_closer = after < CLOSER * cure.power * before and left < MENDED * cure.power * of_model
    errors = [each.details["estimated_error"] for each in (plain, cured)]
    if not (is_closer or (after < cure.power * before and errors[1] < MENDED * errors[0])):
        return None
    if _is_explained(cured):
        return f"{cure.cause}: {cure.key} settles it, as a trial then fits down to the noise."
    return (
        f"{cure.cause}: try {cure.key}. In a trial, that took the misfit from "
        f"{cure.power * before:.1%} to {after:.1%}, which is still above the noise."
    )


def adviser_of(measurement: Measurement) -> Adviser | None:
    """Coded diffraction has advice of its own, which needs no solve."""
    is_known = measurement.problem in SIDES or measurement.problem == "ptychography"
    return Adviser(measurement) if is_known else None
