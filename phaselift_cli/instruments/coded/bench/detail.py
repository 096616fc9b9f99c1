"""What the specimen does within a mask pixel.

The masks' edges scatter such detail onto the camera. Fitting it beside the image keeps it out of
the pixels' means. It has four values for each pixel, whose mean is zero.
"""

import numpy as np
import scipy

from phaselift_cli.instruments.coded.bench.modulator import interpolation
from phaselift_cli.optics.parameters import Parameter, Values
from phaselift_cli.problems.findings import Finding

VISIBLE = 0.08  # the data's curvature by one value of the detail, if that by a pixel is 1
LEFT_OVER = 0.25  # the error over the detail's share, as simulations show it
NAMES = ("detail", "detail_anchor", "detail_weight")


def detail_parameters() -> dict[str, Parameter]:
    """They are empty until `begin_detail` gives their values."""
    empty = np.zeros((0, 0), np.complex64)
    return {name: Parameter(empty, 0.1, gauge=_without_means) for name in NAMES}


def begin_detail(image: np.ndarray, weight: float) -> Values:
    """`weight` is that of the detail's squares in the loss."""
    detail = np.zeros([2 * n for n in image.shape], np.complex64)
    return dict(zip(NAMES, (detail, image.astype(np.complex64), np.array(weight)), strict=True))


def _quartered(pixels: np.ndarray) -> np.ndarray:
    return pixels.repeat(2, 0).repeat(2, 1)


def _without_means(detail: np.ndarray) -> np.ndarray:
    rows = detail[::2] + detail[1::2]
    return detail - _quartered(rows[:, ::2] + rows[:, 1::2]) / 4


class Detail:
    """It is added in proportion to the image's overlap with the one that it began from. So the
    model stays linear in the image, and the image's phase and scale stay free."""

    def __init__(self, values: Values, cells: int) -> None:
        anchor = values["detail_anchor"]
        self._probe = anchor / np.vdot(anchor, anchor).real
        self._spread = interpolation(values["detail"].shape, cells // 2, 1)
        # Detail is expected where the image changes.
        changes = np.sum([np.abs(each) ** 2 for each in np.gradient(anchor)], axis=0)
        changes = scipy.ndimage.gaussian_filter(changes, 0.7)
        expected = 0.1 + 0.9 * changes / (changes.mean() or 1)
        self._weights = _quartered(float(values["detail_weight"]) / 4 / expected).astype(np.float32)

    def on_cells(self, detail: np.ndarray, image: np.ndarray) -> np.ndarray:
        return self._spread.forward(detail * np.vdot(self._probe, image))

    def pull(
        self, detail: np.ndarray, image: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by the image and by the detail, from that by the cells."""
        back = self._spread.back(gradient)
        return self._probe * np.vdot(detail, back), back * np.vdot(image, self._probe)

    def penalty(self, detail: np.ndarray) -> tuple[float, np.ndarray]:
        slope = self._weights * detail
        return float(np.vdot(detail, slope).real), slope

    def scales(self) -> np.ndarray:
        return np.asarray((VISIBLE + self._weights) ** -0.5)


def findings(values: Values) -> list[Finding]:
    """A close fit says little once the detail is free, so its size must speak for the error."""
    if not values["detail"].size:
        return []
    share = float(np.linalg.norm(values["detail"]) / 2 / np.linalg.norm(values["detail_anchor"]))
    error = LEFT_OVER * share
    reason = (
        f"Detail finer than a mask pixel, or a fault that looks like it, makes {share:.0%} of the "
        f"field. It leaves an error of about {error:.0%}, which more masks would lower."
    )
    return [Finding("good" if error < 0.07 else "uncertain", reason * (error > 0.02), error)]
