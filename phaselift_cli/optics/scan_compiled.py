"""A scan in C: windows, fractional shifts, modes, both propagators and the loss in one sweep."""

import ctypes
from collections.abc import Collection
from ctypes import c_double, c_int64, c_void_p

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import Kernels, address, aligned_zeros, best_kernels
from phaselift_cli.core.pointwise import NativePointwise
from phaselift_cli.core.threads import run_as_team
from phaselift_cli.optics.detector import Fit, Loss
from phaselift_cli.optics.scan import Scan, ScanOptics, Steps
from phaselift_cli.optics.scan_planes import WIDEST, Plane, Planes, Runs, runs_of
from phaselift_cli.optics.scan_windows import MARGIN, folded, without_margin, wrapped
from phaselift_cli.optics.tiled import _Axis, _frequency_order, _radices

_INTENSITY, _NORMAL, _FIT = range(3)
_PIXELS_PER_THREAD = 100_000


class _Sweep(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("modes", "operation", "count", "batch", "runs")),
        *((name, c_int64) for name in ("role_frames", "wants_positions")),
        *((name, c_double) for name in ("parameter", "count_scale")),
        *((name, c_double) for name in ("image_rate", "probe_rate", "crowding")),
        *((name, _Axis) for name in ("down", "across")),
        *((name, c_void_p) for name in ("planes", "order", "bounds", "desks", "inside")),
        *((name, c_void_p) for name in ("transfer", "gains")),
        *((name, c_void_p) for name in ("background", "by_background", "data", "counts")),
        *((name, c_void_p) for name in ("roles", "sums")),
    )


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
        self._image, self._probe = Planes(MARGIN), Planes(0)
        self._desks: list[np.ndarray] = []
        self._inside = np.pad(np.ones(self.window_shape[1], np.float32), (0, WIDEST))

    def _update(self, changed: Collection[str]) -> None:
        super()._update(changed)
        if "corners" in changed:
            self._runs: Runs | None = None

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
        runs = self._runs = self._runs or runs_of(self.values["corners"])
        order, steps = descent or (runs.order, None)
        pulls_probe = "probe" in free or ("positions" in free and self.shifts_probe)
        pulls = operation != _INTENSITY and not steps, pulls_probe
        stacks = (self._image, image[None]), (self._probe, wrapped(probe))
        described = []
        for (stack, given), windows, pull in zip(stacks, self.windows(free), pulls, strict=True):
            spans = runs.spans(windows, len(probe[0])) if pull else None
            described += stack.described(given, windows, spans, pull or bool(steps))
        planes = (Plane * len(described))(*described)
        gains, dark = self.values["gains"].astype(np.float32), self._dark()
        count, batch = len(runs.bounds) - 1, steps.batch if steps else 0
        self._by_background = np.zeros((count * ("background" in free), frame_size), np.float32)
        sums, desks = np.zeros((self.frames, 7)), np.zeros(batch + self._threads, np.uintp)
        is_counts = data.dtype == np.uint16 and roles is not None
        role_frames = 1 if roles is None else max(roles.size // frame_size, 1)
        sweep = _Sweep(
            *(len(probe), operation, len(order), batch, count, role_frames),
            *("positions" in free, parameter, self.count_unit),
            *(self._step_factors(steps) if steps else (0.0, 0.0, 0.0)),
            *(_Axis(len(w), radices.ctypes.data, w.ctypes.data) for radices, w in self._tables),
            ctypes.addressof(planes),
            address(order, np.int64, len(order)),
            *(runs.bounds.ctypes.data, desks.ctypes.data, self._inside.ctypes.data),
            address(self._transfer, np.float32, 2 * frame_size),
            address(gains, np.float32, self.frames),
            address(dark, np.float32, frame_size),
            self._by_background.ctypes.data if "background" in free else None,
            address(None if is_counts else data, np.float32, self.size),
            address(data if is_counts else None, np.uint16, self.size),
            address(roles, np.uint8, role_frames * frame_size),
            sums.ctypes.data,
        )
        floats = self._library.scan_work_floats(ctypes.byref(sweep), sums.ctypes.data)
        self._desks = [desk for desk in self._desks if desk.size == floats]
        self._desks += [aligned_zeros(floats, np.float32) for _ in desks[len(self._desks) :]]
        desks[:] = [desk.ctypes.data for desk in self._desks[: len(desks)]]
        stages = 2 + (2 * -(-len(order) // batch) if batch else 1)
        run_as_team(self._library.scan_sweep, sweep, stages, self._threads)
        self.passes += 1 if operation == _INTENSITY else 2
        return sums

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        if not add:
            out[:] = 0
        self._sweep(_INTENSITY, image, out, parameter=weight)

    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self._sweep(_NORMAL, image, weights)
        return self._image.result[0]

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        sums = self._sweep(_FIT + loss.kind, image, data, roles, loss.shift, free)
        by_probe = folded(self._probe.result)
        by_background = self._by_background.sum(axis=0)
        slopes = self._slopes(free, by_probe, sums[:, 5:], sums[:, 4], by_background)
        return Fit.of(self._image.result[0], sums[:, :4].sum(axis=0), slopes)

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
        batches = np.arange(len(order)) // steps.batch
        order = order[np.lexsort((self.values["corners"][order, 0], batches))]
        sums = self._sweep(_FIT, image, data, roles, descent=(order, steps))
        self.values = {"probe": without_margin(self._probe.result).copy()}
        return self._image.result[0], sums[:, :4].sum(axis=0)


def fastest_scan(scan: Scan, threads: int = 1) -> ScanOptics:
    """The C sweep where it applies: single precision, and no prime length above 127."""
    kernels, lengths = best_kernels(), scan.probe.shape[1:]
    if kernels and scan.probe.dtype == np.complex64 and all(map(_radices, lengths)):
        return CompiledScan(scan, threads, kernels)
    return ScanOptics(scan, threads)
