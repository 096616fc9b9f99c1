"""Stacks through focus, made on a finer grid with numpy alone."""

from pathlib import Path

import numpy as np
from PIL import Image

SAMPLES = Path(__file__).parents[2] / "sample_data"
FINE = 4


def picture(name, side):
    with Image.open(SAMPLES / f"{name}.png") as file:
        values = np.asarray(file.convert("F").resize((side, side), Image.Resampling.BICUBIC))
    return (values - values.min()) / np.ptp(values)


def specimen(kind, side, radians):
    """On the fine grid, twice as wide as the frames."""
    wide = 2 * FINE * side
    y, x = (np.indices((wide, wide)) - wide / 2) / (FINE * side)
    if kind == "blobs":
        spots = [(0.1, -0.1, 0.13, 1), (-0.2, 0.15, 0.08, 0.7), (0.25, 0.25, 0.05, 0.5)]
        phase = sum(h * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2 / w**2) for a, b, w, h in spots)
        return np.exp(1j * radians * phase - 0.2 * phase)
    if kind == "bead":
        return np.exp(1j * radians * np.sqrt(np.clip(1 - (x**2 + y**2) / 0.3**2, 0, 1)))
    if kind == "bars":  # opaque
        is_open = (np.sin(40 * x) > 0) | (abs(y) > 0.25) | (abs(x) > 0.35)
        return is_open * np.exp(1j * radians * np.exp(-(x**2 + y**2) / 0.08))
    if kind == "vortex":
        return np.tanh(np.hypot(x, y) / 0.05) * np.exp(1j * np.arctan2(y, x))
    if kind == "wide":  # it goes on beyond the frames
        return (0.5 + 0.5 * picture("camera", wide)) * np.exp(1j * radians * picture("cell", wide))
    amplitude, phase = (picture(name, FINE * side) for name in kind.split("+"))
    return np.pad((0.3 + 0.7 * amplitude) * np.exp(1j * radians * phase), FINE * side // 2, "edge")


def stack(field, distances, *, pixel=0.5, wavelength=0.5, na=0.45, shifts=None, points=False):
    """Lengths are in µm. Gives the frames, and the field in focus."""
    frequency = np.fft.fftfreq(len(field), pixel / FINE)
    down, across = frequency[:, None], frequency
    squares = down**2 + across**2
    spectrum = np.fft.fft2(field) * (squares <= (na / wavelength) ** 2)
    kz = 2 * np.pi * np.sqrt(np.maximum(wavelength**-2 - squares, 0))
    side = len(field) // FINE // 2

    def seen(values):
        middle = values[len(field) // 4 : -len(field) // 4, len(field) // 4 : -len(field) // 4]
        blocks = middle.reshape(side, FINE, side, FINE)
        return blocks[:, 0, :, 0] if points else blocks.mean(axis=(1, 3))

    frames = []
    for z, (row, column) in zip(distances, shifts or [(0, 0)] * len(distances), strict=True):
        moved = -2 * np.pi * pixel * (row * down + column * across)
        frames.append(seen(abs(np.fft.ifft2(spectrum * np.exp(1j * (kz * z + moved)))) ** 2))
    return np.array(frames), seen(np.fft.ifft2(spectrum))


def under_condenser(field, distances, condenser_na, *, pixel=0.5, wavelength=0.5, na=0.4):
    """A frame for each tilt of the light on a square grid, summed. `field` is twice as fine."""
    frequency, side = np.fft.fftfreq(len(field), pixel / 2), len(field) // 4
    squares, spectrum = frequency[:, None] ** 2 + frequency**2, np.fft.fft2(field)
    kz = 2 * np.pi * np.sqrt(np.maximum(wavelength**-2 - squares, 0))
    lenses = np.exp(1j * np.multiply.outer(distances, kz)) * (squares <= (na / wavelength) ** 2)
    tilts = np.argwhere(squares <= (condenser_na / wavelength) ** 2)
    tilts = tilts[(np.rint(frequency[tilts] / frequency[1]) % 3 == 0).all(axis=1)]
    light = sum(abs(np.fft.ifft2(np.roll(spectrum, at, (0, 1)) * lenses)) ** 2 for at in tilts)
    middle = np.s_[..., side : 3 * side : 2, side : 3 * side : 2]
    return light[middle] / len(tilts), field[middle]


def error(image, truth):
    image = image * np.vdot(image, truth) / np.vdot(image, image)
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


NOLL = {  # written out, so as not to share the product's ordering
    4: lambda r, t: 3**0.5 * (2 * r**2 - 1),
    5: lambda r, t: 6**0.5 * r**2 * np.sin(2 * t),
    6: lambda r, t: 6**0.5 * r**2 * np.cos(2 * t),
    7: lambda r, t: 8**0.5 * (3 * r**3 - 2 * r) * np.sin(t),
    8: lambda r, t: 8**0.5 * (3 * r**3 - 2 * r) * np.cos(t),
    9: lambda r, t: 8**0.5 * r**3 * np.sin(3 * t),
    10: lambda r, t: 8**0.5 * r**3 * np.cos(3 * t),
    11: lambda r, t: 5**0.5 * (6 * r**4 - 6 * r**2 + 1),
    12: lambda r, t: 10**0.5 * (4 * r**4 - 3 * r**2) * np.cos(2 * t),
    15: lambda r, t: 10**0.5 * r**4 * np.sin(4 * t),
    22: lambda r, t: 7**0.5 * (20 * r**6 - 30 * r**4 + 12 * r**2 - 1),
}


def bead_stack(terms, distances, side, *, pixel=0.13, na=0.8, index=1.0, centre=(0, 0), fine=3):
    """At 0.52 µm, on a grid that is finer and twice as wide. `centre` counts from the middle."""
    frequency = np.fft.fftfreq(2 * fine * side, pixel / fine)
    down, across = np.broadcast_arrays(frequency[:, None], frequency)
    r, t = np.hypot(down, across) * 0.52 / na, np.arctan2(down, across)
    phase = sum(size * NOLL[term](r, t) for term, size in terms.items())
    row, column = pixel * (np.add(centre, side // 2) + (fine - 1) / 2 / fine)
    pupil = (r <= 1) * np.exp(1j * phase - 0.3 * r**2 - 2j * np.pi * (row * down + column * across))
    kz = 2 * np.pi * np.sqrt(np.maximum((index / 0.52) ** 2 - down**2 - across**2, 0))
    spots = np.array([abs(np.fft.ifft2(pupil * np.exp(1j * kz * z))) ** 2 for z in distances])
    seen = spots[:, : fine * side, : fine * side]
    return seen.reshape(-1, side, fine, side, fine).mean(axis=(2, 4))
