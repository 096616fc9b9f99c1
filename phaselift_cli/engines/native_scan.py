"""A scan in C: windows, fractional shifts, modes, slices, propagators and the loss in one sweep."""

import ctypes
from ctypes import c_double, c_int64, c_void_p

import numpy as np

from phaselift_cli.core.arrays import phasor
from phaselift_cli.core.latest import Latest
from phaselift_cli.core.layout import Layout, PaddedLayout
from phaselift_cli.core.native import Kernels, address, aligned_zeros, best_kernels
from phaselift_cli.core.native.fft import Axis, axis_of, frequency_order, suits_kernels
from phaselift_cli.core.pointwise import NativePointwise
from phaselift_cli.core.threads import run_as_team
from phaselift_cli.engines.frames import COUNT_TYPES
from phaselift_cli.engines.planes import WIDEST, Plane, Planes, runs_of
from phaselift_cli.engines.scan import Rates, ScanEngine
from phaselift_cli.models.base import IMAGE, Names, Params
from phaselift_cli.models.beam import BEAM, DEFOCUS, TILTS, unit_phases, varies
from phaselift_cli.models.detector import (
    AMPLITUDES,
    BACKGROUND,
    GAINS,
    Evaluation,
    Loss,
    background_gradient,
)
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.slices import SPACING, from_slices, slices_backward, slices_of
from phaselift_cli.models.windows import MARGIN, folded, without_margin, wrapped

_INTENSITY, _NORMAL, _FIT = range(3)
_PIXELS_PER_THREAD = 100_000


class _Sweep(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("slices", "modes", "operation", "count", "batch", "runs")),
        *((name, c_int64) for name in ("has_halves", "wants_positions", "refocuses", "beam_width")),
        *((name, c_double) for name in ("parameter", "count_scale", "count_offset")),
        *((name, c_double) for name in ("image_rate", "probe_rate", "crowding", "damping")),
        *((name, Axis) for name in ("down", "across")),
        *((name, c_void_p) for name in ("planes", "order", "bounds", "workspaces", "inside")),
        *((name, c_void_p) for name in ("transfer", "between", "beam", "beam_phases", "gains")),
        *((name, c_void_p) for name in ("background", "by_background", "data", "counts")),
        *((name, c_void_p) for name in ("roles", "role_rows", "strays", "stray_bounds", "sums")),
    )


class NativeScan(ScanEngine):
    """In the far field, its layout has the frequencies in digit-reversed order."""

    def __init__(self, model: Scan, threads: int, kernels: Kernels) -> None:
        super().__init__(model, threads)
        self._library, lanes, window = kernels.library, kernels.lanes, model.window_shape
        layout = self._spectra = Layout(lanes, *map(frequency_order, window))
        self._transfer = None
        if model.transfer is not None:
            self._transfer = self._in_strips(model.transfer * model.transfer.size**-0.5)
            layout = Layout(lanes, *map(np.arange, window))
        is_whole = window == model.frame_shape
        self._use_layout(layout if is_whole else PaddedLayout.around(model.frame_shape, layout))
        self._team = max(1, min(threads, model.count, self.frames.size // _PIXELS_PER_THREAD))
        self.pointwise = NativePointwise(kernels, self._team)
        self._image, self._probe, self._latest = Planes(MARGIN), Planes(0), Latest()
        self._workspaces: list[np.ndarray] = []
        self._inside = np.pad(np.ones(window[1], np.float32), (0, WIDEST))
        focus, ramps = unit_phases(window)
        focus = [each[frequency_order(len(each))] for each in focus]
        width = -(-max(window) // WIDEST) * WIDEST
        self._phases = np.array([np.pad(a, (0, width - len(a))) for a in (*focus, *ramps)], "f")

    def _in_strips(self, transfer: np.ndarray) -> np.ndarray:
        strips = self._spectra.pack_frame(transfer).reshape(-1, self._spectra.lanes)
        parts = aligned_zeros(2 * strips.size, np.float32).reshape(len(strips), 2, -1)
        parts[:, 0], parts[:, 1] = strips.real, strips.imag
        return parts

    def _between_slices(self, p: Params) -> np.ndarray:
        transfer = self.model.free_space(p[SPACING])
        return self._in_strips(transfer / transfer.size)

    def _beam_factors(self, p: Params) -> np.ndarray:
        sizes = np.column_stack([p[DEFOCUS], p[DEFOCUS], p[TILTS]]).astype(np.float32)
        factors = phasor(sizes[:, :, None] * self._phases)
        factors[:, 0] /= np.prod(self.model.window_shape)
        return np.stack([factors.real, factors.imag], axis=2)

    def _run(
        self,
        operation: int,
        p: Params,
        slices: np.ndarray,
        data: np.ndarray,
        parameter: float = 0.0,
        free: Names = (),
        epoch: tuple[np.ndarray, Rates] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each frame, the sums of `compare` and the derivatives by its gain, its corner and
        its beam; and the derivative by the background."""
        model, frames, latest, probe = self.model, self.frames, self._latest, p["probe"]
        probe = model.entered(p, probe)
        size, moves = frames.layout.frame_size, "positions" in free
        band = slices[:, : model.window_shape[0]].size * np.dtype(np.complex64).itemsize
        runs = latest.get("runs", lambda: runs_of(p["corners"], band), p["corners"], len(slices))
        given = p["positions"], p["corners"], p["shifts_probe"], moves
        windows = latest.get("windows", lambda: model.windows(p, moves), *given)
        dark = latest.get("background", lambda: self.background(p), p[BACKGROUND])
        dark = np.zeros(size, np.float32) if dark is None else dark
        beam = between = None
        if len(slices) > 1:
            between = latest.get("between", lambda: self._between_slices(p), p[SPACING])
        if any(varies(name, p, free) for name in BEAM):
            beam = latest.get("beam", lambda: self._beam_factors(p), *map(p.get, BEAM))
        order, rates = epoch or (runs.order, None)
        wanted = (
            operation != _INTENSITY and not rates,
            "probe" in free or (moves and bool(p["shifts_probe"])),
        )
        stacks, described = ((self._image, slices), (self._probe, wrapped(probe))), []
        for (stack, arrays), places, is_wanted in zip(stacks, windows, wanted, strict=True):
            spans = runs.spans(places, len(probe[0])) if is_wanted else None
            described += stack.described(arrays, places, spans, is_wanted or bool(rates))
        planes, gains = (Plane * len(described))(*described), self.gains(p)
        count, batch = len(runs.bounds) - 1, rates.batch if rates else 0
        by_background = np.zeros((count * (BACKGROUND in free), size), np.float32)
        sums, workspaces = np.zeros((model.count, 10)), np.zeros(batch + self._team, np.uintp)
        roles = frames.roles if operation >= _FIT else None
        role_rows, is_counts = frames.role_rows, data.dtype in COUNT_TYPES
        sweep = _Sweep(
            *(len(slices), len(probe), operation, len(order), batch, count),
            data.dtype == np.float16,
            *(moves, varies(DEFOCUS, p, free), self._phases.shape[1], parameter),
            *(frames.unit, frames.offset),
            *(rates.factors(p) if rates else (0.0,) * 4),
            *map(axis_of, model.window_shape),
            ctypes.addressof(planes),
            address(order, np.int64, len(order)),
            *(runs.bounds.ctypes.data, workspaces.ctypes.data, self._inside.ctypes.data),
            address(self._transfer, np.float32, 2 * size),
            address(between, np.float32, 2 * size),
            address(beam, np.float32, 2 * model.count * self._phases.size),
            self._phases.ctypes.data,
            address(gains, np.float32, model.count),
            address(dark, np.float32, size),
            by_background.ctypes.data if BACKGROUND in free else None,
            address(None if is_counts else data, np.float32, frames.size),
            address(data.view(np.uint16) if is_counts else None, np.uint16, frames.size),
            address(roles, np.uint8, (int(role_rows.max()) + 1) * size),
            address(role_rows, np.int64, model.count),
            address(frames.strays, np.int64, len(frames.strays)),
            address(frames.stray_bounds, np.int64, model.count + 1),
            sums.ctypes.data,
        )
        floats = self._library.scan_work_floats(ctypes.byref(sweep), sums.ctypes.data)
        kept = [each for each in self._workspaces if each.size == floats][: len(workspaces)]
        self._workspaces[:] = kept + [
            aligned_zeros(floats, np.float32) for _ in workspaces[len(kept) :]
        ]
        workspaces[:] = [each.ctypes.data for each in self._workspaces]
        stages = 2 + (2 * -(-len(order) // batch) if batch else 1)
        run_as_team(self._library.scan_sweep, sweep, stages, self._team)
        self.passes.count += 1 if operation == _INTENSITY else 2
        return sums, by_background.sum(axis=0)

    def lift(self, p: Params, weight: float, out: np.ndarray) -> None:
        for mode in p[IMAGE].reshape(-1, *p[IMAGE].shape[-2:]):
            self._run(_INTENSITY, p, slices_of(p | {IMAGE: mode}), out, weight)

    def normal(self, p: Params, weights: np.ndarray) -> np.ndarray:
        self._run(_NORMAL, p, slices := slices_of(p), weights)
        return slices_backward(p, slices, self._image.taken())[IMAGE]

    def evaluate(self, p: Params, loss: Loss = AMPLITUDES, free: Names = ()) -> Evaluation:
        if p[IMAGE].ndim > 2:  # C knows only the probe's modes
            return super().evaluate(p, loss, free)
        slices = slices_of(p)
        sums, by_pixel = self._run(_FIT + loss.kind, p, slices, self.frames.data, loss.shift, free)
        found = slices_backward(p, slices, self._image.taken()) | {GAINS: sums[:, 4] / 2}
        found["positions"] = sums[:, 5:7] * (-1 if p["shifts_probe"] else 1)
        found |= {TILTS: sums[:, 7:9], DEFOCUS: sums[:, 9:]}
        if "probe" in free:
            found["probe"] = self.model.entered(p, folded(self._probe.result), True)
        if BACKGROUND in free:
            by_pixel = self.frames.layout.unpack_frame(by_pixel)
            found[BACKGROUND] = background_gradient(self.model, by_pixel)
        return Evaluation(sums[:, :4], {name: found[name] for name in (IMAGE, *free)})

    def epoch(self, p: Params, order: np.ndarray, rates: Rates) -> tuple[Params, Evaluation]:
        batches = np.arange(len(order)) // rates.batch
        order = order[np.lexsort((p["corners"][order, 0], batches))]
        sums, _ = self._run(_FIT, p, slices_of(p), self.frames.data, epoch=(order, rates))
        moved = from_slices(p, self._image.taken())
        moved["probe"] = self.model.entered(p, without_margin(self._probe.result).copy(), True)
        return p | moved, Evaluation(sums[:, :4], {GAINS: sums[:, 4] / 2})


def scan_engine(model: Scan, threads: int = 1) -> ScanEngine:
    """C where it applies: single precision, and no prime length above 127."""
    kernels = best_kernels()
    if kernels and model.real_type == np.float32 and suits_kernels(model.window_shape):
        return NativeScan(model, threads, kernels)
    return ScanEngine(model, threads)
