"""Masked Fourier intensities: g[l] = |FFT(masks[l] u)|², zero-padded."""

import numpy as np
import scipy.fft


def intensities_of(image: np.ndarray, masks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The model in double precision, with zero frequency in the corner."""
    frames = np.empty((len(masks), *shape))
    for frame, mask in zip(frames, masks, strict=True):
        field = scipy.fft.fft2(mask * image.astype(np.complex128), s=shape)
        frame[:] = field.real**2 + field.imag**2
    return frames
