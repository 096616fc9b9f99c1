"""Simulated measurements of the bilinear problems, as the arrays of their files."""

import numpy as np
from scipy.fft import fft2, ifft2
from scipy.ndimage import gaussian_filter

from phaselift_cli.errors import InputError
from phaselift_cli.problems.operators import gaussian

CENTRE_SHARE = 0.125  # of the rows of k-space, around zero frequency, that are all sampled


def convolved(first: np.ndarray, second: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The model in double precision. Frames as large as the full convolution do not wrap."""
    frames = ifft2(fft2(first.astype(complex), shape) * fft2(second.astype(complex), shape))
    return frames if np.iscomplexobj(first) or np.iscomplexobj(second) else frames.real


def shake_kernel(size: int, rng: np.random.Generator) -> np.ndarray:
    """The blur of a shaking camera: a smooth random path, a little out of focus."""
    path = np.cumsum(np.exp(1j * np.cumsum(rng.normal(0, 0.15, 400))))
    places = np.stack([path.real, path.imag])
    places -= (places.max(axis=1, keepdims=True) + places.min(axis=1, keepdims=True)) / 2
    places /= np.abs(places).max()
    kernel = np.histogram2d(places[0], places[1], size, [(-1, 1), (-1, 1)])[0]
    kernel = gaussian_filter(kernel, 0.6, mode="constant")
    return kernel / kernel.sum()


def coil_sensitivities(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Coils on a ring around the image. They are no polynomials, so the model is not exact."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    places = across + 1j * down
    angles = 2 * np.pi * (np.arange(count) + rng.random()) / count
    directions = np.exp(1j * angles)[:, None, None]
    phases = (places * directions.conj()).imag + rng.uniform(0, 2 * np.pi, (count, 1, 1))
    return np.exp(-(np.abs(places - 1.2 * directions) ** 2) / 2 + 1j * phases)


def row_sampling(shape: tuple[int, ...], acceleration: int) -> np.ndarray:
    """Every so many rows of k-space, and all of those near zero frequency."""
    frequencies = np.rint(np.fft.fftfreq(shape[0]) * shape[0]).astype(int)
    is_central = np.abs(frequencies) <= max(2, CENTRE_SHARE * shape[0] / 2)
    return np.broadcast_to((is_central | (frequencies % acceleration == 0))[:, None], shape)


def with_noise(data: np.ndarray, noise: float, rng: np.random.Generator) -> np.ndarray:
    """Adds Gaussian noise of norm noise·‖data‖."""
    if not data.any():
        raise InputError("the data are zero: the image is zero wherever a mask is open")
    errors = gaussian(rng, data.shape, np.isrealobj(data))
    return data + errors * (noise * np.linalg.norm(data) / np.linalg.norm(errors))


def simulate_deconvolution(
    image: np.ndarray, masks: np.ndarray, kernel: np.ndarray, noise: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    frames = convolved(masks * image, kernel, tuple(np.add(image.shape, kernel.shape) - 1))
    return {
        "blurred": with_noise(frames, noise, rng),
        "masks": masks,
        "kernel_support": np.ones(kernel.shape, np.uint8),
        "truth": image,
        "truth_partner": kernel,
    }


def simulate_deautoconvolution(
    image: np.ndarray, masks: np.ndarray, noise: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    frames = convolved(masks * image, masks * image, tuple(2 * np.array(image.shape) - 1))
    return {"autoconvolutions": with_noise(frames, noise, rng), "masks": masks, "truth": image}


def simulate_mri(
    image: np.ndarray, coils: int, acceleration: int, noise: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    maps = coil_sensitivities(coils, image.shape, rng)
    sampling = row_sampling(image.shape, acceleration)
    kspace = fft2(maps * image) * sampling
    kspace[:, sampling] = with_noise(kspace[:, sampling], noise, rng)
    return {
        "kspace": kspace,
        "sampling": sampling.astype(np.uint8),
        "truth": image,
        "truth_partner": maps,
    }
