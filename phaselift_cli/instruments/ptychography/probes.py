"""Guesses of a probe, and what is done to its modes. A probe is (mode, row, column).

A `defocus` is wavelength · distance / pixel²: over it, light of f cycles a pixel moves aside by
defocus · f pixels.
"""

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.circular import circular_moments

NEW_MODE = 0.2  # of the first mode's amplitude
PINHOLE = 4  # its place among the far-field guesses


def frequencies(shape: tuple[int, ...]) -> np.ndarray:
    return np.array(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))


def fresnel(shape: tuple[int, ...], defocus: float, wavelength: float = 0.0) -> np.ndarray:
    """The transfer function of free space, exact for a wavelength in pixels, else paraxial."""
    squares = np.sum(frequencies(shape) ** 2, axis=0)
    cosines = np.sqrt(np.maximum(1 - wavelength**2 * squares, 0))
    return np.exp(-2j * np.pi * defocus * squares / (1 + cosines)) * (cosines > 0)


def scaled_to(probe: np.ndarray, mean_frame: np.ndarray) -> np.ndarray:
    """So that a clear specimen would give the mean frame's light."""
    return probe * (mean_frame.sum() / probe[0].size / squared_modulus(probe).sum()) ** 0.5


def defocused(mean_frame: np.ndarray, defocus: float) -> np.ndarray:
    """The beam that the mean far-field frame shows, at a distance from its focus."""
    spectrum = np.sqrt(mean_frame) * fresnel(mean_frame.shape, defocus)
    return scipy.fft.fftshift(scipy.fft.ifft2(spectrum))[None]


def _pinhole(shape: tuple[int, ...], radius: float) -> np.ndarray:
    distances = np.hypot(*scipy.fft.fftshift(frequencies(shape), axes=(1, 2)))
    return np.clip((radius - distances) * min(shape) / 2 + 0.5, 0, 1)


def outside(shape: tuple[int, ...]) -> np.ndarray:
    """It rises from 0 to 1 towards the circle that the window holds."""
    return (
        np.clip(10 * np.hypot(*scipy.fft.fftshift(frequencies(shape), axes=(1, 2))) - 4, 0, 1) ** 2
    )


def _diffused(mean_frame: np.ndarray, pinhole: np.ndarray) -> np.ndarray:
    """A beam within the pinhole that has about the mean frame's spectrum."""
    beam = pinhole
    for _ in range(10):
        beam = pinhole * scipy.fft.ifft2(np.sqrt(mean_frame) * np.sign(scipy.fft.fft2(beam)))
    return beam


def far_guesses(mean_frame: np.ndarray) -> list[np.ndarray]:
    """Beams before and after their focus, a bare pinhole, and one with a diffuser. They are
    wide rather than narrow, as a descent shrinks a probe more readily than it grows one."""
    shape = mean_frame.shape
    beam = mean_frame * (mean_frame > 0.05 * np.sum(mean_frame**2) / mean_frame.sum())
    waves, shares = frequencies(shape), beam / beam.sum()
    tilt = np.sum(waves * shares, axis=(1, 2), keepdims=True)
    bandwidth = np.sum((waves - tilt) ** 2 * shares) ** 0.5 + 0.5 / min(shape)
    distances = np.array([-0.18, 0.18, -0.09, 0.09]) * min(shape) / bandwidth
    guesses = [centred(defocused(mean_frame, defocus)) for defocus in distances]
    carrier = np.exp(2j * np.pi * np.sum(tilt * np.indices(shape), axis=0))
    pinholes = carrier * _pinhole(shape, 0.25), _diffused(mean_frame, _pinhole(shape, 0.22))
    return guesses + [each[None] for each in pinholes]


def near_guess(mean_frame: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """The mean frame, with a flat phase, taken back to the specimen."""
    spare = np.subtract(transfer.shape, mean_frame.shape)
    beam = np.pad(np.sqrt(mean_frame), np.transpose([spare // 2, spare - spare // 2]), "edge")
    return scipy.fft.ifft2(scipy.fft.fft2(beam) * transfer.conj())[None]


def centre_of(probe: np.ndarray) -> np.ndarray:
    light = squared_modulus(probe).sum(axis=0)
    return np.sum(np.indices(light.shape) * light, axis=(1, 2)) / light.sum()


def _offsets(probe: np.ndarray) -> np.ndarray:
    return np.indices(probe.shape[1:]) - centre_of(probe)[:, None, None]


def off_centre(probe: np.ndarray) -> np.ndarray:
    """In whole pixels. A far-field probe can drift to its window's edge, and round it."""
    moments = circular_moments(light := squared_modulus(probe).sum(axis=0))
    is_plain = abs(moments) > 0.1 * light.sum()  # light that fills the window has no centre
    return np.rint(np.angle(-moments) / (2 * np.pi) * light.shape).astype(int) * is_plain


def centred(probe: np.ndarray) -> np.ndarray:
    return np.roll(probe, -off_centre(probe), (1, 2))


def radius_of(probe: np.ndarray) -> float:
    """The root mean square distance of its light from the centre."""
    light = squared_modulus(probe).sum(axis=0)
    return float(np.sum(_offsets(probe) ** 2 * light) / light.sum()) ** 0.5


def defocus_of(probe: np.ndarray) -> float:
    """From the plane in which the strongest mode is narrowest."""
    mode, waves = probe[0], frequencies(probe.shape[1:])
    spectrum = scipy.fft.fft2(mode)
    power = squared_modulus(spectrum)
    waves = waves - np.sum(waves * power, axis=(1, 2), keepdims=True) / power.sum()
    moments = scipy.fft.ifft2(waves * spectrum)
    return float(np.vdot(_offsets(probe[:1]) * mode, moments).real / np.vdot(moments, moments).real)


def orthogonal(probe: np.ndarray) -> np.ndarray:
    """The same light as orthogonal modes, strongest first."""
    if len(probe) == 1:
        return probe
    flat = probe.reshape(len(probe), -1)
    mixture = np.linalg.eigh((flat @ flat.conj().T).astype(complex))[1][:, ::-1].conj().T
    mixture *= np.exp(-1j * np.angle(np.diag(mixture)))[:, None]  # each keeps its phase
    return (mixture @ flat).reshape(probe.shape).astype(probe.dtype)


def shares_of(probe: np.ndarray) -> np.ndarray:
    powers = squared_modulus(orthogonal(probe)).sum(axis=(1, 2), dtype=np.float64)
    return powers / powers.sum()


def with_modes(probe: np.ndarray, count: int) -> np.ndarray:
    """The strongest modes, then the first times polynomials. The light stays the same."""
    modes, norm = list(orthogonal(probe)[:count]), np.linalg.norm(probe)
    down, across = _offsets(probe) / radius_of(probe)
    powers = [(degree - each, each) for degree in range(count) for each in range(degree + 1)]
    for first, second in powers[len(modes) : count]:
        new = modes[0] * (down + 0.5j * across) ** first * (across + 0.5j * down) ** second
        new = new / (1 + down**2 + across**2) ** ((first + second - 1) / 2)
        for mode in modes:
            new = new - mode * np.vdot(mode, new) / np.vdot(mode, mode)
        modes.append(new * (NEW_MODE / len(modes) ** 0.5 * norm / np.linalg.norm(new)))
    return (np.array(modes) * (norm / np.linalg.norm(modes))).astype(probe.dtype)
