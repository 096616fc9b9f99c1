"""What the specimen does within a mask pixel.

The masks' edges scatter such detail onto the camera. Fitting it beside the image keeps it out of
the pixels' means. It has four values for each pixel, whose mean is zero.
"""

import numpy as np
import scipy

from phaselift_cli.core.arrays import Array, beside, namespace
from phaselift_cli.models.base import Block, Params
from phaselift_cli.models.bench.modulator import interpolation

VISIBLE = 0.08  # the data's curvature by one value of the detail, if that by a pixel is 1
NAMES = ("detail", "detail_anchor", "detail_weight")


def detail_blocks() -> dict[str, Block]:
    """They are empty until `begin_detail` gives their values."""
    empty = np.zeros((0, 0), np.complex64)
    return {name: Block(empty, 0.1, gauge=_without_means) for name in NAMES}


def begin_detail(image: np.ndarray, weight: float) -> Params:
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

    def __init__(self, values: Params, cells: int) -> None:
        anchor = values["detail_anchor"]
        self._probe = anchor / np.vdot(anchor, anchor).real
        self._upsampling = interpolation(values["detail"].shape, cells // 2, 1)
        # Detail is expected where the image changes.
        changes = np.sum([np.abs(each) ** 2 for each in np.gradient(anchor)], axis=0)
        changes = scipy.ndimage.gaussian_filter(changes, 0.7)
        expected = 0.1 + 0.9 * changes / (changes.mean() or 1)
        self._weights = _quartered(float(values["detail_weight"]) / 4 / expected).astype(np.float32)

    def _overlap(self, image: Array) -> Array:
        xp = namespace(image)
        return xp.sum(xp.conj(beside(image, self._probe)) * image)

    def on_cells(self, detail: Array, image: Array) -> Array:
        return self._upsampling.forward(detail * self._overlap(image))

    def backward(self, detail: Array, image: Array, gradient: Array) -> tuple[Array, Array]:
        """The gradients by the image and by the detail, from that by the cells."""
        xp, back = namespace(image), self._upsampling.adjoint(gradient)
        by_image = beside(image, self._probe) * xp.sum(xp.conj(detail) * back)
        return by_image, back * xp.conj(self._overlap(image))

    def penalty(self, detail: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = self._weights * detail
        return float(np.vdot(detail, gradient).real), gradient

    def scales(self) -> np.ndarray:
        return np.asarray((VISIBLE + self._weights) ** -0.5)
