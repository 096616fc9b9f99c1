"""Partly coherent light: each point of the condenser's aperture sends a tilted plane wave.

Their sum is rewritten as one over a few coherent kernels, as in lithography (Cobb, thesis,
Berkeley, 1998). The first kernel holds all of the unscattered light, so it gives a weak specimen's
contrast exactly. The others add the light that is scattered out of it.
"""

import numpy as np
import scipy.fft

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.through_focus.focus import Focus
from phaselift_cli.models.propagation import Waves

KERNELS = 16  # for each frame
SPARE, ROUNDS = 6, 2  # further vectors, and rounds, of the subspace iteration
KNEE = 0.05  # cycles a pixel, beyond which a specimen's spectrum is taken to fall


def coherent_kernels(focus: Focus, distance: float) -> np.ndarray:
    """Transfer functions on the padded grid, in the order of an FFT."""
    if focus.source_sine > 1:
        raise InputError("optics.condenser_na needs an optics.index at least as large")
    source_sine = min(focus.source_sine, focus.sine + focus.wavelength)  # the rest is never seen
    shape, step = np.array(focus.shape), focus.wavelength / min(focus.shape)
    radii = np.ceil(source_sine / focus.wavelength * shape + 0.5).astype(int)
    wide = tuple(map(scipy.fft.next_fast_len, shape + 2 * radii))
    rows, columns = (np.fft.fftfreq(n, length / n) for n, length in zip(wide, shape, strict=True))
    waves = Waves(rows[:, None], columns[None], focus.wavelength)
    lens = np.exp(1j * waves.lag * distance) * (waves.sines <= focus.sine)
    is_source = (source := np.clip((source_sine - waves.sines) / step + 0.5, 0, 1)) > 0
    amplitudes = np.sqrt(source[is_source] / np.sum(source * np.abs(lens)))
    own = np.ix_(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in focus.shape))
    spectrum = scipy.fft.fft2(lens.astype("F"))

    def correlated(values: np.ndarray, at: tuple, spectrum: np.ndarray) -> np.ndarray:
        grid = np.zeros(wide, "F")
        grid[at] = values
        return scipy.fft.ifft2(scipy.fft.fft2(grid) * spectrum)

    def kernel(weights: np.ndarray) -> np.ndarray:
        """Σ weights · lens(frequency − the source's), which is even in the source."""
        return correlated(amplitudes * weights, (is_source,), spectrum)[own]

    power = (1 + (waves.sines[own] / focus.wavelength / KNEE) ** 2) ** -1.5
    direct = amplitudes * lens[is_source].conj()
    count = min(KERNELS + SPARE, len(direct)) - 1
    others = np.random.default_rng(0).normal(size=(count, len(direct))).astype(complex)
    for _ in range(ROUNDS + 1):
        basis = np.linalg.qr(np.vstack([direct, others]).T)[0].T[1:]
        found = np.array([*map(kernel, basis)]).reshape(count, *focus.shape)
        for row, each in zip(others, found, strict=True):
            row[:] = amplitudes * correlated(power * each, own, spectrum.conj())[is_source]
    flat = found.reshape(count, power.size)
    strongest = np.linalg.eigh((flat * power.ravel()) @ flat.conj().T)[1][:, :-KERNELS:-1]
    return np.array([kernel(direct), *np.tensordot(strongest.conj().T, found, 1)], "F")
