"""Turn complex images into coloured maps, the same way in plots and in thumbnails."""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image

from phaselift_cli.io.store.picture import Pixel

THUMBNAIL_SIDE = 160


@dataclass(frozen=True)
class Map:
    title: str
    values: np.ndarray
    colours: str
    low: float
    high: float
    ticks: tuple[str, str, str] | None = None  # labels for low, the middle and high
    pixel: float | None = None  # its width in metres; it gives a scale bar
    unit: str = ""  # of the values
    aspect: float = 1.0  # a pixel's height over its width

    def sized(self, pixel: Pixel | float | None) -> "Map":
        if isinstance(pixel, tuple):
            return replace(self, pixel=pixel[1], aspect=pixel[0] / pixel[1])
        return replace(self, pixel=pixel)

    def rgba(self) -> np.ndarray:
        """Colours are looked up before any shrinking: phases of π and −π must not average to 0."""
        scaled = Normalize(self.low, self.high)(self.values)
        return colormaps[self.colours].with_extremes(bad="#bccb9f")(scaled, bytes=True)

    def shrunk(self, side: int) -> Image.Image:
        picture = Image.fromarray(self.rgba()).convert("RGB")
        picture.thumbnail((side, side))
        return picture

    def thumbnail(self) -> bytes:
        encoded = io.BytesIO()
        picture = self.shrunk(THUMBNAIL_SIDE)
        sides = np.multiply(picture.size, (min(1 / self.aspect, 1), min(self.aspect, 1)))
        width, height = np.maximum(np.rint(sides), 1).astype(int).tolist()
        picture.resize((width, height)).save(encoded, format="JPEG", quality=85)
        return encoded.getvalue()


def bright_level(values: np.ndarray) -> float:
    """The top of a colour scale, which a few outliers do not set."""
    return float(np.nanquantile(values, 0.999) or np.nanmax(values) or 1.0)


def mosaic(stack: np.ndarray) -> np.ndarray:
    """The frames of a stack side by side, in a grid that is about square."""
    frames = stack.reshape(-1, *np.atleast_2d(stack).shape[-2:])
    across = math.ceil(math.sqrt(len(frames)))
    frames = np.pad(frames, ((0, -len(frames) % across), (0, 0), (0, 0)))
    return np.vstack([np.hstack(list(row)) for row in np.split(frames, len(frames) // across)])


def amplitude_map(
    image: np.ndarray, like: np.ndarray | None = None, title: str = "Amplitude"
) -> Map:
    """`like` is the image that sets the colour scale; by default the image itself."""
    high = bright_level(np.abs(image if like is None else like))
    return Map(title, np.abs(image), "gray", 0.0, high)


def phase_map(image: np.ndarray, like: np.ndarray | None = None, title: str = "Phase") -> Map:
    """The scale spans a whole turn, or less for a weak phase object, which would look blank."""
    like = image if like is None else like
    amplitude = np.abs(like)
    lit = like[amplitude >= 0.1 * bright_level(amplitude)]
    reach = np.quantile(np.abs(np.angle(lit)), 0.99) if lit.size else np.pi
    divisor = next((d for d in (16, 4) if reach <= 0.75 * np.pi / d), 1)
    label = "π" if divisor == 1 else f"π/{divisor}"
    limit = np.pi / divisor
    ticks = (f"−{label}", "0", label)
    angles = np.angle(image + 0.0)  # a negative zero would show as π
    return Map(title, angles, "twilight_shifted", -limit, limit, ticks, unit="rad")


def spanning_map(title: str, values: np.ndarray, unit: str) -> Map:
    low, high = map(float, np.nanquantile(values, (0.001, 0.999)))
    return Map(title, values, "viridis", low, high if high > low else low + 1, unit=unit)


def error_map(image: np.ndarray, truth: np.ndarray) -> Map:
    error = np.abs(image - truth)
    return Map("|image − truth|", error, "magma", 0.0, bright_level(error))
