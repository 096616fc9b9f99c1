"""The phase of an image, without its jumps of a turn."""

import numpy as np


def unwrapped(image: np.ndarray) -> np.ndarray:
    """By Herráez et al. (2002), in scikit-image. Pixels that are exactly 0 take no part."""
    from skimage.restoration import unwrap_phase

    image = image.astype(complex) / (np.abs(image).max() or 1)
    if min(image.shape) == 1:
        return np.unwrap(np.angle(image).ravel()).reshape(image.shape)
    # A steep carrier would use up the half turn that neighbours may differ by.
    down, right = np.vdot(image[:-1], image[1:]), np.vdot(image[:, :-1], image[:, 1:])
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    carrier = np.angle(down) * rows + np.angle(right) * columns
    wrapped = np.ma.array(np.angle(image * np.exp(-1j * carrier)), mask=image == 0)
    return np.ma.filled(unwrap_phase(wrapped) + carrier, 0.0)
