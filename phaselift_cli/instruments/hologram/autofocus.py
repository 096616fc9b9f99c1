"""The distance at which a hologram gives the sharpest specimen.

Back-propagation is misled by the twin image, and by phase objects that focus the light. So each
distance is tried with each proportion of absorption and phase, for which the contrast transfer
function inverts a weak specimen without a twin (Turner et al., Opt. Express 12, 2960).
"""

import numpy as np
import scipy.fft

REACH, COARSE, FINE = 0.18, 13, 7  # as a share of the distance; and the distances in each scan
MIXES = 12
DAMPING = 0.1  # at the zeros of the transfer function


def sharpest(contrast: np.ndarray, lag: np.ndarray, inside: tuple[slice, ...]) -> float:
    """The factor on the distance, or 1 if none stands out. `lag` is the propagator's phase."""
    spectrum = scipy.fft.rfft2(contrast)
    lag = lag[:, : spectrum.shape[1]].astype(contrast.dtype)

    def blur(factor: float, mix: float) -> float:
        """The mean slope over its root mean square, which is low for few and steep edges."""
        transfer = np.cos(factor * lag + mix)
        found = scipy.fft.irfft2(spectrum * (transfer / (transfer**2 + DAMPING)), contrast.shape)
        seen = found[inside]
        squares = np.diff(seen, axis=0)[:, 1:] ** 2 + np.diff(seen, axis=1)[1:] ** 2
        return float(np.sqrt(squares).mean() / (np.sqrt(squares.mean()) + 1e-30))

    def scan(factors: np.ndarray) -> np.ndarray:
        mixes = (np.pi * np.arange(MIXES) / MIXES).tolist()
        return np.array([min(blur(each, mix) for mix in mixes) for each in factors.tolist()])

    factors = 1 + np.linspace(-REACH, REACH, COARSE)
    if not 0 < (best := int(scan(factors).argmin())) < COARSE - 1:
        return 1.0
    factors = np.linspace(factors[best - 1], factors[best + 1], FINE + 2)[1:-1]
    return float(factors[scan(factors).argmin()])
