"""A scan: Σ_modes |propagate(probe · the image's window at a position)|².

It serves ptychography in the far and the near field, and Fourier ptychography.
"""

from collections.abc import Callable

import numpy as np

from phaselift_cli.core.arrays import (
    Array,
    Put,
    beside,
    fft_of,
    namespace,
    padded,
    squared_modulus,
    to_host,
    total,
)
from phaselift_cli.models.base import (
    IMAGE,
    Backward,
    Block,
    FramePass,
    Gauge,
    Gradients,
    Model,
    Names,
    Params,
    without,
    without_mean,
)
from phaselift_cli.models.beam import BEAM, DEFOCUS, TILTS, varied
from phaselift_cli.models.detector import BACKGROUND, GAINS, background_block, gains_block
from phaselift_cli.models.windows import (
    SLACK,
    TAPS,
    Windows,
    cut,
    folded,
    paste,
    windows_at,
    with_margin,
    without_margin,
    wrapped,
)


def placed(positions: np.ndarray, image_shape: tuple[int, ...], window: tuple[int, ...]) -> Params:
    """Positions, and the whole `corners` at which a shifted probe meets the image. Those stay
    while a descent moves the positions, so that its loss has no jumps."""
    corners = np.clip(np.rint(positions), 0, np.subtract(image_shape, window))
    return {"positions": positions, "corners": corners}


def without_trend(positions: np.ndarray) -> Gauge:
    """Gains that rise along a scan are the same as opposite slopes in image and probe."""
    return without(np.ones(len(positions)), *positions.T)


class Scan(Model):
    """Windows have the probe's shape. Frames may be smaller: they then show the middle.
    Both propagators multiply the light by the pixels of a window, as a plain FFT does."""

    def __init__(
        self,
        probe: np.ndarray,
        positions: np.ndarray,
        image_shape: tuple[int, ...],
        frame_shape: tuple[int, ...],
        transfer: np.ndarray | None = None,
        shifts_probe: bool = True,
        gains_gauge: Gauge | None = None,
    ) -> None:
        """`probe` is (mode, row, column), and sets the precision. `positions` are the windows'
        corners. `transfer` is that of the near field. A position's fraction of a pixel either
        `shifts_probe`, or the image's window."""
        self.count, self.image_shape, self.frame_shape = len(positions), image_shape, frame_shape
        self.window_shape, self.real_type = probe.shape[1:], probe.real.dtype.type
        self.transfer, self._shifts_probe = transfer, shifts_probe
        spare = np.subtract(self.window_shape, frame_shape).tolist()
        self.margins = [(each // 2, each - each // 2) for each in spare]
        self.blocks = {
            "probe": Block(probe, 0.01),
            "positions": Block(positions, 0.05, by_frame=True, gauge=without_mean),
            GAINS: gains_block(self.count, gains_gauge),
            BACKGROUND: background_block(frame_shape),
            TILTS: Block(np.zeros((self.count, 2)), 0.05, by_frame=True, gauge=without_mean),
            DEFOCUS: Block(np.zeros((self.count, 1)), 0.5, by_frame=True, gauge=without_mean),
        }

    @property
    def start(self) -> Params:
        start = super().start | {"shifts_probe": np.array(self._shifts_probe)}
        return start | placed(start["positions"], self.image_shape, self.window_shape)

    def on(self, probe: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> "Scan":
        """The same optics for other frames, in an image of this shape."""
        optics = self.frame_shape, self.transfer, self._shifts_probe
        return Scan(probe, positions, shape, *optics, without_trend(positions))

    def windows(self, p: Params, moves: bool) -> tuple[Windows, Windows]:
        """Those of the image and of the probe."""
        rests = np.clip(p["positions"] - p["corners"], -SLACK, SLACK)
        taps = TAPS if moves or rests.any() else 1
        if p["shifts_probe"]:
            return windows_at(p["corners"], 1), windows_at(-rests, taps)
        return windows_at(p["corners"] + rests, taps), windows_at(0 * rests, 1)

    def propagated(self, waves: Array, adjoint: bool = False) -> Array:
        fft, axes = fft_of(waves), (-2, -1)
        if self.transfer is None:
            return (
                fft.ifftn(waves, axes=axes, norm="forward")
                if adjoint
                else fft.fftn(waves, axes=axes)
            )
        factors = (self.transfer.conj() if adjoint else self.transfer).astype(self.complex_type)
        return fft.ifftn(
            beside(waves, factors) * fft.fftn(waves, axes=axes), axes=axes, norm="ortho"
        )

    def at(self, p: Params, free: Names, put: Put) -> "ScanPass":
        return ScanPass(self, p, free, put)


class ScanPass(FramePass):
    def __init__(self, model: Scan, p: Params, free: Names, put: Put) -> None:
        super().__init__(model, free)
        self._model, self._windows = model, model.windows(p, "positions" in free)
        self._p, self._shifts_probe = p, bool(p["shifts_probe"])
        self.image, self.probe = with_margin(put(p[IMAGE])), put(wrapped(p["probe"]))
        xp = namespace(self.image)
        self.sums = {IMAGE: xp.zeros_like(self.image), "probe": xp.zeros_like(self.probe)}

    def factors(self, frames: slice | np.ndarray) -> tuple[Array, Array, Callable]:
        """Of the exit waves: the image's (frame, row, column), and the probe's with its modes.
        The map takes a gradient by the latter back through the beam's variation."""
        shape, (of_image, of_probe) = self._model.window_shape, self._windows
        probe = varied(cut(self.probe, of_probe, frames, shape), self._p, frames, self.free)
        return cut(self.image, of_image, frames, shape), *probe

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        specimen, probe, from_beam = self.factors(frames)
        light, from_detector = self.detected(specimen, probe)

        def backward(weights: Array) -> Gradients:
            found = from_detector(weights)
            found |= from_beam(found["probe"])
            if "positions" in self.free:
                found["positions"] = self._by_positions(frames, found)
            return found

        return light, backward

    def detected(self, specimen: Array, probe: Array) -> tuple[Array, Backward]:
        model, xp = self._model, namespace(specimen)
        fields = model.propagated(probe * specimen[:, None, ...])
        ((top, _), (left, _)), (rows, columns) = model.margins, model.frame_shape
        light = xp.sum(squared_modulus(fields), axis=1)[:, top : top + rows, left : left + columns]

        def backward(weights: Array) -> Gradients:
            waves = model.propagated(padded(weights, model.margins)[:, None, ...] * fields, True)
            found = {IMAGE: xp.sum(waves * xp.conj(probe), axis=1)}
            return found | {"probe": waves * xp.conj(specimen)[:, None, ...]}

        return light, backward

    def _by_positions(self, frames: slice | np.ndarray, found: Gradients) -> np.ndarray:
        model, xp = self._model, namespace(self.image)
        array, name = (self.probe, "probe") if self._shifts_probe else (self.image, IMAGE)
        windows, others = self._windows[self._shifts_probe], tuple(range(1, found[name].ndim))
        moved = (cut(array, windows, frames, model.window_shape, axis) for axis in (0, 1))
        products = [total(xp.real(xp.conj(found[name]) * each), others) for each in moved]
        return np.transpose(products) * (-1 if self._shifts_probe else 1)

    def paste(
        self, frames: slice | np.ndarray, found: Gradients, image: Array, probe: Array
    ) -> None:
        paste(image, self._windows[0], frames, found[IMAGE])
        paste(probe, self._windows[1], frames, found["probe"])

    def add(self, frames: slice, found: Gradients) -> None:
        self.paste(frames, found, self.sums[IMAGE], self.sums["probe"])
        super().add(frames, {name: found[name] for name in found.keys() & {"positions", *BEAM}})

    def gradients(self) -> Gradients:
        by_probe = folded(to_host(self.sums["probe"]))
        return self.sums | {IMAGE: without_margin(self.sums[IMAGE]), "probe": by_probe}
