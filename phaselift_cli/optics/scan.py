"""A scan: g[l] = gain[l] Σ_modes |propagate(probe · window[l](u))|² + background.

`ScanOptics` defines each operation; `CompiledScan` does the same in C.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.core.layout import Layout, PaddedLayout
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import Fit, Loss, Slopes, compare, squared_modulus
from phaselift_cli.optics.parameters import Chart, Gauge, Parameter, ScaledChart, without_mean
from phaselift_cli.optics.scan_scales import (
    ProbeChart,
    brightness,
    contrast,
    position_curvatures,
    some_windows,
)
from phaselift_cli.optics.scan_visit import Visit
from phaselift_cli.optics.scan_windows import (
    SLACK,
    TAPS,
    Windows,
    folded,
    windows_at,
    without_margin,
)


@dataclass(frozen=True, eq=False)
class Scan:
    """Windows have the probe's shape. Frames may be smaller: they then show the middle."""

    probe: np.ndarray  # (mode, row, column); it sets the precision
    positions: np.ndarray  # (frame, 2): each window's corner in the image
    image_shape: tuple[int, ...]
    frame_shape: tuple[int, ...]
    transfer: np.ndarray | None = None  # of the near field; None for one FFT
    shifts_probe: bool = True  # by a position's fraction; else the image's window shifts


class Steps(NamedTuple):
    """After each batch of frames, image and probe move by these shares of the step that would
    undo the batch's misfit. Where the other of the two is faint, they move less (Maiden, Johnson
    and Li, Optica 4, 736, 2017)."""

    batch: int
    image: float
    probe: float


class ScanOptics(Optics):
    """Both propagators multiply the light by the pixels of a window, as a plain FFT does.

    Besides the parameters, `values` has the image's `shape`, and the whole `corners` at which a
    shifted probe meets it. They stay while a descent moves the positions, so that its loss has
    no jumps. It also has `shifts_probe`, the curvature `tether` of the positions' prior, and
    whether the scan `is_rigid`: its positions then move by no linear map.
    The detector's `rim` marks pixels that a descent is to spare.

    In `fit` and `epoch`, the roles may be those of the first few frames, which then repeat, and
    the data may be 16-bit counts of `count_unit`.
    """

    count_unit = 1.0
    _known_dark: np.ndarray | None = None

    def __init__(self, scan: Scan, threads: int = 1) -> None:
        self.scan, self.window_shape, frames = scan, scan.probe.shape[1:], len(scan.positions)
        self.parameters = {
            "probe": Parameter(scan.probe, 0.01),
            "positions": Parameter(scan.positions, 0.05, by_frame=True, gauge=without_mean),
            # Gains that rise along the scan are the same as opposite slopes in image and probe.
            "gains": Parameter(
                np.ones(frames), 0.01, (0.02, 50), True, _without_trend(scan.positions)
            ),
            "background": Parameter(np.zeros(scan.frame_shape), 1e-3, (0, np.inf), in_counts=True),
        }
        real_type = scan.probe.real.dtype.type
        super().__init__(scan.image_shape, frames, scan.frame_shape, real_type, threads)
        self.mean_frame = np.ones(scan.frame_shape)  # of the data; it scales the parameters
        self._use_layout(Layout.row_major(self.window_shape))
        self.values = {"tether": np.zeros(()), "is_rigid": np.array(True)}
        self.values = {"rim": np.array(False), "shifts_probe": np.array(scan.shifts_probe)}
        self.place(scan.positions, scan.image_shape)

    def chart(self, name: str, image: np.ndarray, roles: np.ndarray) -> Chart:
        curvature: np.ndarray | float
        parameter, probe, corners = (
            self.parameters[name],
            self.values["probe"],
            self.values["corners"],
        )
        if name == "probe":
            seen = squared_modulus(some_windows(image, corners, self.window_shape))
            level = float(np.sum(seen * brightness(probe)) / brightness(probe).sum()) / len(seen)
            curvature = level * self.frames * probe[0].size
            return ProbeChart(probe, self._carried, curvature, contrast(image, probe, corners))
        if name == "positions":
            curvature = position_curvatures(image, probe, corners)
            curvature += 0.1 * curvature.mean() + self.values["tether"] + 1e-9
            gauge = _without_trend(self.values[name]) if self.values["is_rigid"] else without_mean
            parameter = replace(parameter, bounds=(corners - SLACK, corners + SLACK), gauge=gauge)
        elif name == "gains":
            curvature = self.mean_frame.sum() / 2
        else:
            curvature = self.frames / (self.mean_frame + 1e-3 * self.mean_frame.mean())
        return ScaledChart(parameter, self.values[name], curvature**-0.5)

    def _step_factors(self, steps: Steps) -> tuple[float, float, float]:
        """The image's, the probe's, and the batch's other frames for each pixel of the scan."""
        light = brightness(self.values["probe"])
        area = np.prod(np.ptp(self.values["corners"], axis=0) + light.sum() / np.linalg.norm(light))
        unit = 2 / light.size
        return unit * steps.image, unit * steps.probe / steps.batch, (steps.batch - 1) / float(area)

    def _use_layout(self, layout: Layout) -> None:
        is_whole = self.window_shape == self.frame_shape
        self.layout = layout if is_whole else PaddedLayout.around(self.frame_shape, layout)

    @property
    def shifts_probe(self) -> bool:
        return bool(self.values["shifts_probe"])

    def place(self, positions: np.ndarray, image_shape: tuple[int, ...]) -> None:
        """Sets the positions and their whole corners, in an image of this shape."""
        corners = np.clip(np.rint(positions), 0, np.subtract(image_shape, self.window_shape))
        self.values = {"positions": positions, "corners": corners, "shape": np.array(image_shape)}

    def _update(self, changed: Collection[str]) -> None:
        if "shape" in changed:
            self.image_shape = tuple(self.values["shape"].tolist())
        if "background" in changed:
            self._known_dark = None
        if {"positions", "corners", "shifts_probe"}.intersection(changed):
            self._known_windows: dict[bool, tuple[Windows, Windows]] = {}

    def windows(self, free: Collection[str] = ()) -> tuple[Windows, Windows]:
        """Those of the image and of the probe."""
        if (moves := "positions" in free) not in self._known_windows:
            corners = self.values["corners"]
            rests = np.clip(self.values["positions"] - corners, -SLACK, SLACK)
            taps = TAPS if moves or rests.any() else 1
            if self.shifts_probe:
                pair = windows_at(corners, 1), windows_at(-rests, taps)
            else:
                pair = windows_at(corners + rests, taps), windows_at(0 * rests, 1)
            self._known_windows[moves] = pair
        return self._known_windows[moves]

    def propagated(self, waves: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if (transfer := self.scan.transfer) is None:
            return scipy.fft.ifft2(waves, norm="forward") if adjoint else scipy.fft.fft2(waves)
        factors = (transfer.conj() if adjoint else transfer).astype(waves.dtype)
        return scipy.fft.ifft2(factors * scipy.fft.fft2(waves), norm="ortho")

    def _carried(self, waves: np.ndarray, adjoint: bool) -> np.ndarray:
        return self.propagated(waves, adjoint) * waves[0].size ** -0.5

    def background(self) -> np.ndarray | None:
        return np.tile(self._dark(), self.frames) if self.values["background"].any() else None

    def _dark(self) -> np.ndarray:
        if self._known_dark is None:
            background: np.ndarray = self.values["background"].astype(self.real_type)
            self._known_dark = self.layout.pack_frame(background)
        return self._known_dark

    def _of_frame(self, packed: np.ndarray, frame: int) -> np.ndarray:
        frames = packed.reshape(-1, self.layout.frame_size)
        return frames[frame % len(frames)]

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        self.passes += 1
        visit = Visit(self, image, ())
        for frame, part in enumerate(out.reshape(self.frames, -1)):
            part[:] = weight * self.values["gains"][frame] * visit.out(frame) + (part if add else 0)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.passes += 2
        visit = Visit(self, image, ())
        for frame, part in enumerate(weights.reshape(self.frames, -1)):
            visit.out(frame)
            visit.home(frame, part)
        return without_margin(visit.by_image).copy()

    def _compare(
        self,
        visit: Visit,
        frames: Iterable[int],
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
    ) -> np.ndarray:
        sums, dark = np.zeros(4), self._dark()
        unit = self.real_type(self.count_unit if data.dtype == np.uint16 else 1)
        for frame in frames:
            light = visit.out(frame)
            model = float(self.values["gains"][frame]) * light + dark
            measured = unit * self._of_frame(data, frame)
            slope, more = compare(model, measured, self._of_frame(roles, frame), loss)
            sums += more
            visit.by_gain[frame] = slope @ light
            visit.by_background += slope
            visit.home(frame, slope)
        return sums

    def _slopes(
        self,
        free: Collection[str],
        probe: np.ndarray,
        corners: np.ndarray,
        gains: np.ndarray,
        background: np.ndarray,
    ) -> Slopes:
        slopes = {"probe": probe, "gains": gains / 2}
        slopes["positions"] = -corners if self.shifts_probe else corners
        slopes["background"] = self.layout.unpack_frame(background) / 2
        return {name: slopes[name] for name in free}

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        self.passes += 2
        visit = Visit(self, image, free)
        sums = self._compare(visit, range(self.frames), data, roles, loss)
        by_probe = folded(visit.by_probe)
        slopes = self._slopes(free, by_probe, visit.by_corner, visit.by_gain, visit.by_background)
        return Fit.of(without_margin(visit.by_image).copy(), sums, slopes)

    def frame_losses(self, image: np.ndarray, data: np.ndarray, roles: np.ndarray) -> np.ndarray:
        """The amplitude loss of each frame."""
        visit, frames = Visit(self, image, ()), range(self.frames)
        return np.array([self._compare(visit, [each], data, roles, Loss())[3] for each in frames])

    def epoch(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        order: np.ndarray,
        steps: Steps,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Descends on the amplitude loss after each batch of the frames in `order`, and moves the
        probe too. Returns the image and the sums of a `Fit`, as they were met on the way."""
        self.passes += 2
        visit, sums = Visit(self, image, ()), np.zeros(4)
        visit.step_factors = self._step_factors(steps)
        for first in range(0, len(order), steps.batch):
            sums += self._compare(visit, order[first : first + steps.batch], data, roles, Loss())
            visit.image -= visit.by_image
            visit.probe -= visit.by_probe
            visit.by_image[:] = visit.by_probe[:] = 0
        self.values = {"probe": without_margin(visit.probe).copy()}
        return without_margin(visit.image).copy(), sums


def _without_trend(positions: np.ndarray) -> Gauge:
    trends = np.column_stack([np.ones(len(positions)), positions])
    inverse = np.linalg.pinv(trends)
    return lambda change: change - trends @ (inverse @ change)
