"""What the plan of intensities does once a fit has stalled short of the data."""

from typing import Literal, NamedTuple

SOLVED = 1e-5  # a misfit that only the right image reaches, if the data determine one
SMOOTH = 0.45  # a roughness
NOISE_MARGIN = 1.3  # times the noise: a residual that it explains

Choice = Literal["calibrate", "modes", "regularise", "attempt", "end"]


class Standing(NamedTuple):
    is_explained: bool  # the best fit is down to the noise
    is_smooth: bool
    is_ample: bool
    is_determined: bool
    failures: int  # attempts in a row that found no better fit
    can_attempt: bool
    can_regularise: bool
    can_calibrate: bool
    must_calibrate: bool = False  # the user has named parameters
    checks_every_fit: bool = False  # outliers pass for noise
    may_have_modes: bool = False


def attempts_allowed(now: Standing) -> int:
    if now.is_explained:
        return 0 if now.is_ample else 1 if now.is_smooth else 3
    return 2 if now.is_ample else 3 if now.is_smooth else 8


def next_stage(now: Standing) -> Choice:
    settled = now.failures >= attempts_allowed(now) or not now.can_attempt
    # On scarce data a misfit is more often a local minimum than a fault of the instrument.
    is_best = settled or (now.is_ample and now.is_smooth)
    is_fault = now.checks_every_fit if now.is_explained else is_best
    if now.can_calibrate and ((is_fault and now.is_determined) or now.must_calibrate):
        return "calibrate"
    awaits_calibration = now.can_calibrate and now.is_determined and not now.is_explained
    if now.may_have_modes and not awaits_calibration:  # a fault must not become modes
        return "modes"
    if now.can_regularise and (settled or now.is_smooth):
        return "regularise"
    if settled or (now.is_smooth and (now.is_explained or not now.is_determined)):
        return "end"
    return "attempt"
