"""Everything that the plots and the page show of one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.ndimage import binary_closing

from phaselift_cli.io.store.picture import Picture, Pixel, pixel_of
from phaselift_cli.report.metrics import Comparison, DataFit
from phaselift_cli.report.scores import Place, Scores


@dataclass(frozen=True)
class Evaluation:
    scores: Scores
    image: np.ndarray
    partner: np.ndarray | None = None  # the second unknown of a bilinear problem
    modes: np.ndarray | None = None  # of partially coherent light
    comparison: Comparison | None = None
    fit: DataFit | None = None
    log: Mapping[str, np.ndarray] = field(default_factory=dict)
    snapshots: Mapping[int, np.ndarray] = field(default_factory=dict)  # images, by iteration
    config: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    pixel_size: float | None = None  # in metres
    pixel_aspect: float = 1.0
    wavelength: float | None = None
    lit: np.ndarray | None = None  # the pixels that the data tell of
    place: Place | None = None
    picture: Picture | None = None  # what is exported
    treatment: Sequence[str] = ()  # how that was made of the image
    # As in the result file
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # `probe`, `uncertainty`, …
    fitted: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def pixel(self) -> Pixel | None:
        return pixel_of(self.pixel_size, self.pixel_aspect)

    @property
    def seen(self) -> np.ndarray:
        """The lit region. Unlit pixels that lie scattered in it are filled in, and so count."""
        if self.lit is None:
            return np.ones(self.image.shape, bool)
        return binary_closing(np.pad(self.lit, 2, "edge"), np.ones((3, 3)))[2:-2, 2:-2]

    def bordered(self, image: np.ndarray) -> np.ndarray:
        """With NaN in a scan's unlit border, so that it sets no colour scale."""
        return np.where(self.arrays["lit"], image, np.nan) if "lit" in self.arrays else image

    @property
    def shown(self) -> np.ndarray:
        """The image to draw: aligned with the truth, if there is one."""
        return self.image if self.comparison is None else self.comparison.aligned
