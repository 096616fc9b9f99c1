"""A scan: Σ_modes |propagate(probe · the image's window at a position)|².

It serves ptychography in the far and the near field, and Fourier ptychography. Through a thick
specimen, the probe meets one slice after another.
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
    phasor,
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
from phaselift_cli.models.slices import SLICES, SPACING, THIN, slices_backward, slices_of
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
        lag: np.ndarray | None = None,
    ) -> None:
        """`probe` is (mode, row, column), and sets the precision. `positions` are the windows'
        corners. `transfer` is that of the near field. A position's fraction of a pixel either
        `shifts_probe`, or the image's window. With the `lag` of free space, the specimen may have
        slices."""
        self.count, self.image_shape, self.frame_shape = len(positions), image_shape, frame_shape
        self.window_shape, self.real_type = probe.shape[1:], probe.real.dtype.type
        self.transfer, self._shifts_probe, self.lag = transfer, shifts_probe, lag
        spare = np.subtract(self.window_shape, frame_shape).tolist()
        self.margins = [(each // 2, each - each // 2) for each in spare]
        self.blocks = {
            "probe": Block(probe, 0.01),
            "positions": Block(positions, 0.05, by_frame=True, gauge=without_mean),
            GAINS: gains_block(self.count, gains_gauge),
            BACKGROUND: background_block(frame_shape),
            TILTS: Block(np.zeros((self.count, 2)), 0.05, by_frame=True, gauge=without_mean),
            DEFOCUS: Block(np.zeros((self.count, 1)), 0.5, by_frame=True, gauge=without_mean),
        } | ({} if lag is None else {SLICES: Block(THIN[SLICES], 0.01)})

    @property
    def start(self) -> Params:
        start = super().start | {"shifts_probe": np.array(self._shifts_probe)}
        start |= {} if self.lag is None else THIN
        return start | placed(start["positions"], self.image_shape, self.window_shape)

    def on(self, probe: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> "Scan":
        """The same optics for other frames, in an image of this shape."""
        optics = self.frame_shape, self.transfer, self._shifts_probe
        return Scan(probe, positions, shape, *optics, without_trend(positions), self.lag)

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

    def free_space(self, distance: np.ndarray | float) -> np.ndarray:
        """Its transfer function."""
        lag = np.zeros(self.window_shape) if self.lag is None else self.lag
        return phasor((lag * distance).astype(self.real_type))

    def refocused(self, probe: np.ndarray, distance: np.ndarray | float) -> np.ndarray:
        return _convolved(probe, self.free_space(distance)) if distance else probe

    def entered(self, p: Params, probe: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """From the entrance face to the first slice, which lies in the middle of its layer."""
        return self.refocused(probe, p.get(SPACING, 0) * (-0.5 if adjoint else 0.5))

    def at(self, p: Params, free: Names, put: Put) -> "ScanPass":
        return ScanPass(self, p, free, put)


def _convolved(waves: Array, transfer: Array) -> Array:
    fft, axes = fft_of(waves), (-2, -1)
    return fft.ifftn(transfer * fft.fftn(waves, axes=axes), axes=axes)


class ScanPass(FramePass):
    """Its specimen always has an axis of slices, and so has what it calls the image's gradient."""

    def __init__(self, model: Scan, p: Params, free: Names, put: Put) -> None:
        super().__init__(model, free)
        self._model, self._windows = model, model.windows(p, "positions" in free)
        self._p, self._shifts_probe = p, bool(p["shifts_probe"])
        self._slices, self._between = slices_of(p), put(model.free_space(p.get(SPACING, 0)))
        self.slices = with_margin(put(self._slices))
        self.probe = put(wrapped(model.entered(p, p["probe"])))
        xp = namespace(self.slices)
        self.sums = {IMAGE: xp.zeros_like(self.slices), "probe": xp.zeros_like(self.probe)}

    def factors(self, frames: slice | np.ndarray) -> tuple[Array, list[Array], Callable]:
        """The specimen's (frame, slice, row, column), and for each slice the waves that meet it, as
        (frame, mode, row, column). The map takes a gradient by the first of those back through the
        beam's variation."""
        shape, (of_image, of_probe) = self._model.window_shape, self._windows
        specimen = cut(self.slices, of_image, frames, shape)
        probe, back = varied(cut(self.probe, of_probe, frames, shape), self._p, frames, self.free)
        waves = [probe]
        for at in range(specimen.shape[1] - 1):
            waves.append(_convolved(waves[-1] * specimen[:, at : at + 1, ...], self._between))
        return specimen, waves, back

    def forward(self, frames: slice) -> tuple[Array, Backward]:
        specimen, waves, from_beam = self.factors(frames)
        light, from_detector = self.detected(specimen, waves)

        def backward(weights: Array) -> Gradients:
            found = from_detector(weights)
            found |= from_beam(found["probe"])
            if "positions" in self.free:
                found["positions"] = self._by_positions(frames, found)
            return found

        return light, backward

    def detected(self, specimen: Array, waves: list[Array]) -> tuple[Array, Backward]:
        model, xp = self._model, namespace(specimen)
        fields = model.propagated(waves[-1] * specimen[:, -1:, ...])
        ((top, _), (left, _)), (rows, columns) = model.margins, model.frame_shape
        light = xp.sum(squared_modulus(fields), axis=1)[:, top : top + rows, left : left + columns]

        def backward(weights: Array) -> Gradients:
            back = model.propagated(padded(weights, model.margins)[:, None, ...] * fields, True)
            by_slices = []
            for at in reversed(range(len(waves))):
                by_slices.append(xp.sum(back * xp.conj(waves[at]), axis=1))
                back = back * xp.conj(specimen[:, at : at + 1, ...])
                back = _convolved(back, xp.conj(self._between)) if at else back
            return {IMAGE: xp.stack(by_slices[::-1], axis=1), "probe": back}

        return light, backward

    def _by_positions(self, frames: slice | np.ndarray, found: Gradients) -> np.ndarray:
        model, xp = self._model, namespace(self.slices)
        array, name = (self.probe, "probe") if self._shifts_probe else (self.slices, IMAGE)
        windows = self._windows[self._shifts_probe]
        moved = (cut(array, windows, frames, model.window_shape, axis) for axis in (0, 1))
        products = [total(xp.real(xp.conj(found[name]) * each), (1, 2, 3)) for each in moved]
        return np.transpose(products) * (-1 if self._shifts_probe else 1)

    def paste(
        self, frames: slice | np.ndarray, found: Gradients, slices: Array, probe: Array
    ) -> None:
        paste(slices, self._windows[0], frames, found[IMAGE])
        paste(probe, self._windows[1], frames, found["probe"])

    def add(self, frames: slice, found: Gradients) -> None:
        self.paste(frames, found, self.sums[IMAGE], self.sums["probe"])
        super().add(frames, {name: found[name] for name in found.keys() & {"positions", *BEAM}})

    def gradients(self) -> Gradients:
        by_slices, by_probe = without_margin(to_host(self.sums[IMAGE])), to_host(self.sums["probe"])
        found = slices_backward(self._p, self._slices, by_slices.copy())
        return self.sums | found | {"probe": self._model.entered(self._p, folded(by_probe), True)}
