"""An image with all that an export says of it."""

from dataclasses import dataclass

import numpy as np

# The real maps of a picture, by the word in their files' names: their titles and units.
CHANNELS = {
    "amplitude": ("amplitude", ""),
    "phase": ("phase", "rad"),
    "unwrapped": ("unwrapped phase", "rad"),
    "opl": ("optical path length", "nm"),
}


Pixel = tuple[float, float]  # its height and its width, in metres


def pixel_of(size: float | None, aspect: float | None) -> Pixel | None:
    """`size` is the geometric mean of its sides, and `aspect` its height over its width."""
    return (size * (aspect or 1) ** 0.5, size / (aspect or 1) ** 0.5) if size else None


@dataclass(frozen=True)
class Picture:
    image: np.ndarray  # complex; a partner, modes or slices may be a stack
    unwrapped: np.ndarray | None = None
    pixel_size: float | None = None  # in metres
    wavelength: float | None = None
    lit: np.ndarray | None = None  # of a scan: the pixels that may set a scale of greys
    pixel_aspect: float = 1.0
    slice_spacing: float | None = None  # of a stack along the beam, in metres

    @property
    def pixel(self) -> Pixel | None:
        return pixel_of(self.pixel_size, self.pixel_aspect)

    def range_of(self, values: np.ndarray) -> tuple[float, float]:
        shown = values if self.lit is None else values[..., self.lit]
        return float(shown.min()), float(shown.max())

    @property
    def channels(self) -> list[str]:
        return list(CHANNELS)[: 2 if self.unwrapped is None else 4 if self.wavelength else 3]

    def channel(self, name: str) -> np.ndarray:
        if name in ("amplitude", "phase"):
            return np.abs(self.image) if name == "amplitude" else np.angle(self.image)
        assert self.unwrapped is not None
        if name == "unwrapped":
            return self.unwrapped
        assert self.wavelength
        return self.unwrapped * (1e9 * self.wavelength / (2 * np.pi))


def channel_title(name: str) -> str:
    title, unit = CHANNELS[name]
    return f"{title} ({unit})" if unit else title
