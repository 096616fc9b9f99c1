"""A scan in C: windows, fractional shifts, modes, both propagators and the loss in one sweep."""

import ctypes
from collections.abc import Collection
from ctypes import c_double, c_int64, c_void_p
from functools import partial

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import CACHE_LINE, Kernels, address, aligned_zeros, best_kernels
from phaselift_cli.core.pointwise import NativePointwise
from phaselift_cli.core.threads import run_together
from phaselift_cli.optics.detector import Fit, Loss
from phaselift_cli.optics.scan import Scan, ScanOptics, Steps
from phaselift_cli.optics.scan_windows import MARGIN, Windows, folded, wrapped
from phaselift_cli.optics.tiled import _Axis, _frequency_order, _radices

_INTENSITY, _NORMAL, _FIT = range(3)
_PARTS = 8
_WIDEST = 16  # floats in a vector
_PIXELS_PER_THREAD = 100_000


class _Plane(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("rows", "stride", "taps")),
        *((name, c_void_p) for name in ("values", "gradient", "inside")),
        *((name, c_void_p) for name in ("corners", "weights", "turns")),
    )


class _Sweep(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("modes", "operation", "count", "batch", "role_frames")),
        ("wants_positions", c_int64),
        *((name, c_double) for name in ("parameter", "count_scale")),
        *((name, c_double) for name in ("image_rate", "probe_rate", "crowding")),
        *((name, _Axis) for name in ("down", "across")),
        *((name, c_void_p) for name in ("planes", "order", "transfer", "gains")),
        *((name, c_void_p) for name in ("background", "by_background", "data", "counts")),
        *((name, c_void_p) for name in ("roles", "sums", "counters")),
    )


class _Planes:
    """A stack of complex arrays as C wants them: with a margin, and each row split in two parts."""

    def __init__(self, count: int, rows: int, columns: int) -> None:
        # Vectors overrun a row's end. An odd number of them keeps rows off the same cache sets.
        stride = _WIDEST * (-(-(columns + 2 * MARGIN) // _WIDEST) + 1 | 1)
        self.shape, self._shape = (rows, columns), (count, rows + 2 * MARGIN, 2, stride)
        self.values, self.gradient = (
            aligned_zeros(int(np.prod(self._shape)), np.float32).reshape(self._shape) for _ in "vg"
        )
        self._is_inside = np.zeros(stride, np.float32)
        self._is_inside[MARGIN : MARGIN + columns] = 1
        self._turns = np.zeros((count, _PARTS * CACHE_LINE), np.int64)

    def _part(self, planes: np.ndarray, has_margin: bool) -> np.ndarray:
        (rows, columns), edge = np.add(self.shape, 2 * MARGIN), 0 if has_margin else MARGIN
        return planes[:, edge : rows - edge, :, edge : columns - edge]

    def load(self, arrays: np.ndarray, has_margin: bool = False) -> None:
        part = self._part(self.values, has_margin)
        part[:, :, 0], part[:, :, 1] = arrays.real, arrays.imag

    def read(self, planes: np.ndarray, has_margin: bool = False) -> np.ndarray:
        part = self._part(planes, has_margin)
        arrays = np.empty(part[:, :, 0].shape, np.complex64)
        arrays.real, arrays.imag = part[:, :, 0], part[:, :, 1]
        return arrays

    def described(self, windows: Windows, pulls: bool) -> list[_Plane]:
        _, rows, _, stride = self._shape
        self._turns[:] = 0
        if pulls:
            self.gradient[:] = 0
        self._weights = np.ascontiguousarray(windows.weights, np.float32)
        return [
            _Plane(
                *(rows, stride, windows.taps, values.ctypes.data),
                gradient.ctypes.data if pulls else None,
                self._is_inside.ctypes.data,
                address(windows.corners, np.int64, 2 * len(self._weights)),
                *(self._weights.ctypes.data, turns.ctypes.data),
            )
            for values, gradient, turns in zip(self.values, self.gradient, self._turns, strict=True)
        ]


class CompiledScan(ScanOptics):
    """In the far field, its layout has the frequencies in digit-reversed order."""

    def __init__(self, scan: Scan, threads: int, kernels: Kernels) -> None:
        super().__init__(scan, threads)
        self._library, lanes = kernels.library, kernels.lanes
        factors = [_radices(length) or [] for length in self.window_shape]
        self._tables = [
            (np.array(each, np.int64), np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64))
            for each, n in zip(factors, self.window_shape, strict=True)
        ]
        spectral = Layout(lanes, *(_frequency_order(each) for each in factors))
        self._transfer = None
        if scan.transfer is None:
            self._use_layout(spectral)
        else:
            self._use_layout(Layout(lanes, *map(np.arange, self.window_shape)))
            strips = spectral.pack_frame(scan.transfer * scan.transfer.size**-0.5).reshape(
                -1, lanes
            )
            self._transfer = np.stack([strips.real, strips.imag], axis=1).astype(np.float32)
        self._threads = max(1, min(threads, self.frames, self.size // _PIXELS_PER_THREAD))
        self.pointwise = NativePointwise(kernels, self._threads)
        self._image = _Planes(1, *self.image_shape)
        self._probe = _Planes(0, *self.window_shape)
        self._desks: list[np.ndarray] = []

    def _sweep(
        self,
        operation: int,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray | None = None,
        parameter: float = 0.0,
        free: Collection[str] = (),
        descent: tuple[np.ndarray, Steps] | None = None,
    ) -> np.ndarray:
        """Returns each frame's sums: those of a `Fit`, then the slopes by gain and by corner."""
        probe, frame_size = self.values["probe"], self.layout.frame_size
        if is_new := len(probe) != len(self._probe.values):
            self._probe = _Planes(*probe.shape)
        if self._image.shape != self.image_shape:
            self._image = _Planes(1, *self.image_shape)
        self._image.load(image[None])
        self._probe.load(wrapped(probe), has_margin=True)
        order, steps = descent or (np.arange(self.frames), None)
        of_image, of_probe = self.windows(free)
        pulls_probe = "probe" in free or ("positions" in free and self.shifts_probe)
        planes = (_Plane * (1 + len(probe)))(
            *self._image.described(of_image, operation != _INTENSITY),
            *self._probe.described(of_probe, pulls_probe),
        )
        gains, dark = self.values["gains"].astype(np.float32), self._dark()
        self._by_background = np.zeros(frame_size, np.float32)
        sums, counters = np.zeros((self.frames, 7)), np.zeros(3 * CACHE_LINE, np.int64)
        is_counts = data.dtype == np.uint16 and roles is not None
        role_frames = 1 if roles is None else max(roles.size // frame_size, 1)
        sweep = _Sweep(
            *(len(probe), operation, len(order), steps.batch if steps else 0, role_frames),
            *("positions" in free, parameter, self.count_unit),
            *(self._step_factors(steps) if steps else (0.0, 0.0, 0.0)),
            *(_Axis(len(w), radices.ctypes.data, w.ctypes.data) for radices, w in self._tables),
            ctypes.addressof(planes),
            address(order, np.int64, len(order)),
            address(self._transfer, np.float32, 2 * frame_size),
            address(gains, np.float32, self.frames),
            address(dark, np.float32, frame_size),
            self._by_background.ctypes.data if "background" in free else None,
            address(None if is_counts else data, np.float32, self.size),
            address(data if is_counts else None, np.uint16, self.size),
            address(roles, np.uint8, role_frames * frame_size),
            *(sums.ctypes.data, counters.ctypes.data),
        )
        if is_new:
            floats = self._library.scan_work_floats(ctypes.byref(sweep), sums.ctypes.data)
            self._desks = [aligned_zeros(floats, np.float32) for _ in range(self._threads)]
        run = partial(self._library.scan_sweep, ctypes.byref(sweep))
        run_together([partial(run, desk.ctypes.data) for desk in self._desks])
        self.passes += 1 if operation == _INTENSITY else 2
        return sums

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        if not add:
            out[:] = 0
        self._sweep(_INTENSITY, image, out, parameter=weight)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self._sweep(_NORMAL, image, weights)
        return self._image.read(self._image.gradient)[0]

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        sums = self._sweep(_FIT + loss.kind, image, data, roles, loss.shift, free)
        by_probe = folded(self._probe.read(self._probe.gradient, has_margin=True))
        slopes = self._slopes(free, by_probe, sums[:, 5:], sums[:, 4], self._by_background)
        return Fit.of(self._image.read(self._image.gradient)[0], sums[:, :4].sum(axis=0), slopes)

    def frame_losses(self, image: np.ndarray, data: np.ndarray, roles: np.ndarray) -> np.ndarray:
        return self._sweep(_FIT, image, data, roles)[:, 3]

    def epoch(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        order: np.ndarray,
        steps: Steps,
    ) -> tuple[np.ndarray, np.ndarray]:
        free = ("probe",) if steps.probe else ()
        sums = self._sweep(_FIT, image, data, roles, free=free, descent=(order, steps))
        self.values = {"probe": self._probe.read(self._probe.values)}
        return self._image.read(self._image.values)[0], sums[:, :4].sum(axis=0)


def fastest_scan(scan: Scan, threads: int = 1) -> ScanOptics:
    """The C sweep where it applies: single precision, and no prime length above 127."""
    kernels, lengths = best_kernels(), scan.probe.shape[1:]
    if kernels and scan.probe.dtype == np.complex64 and all(map(_radices, lengths)):
        return CompiledScan(scan, threads, kernels)
    return ScanOptics(scan, threads)
