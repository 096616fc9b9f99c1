"""The masked Fourier transform in C: single precision, in cache-sized tiles, on threads."""

import ctypes
from ctypes import c_double, c_float, c_int64, c_void_p
from functools import partial

import numpy as np

from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import Kernels, address, aligned_array, aligned_zeros
from phaselift_cli.core.native.fft import Axis, axis_of, frequency_order
from phaselift_cli.core.pointwise import NativePointwise
from phaselift_cli.core.threads import run_together
from phaselift_cli.engines.ascent import Ascent
from phaselift_cli.engines.fields import FieldOperator, Passes, Reflection
from phaselift_cli.models.detector import Loss

_FORWARD, _INTENSITY, _ENERGIES, _NORMAL, _ASCEND, _REFLECT, _FIT = range(7)
# Below this many detector pixels a thread takes longer to wake than its share of the work.
_PIXELS_PER_THREAD = 100_000


class _Plan(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("frames", "rows", "columns", "complex_masks", "modes")),
        *((name, Axis) for name in ("down", "across")),
        *((name, c_void_p) for name in ("masks", "image", "result", "turns")),
    )


class _Task(ctypes.Structure):
    _fields_ = (
        ("operation", c_int64),
        ("parameter", c_double),
        *((name, c_void_p) for name in ("field", "data", "roles", "sums", "mask_gradient")),
        *((name, c_void_p) for name in ("dual", "values")),
        *((name, c_float) for name in ("theta", "alpha", "floor")),
    )


def _in_bands(images: np.ndarray, lanes: int) -> np.ndarray:
    """(frame, row, column) to (frame, band, row, real or imaginary, lane), zero-padded."""
    frames, rows, columns = images.shape
    bands = -(-columns // lanes)
    parts = (images.real, images.imag) if np.iscomplexobj(images) else (images,)
    banded = aligned_array(frames * bands * rows * len(parts) * lanes, np.float32)
    view = banded.reshape(frames, bands, rows, len(parts), lanes)
    for index, part in enumerate(parts):
        if columns % lanes:
            part = np.pad(part, ((0, 0), (0, 0), (0, -columns % lanes)))
        view[:, :, :, index] = part.reshape(frames, rows, bands, lanes).transpose(0, 2, 1, 3)
    return banded


class TiledTransform(FieldOperator):
    """Its layout has the frequencies in digit-reversed order."""

    def __init__(
        self,
        masks: np.ndarray,
        frame_shape: tuple[int, ...],
        threads: int,
        kernels: Kernels,
        passes: Passes,
    ) -> None:
        self.frames, self.image_shape, self._passes = len(masks), masks.shape[1:], passes
        self._library, self._lanes = kernels.library, kernels.lanes
        self.layout = Layout(self._lanes, *map(frequency_order, frame_shape))
        self.size = self.frames * self.layout.frame_size
        threads = max(1, min(threads, self.size // _PIXELS_PER_THREAD))
        self.pointwise, self._workers = NativePointwise(kernels, threads), min(threads, self.frames)
        self._plan = _Plan(self.frames, *self.image_shape)
        self._plan.down, self._plan.across = map(axis_of, frame_shape)
        self._room = 0  # the number of modes that the buffers hold
        self.use_masks(masks)

    @property
    def masks(self) -> np.ndarray:
        """A copy: they are kept only in bands."""
        (rows, columns), parts = self.image_shape, 1 + self._plan.complex_masks
        bands = self._masks.reshape(self.frames, -1, rows, parts, self._lanes)
        whole = np.ascontiguousarray(bands.transpose(0, 2, 1, 4, 3)).reshape(self.frames, rows, -1)
        return np.ascontiguousarray(
            (whole.view(np.complex64) if parts == 2 else whole)[..., :columns]
        )

    def use_masks(self, masks: np.ndarray) -> None:
        self._masks = _in_bands(masks, self._lanes)
        self._plan.masks = self._masks.ctypes.data
        self._plan.complex_masks = np.iscomplexobj(masks)

    def _load(self, image: np.ndarray) -> None:
        plan, (rows, columns) = self._plan, self.image_shape
        plan.modes = modes = image.size // (rows * columns)
        if modes > self._room:
            bands = modes * -(-columns // self._lanes)
            floats = self._library.work_floats(ctypes.byref(plan))
            self._work = [aligned_zeros(floats, np.float32) for _ in range(self._workers)]
            self._banded = [aligned_zeros(bands * self._lanes * rows, np.complex64) for _ in "io"]
            self._turns, self._room = np.zeros(1 + bands, np.int64), modes
            plan.image, plan.result = (each.ctypes.data for each in self._banded)
            plan.turns = self._turns.ctypes.data
        image = np.ascontiguousarray(image, np.complex64)
        pixels = address(image, np.complex64, modes * rows * columns)
        self._library.load_image(ctypes.byref(plan), pixels)

    def _sweep(
        self,
        operation: int,
        image: np.ndarray,
        data: np.ndarray | None,
        field: np.ndarray | None = None,
        roles: np.ndarray | None = None,
        parameter: float = 0.0,
        by_masks: np.ndarray | None = None,
        **ascent: float | None,
    ) -> np.ndarray:
        self._load(image)
        modes, is_real = self._plan.modes, operation in (_INTENSITY, _ASCEND)
        sums = np.zeros((self.frames, 2 * modes**2 if operation == _ENERGIES else 4))
        task = _Task(
            operation,
            parameter,
            address(field, np.float32 if is_real else np.complex64, self.size),
            address(data, np.float32, self.size),
            address(roles, np.uint8, self.size),
            sums.ctypes.data,
            None if by_masks is None else by_masks.ctypes.data,
            **ascent,
        )
        self._turns[:] = 0
        sweep = partial(self._library.sweep, ctypes.byref(self._plan), ctypes.byref(task))
        run_together([partial(sweep, work.ctypes.data) for work in self._work])
        self._passes.count += modes * (2 if operation >= _NORMAL else 1)
        return sums

    def room_for_gradient(self) -> np.ndarray:
        """That by the masks. The kernel writes rows of whole bands."""
        rows, columns = self.image_shape
        shape = (self.frames, rows, -(-columns // self._lanes) * self._lanes)
        return np.empty(shape, np.complex64)[..., :columns]

    def _result(self, like: np.ndarray) -> np.ndarray:
        result = np.empty(like.shape, np.complex64)
        self._library.read_result(ctypes.byref(self._plan), result.ctypes.data)
        return result

    def forward(self, image: np.ndarray, field: np.ndarray) -> None:
        self._sweep(_FORWARD, image, None, field)

    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        self._sweep(_INTENSITY, image, out, out if add else None, parameter=weight)

    def energies(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        upper = self._sweep(_ENERGIES, modes, weights).sum(axis=0).view(complex)
        upper = upper.reshape(len(modes), -1)
        return upper + np.triu(upper, 1).conj().T

    def ascend(
        self, modes: np.ndarray, values: np.ndarray, step: Ascent
    ) -> tuple[np.ndarray, np.ndarray]:
        values, weights = values.astype(np.float32), step.weights
        sums = self._sweep(
            *(_ASCEND, modes, weights.data, step.last, weights.roles, step.sigma),
            dual=address(step.dual, np.float32, self.size),
            values=address(values, np.float32, len(modes)),
            theta=step.theta,
            alpha=step.alpha,
            floor=weights.floor,
        )
        return self._result(modes), sums.sum(axis=0)

    def normal(
        self, image: np.ndarray, weights: np.ndarray, by_masks: np.ndarray | None = None
    ) -> np.ndarray:
        self._sweep(_NORMAL, image, weights, by_masks=by_masks)
        return self._result(image)

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        by_masks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `compare` for each frame, and the gradient by the image."""
        sums = self._sweep(_FIT + loss.kind, image, data, None, roles, loss.shift, by_masks)
        return sums, self._result(image)

    def reflect(
        self, image: np.ndarray, kept: np.ndarray, data: np.ndarray, roles: np.ndarray, beta: float
    ) -> Reflection:
        sums = self._sweep(_REFLECT, image, data, kept, roles, beta)
        return Reflection(self._result(image), *sums.sum(axis=0)[2:].tolist())
