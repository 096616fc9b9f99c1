"""Intensities of one image, for any model. Each instrument is a subclass."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from phaselift_cli.core.fill import sobolev_fill
from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import Weights, chunks, inner
from phaselift_cli.core.spaces import DiagonalSpace, Space
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.device import Device
from phaselift_cli.engines.fields import FieldOperator
from phaselift_cli.engines.frames import Frames, LeftOut
from phaselift_cli.engines.screening import flooded_frames
from phaselift_cli.errors import InputError
from phaselift_cli.models.base import IMAGE, Model, Names, Params
from phaselift_cli.models.detector import BACKGROUND, Evaluation
from phaselift_cli.models.preconditioners import (
    DiagonalPreconditioner,
    Preconditioner,
    SpacePreconditioner,
)
from phaselift_cli.problems.base import Choices, Finding, Mu, Place, Problem, Unknown, WarmStart
from phaselift_cli.problems.curvature import scales
from phaselift_cli.problems.operators import gaussian

# Among the parameters, and a result's fitted values
LEFT_OUT = OUTLIERS, _, OUTLYING_FRAMES = "strays", "dead_pixels", "outlying_frames"  # a `LeftOut`
OFFSET = "camera_offset"  # in the user's units; it is taken from the frames, as a dark would be
CORRECTIONS = (*LEFT_OUT, OFFSET)
UNKNOWN = "unknown"  # the whole unknown, where the image is a part or a transform of it
PROBES = 8
DETERMINED, SCARCE, AMPLE = 1.2, 1.5, 3.5  # measurements for each unknown

Prior = Callable[[np.ndarray], tuple[float, np.ndarray]]  # its penalty, and the gradient


class IntensityProblem(Problem):
    """In the solver's units the data have mean 1, and T* T is about diag(coverage), of mean 1."""

    family = "intensity"
    calibratable: tuple[str, ...] = ()  # the names that `calibrate` may list
    penalty: Literal["tv", "bending", "sobolev", "l2"] = "tv"  # unless the user chooses
    lbfgs_memory = MEMORY
    mode_count = 1  # of those that count as unknowns
    wave_shape: tuple[int, ...] | None = None  # of the wave, if each frame is its padded FFT
    noise_variance: float | None = None  # the mean, in the user's units, if it was measured
    cure = "more frames"  # what makes the problem better posed
    suspects = "the model, and the dark level"  # what to check if the data do not fit
    has_many_frames = True  # so that one which no image explains is itself at fault
    has_pictures = False  # whether its frames are such, and not patterns with sharp peaks
    unseen: tuple[str, ...] = ()  # of "factor", "tilt" and "shift": the calibration can mimic them
    has_slow_factor = True  # whether a bootstrap starts with one; else `findings` count that
    most_detail = 0.5  # of a bootstrap's truth; from further off, a descent could lose its way
    is_specimen = True  # so that it is judged against its contrast
    masked_pixels = 0  # bad ones that it has marked as not valid, in every frame
    _is_scarce = False

    def __init__(
        self,
        engine: Engine,
        *,
        coverage: np.ndarray | None = None,
        unit: float = 1.0,
        support: np.ndarray | None = None,
    ) -> None:
        """`support` marks the image pixels that may be nonzero. The user's T is `unit` times the
        model's. A `coverage` that depends on the parameters is a property."""
        self._engine, self._coverage, self._unit, self.support = engine, coverage, unit, support
        self.params, self._image_type = engine.model.start, engine.model.complex_type
        self.threads, self.pointwise = engine.threads, engine.pointwise
        self.layout = engine.frames.layout

    # What follows from the parameters

    @property
    def left_out(self) -> LeftOut:
        return LeftOut(*map(self.params.get, LEFT_OUT, LeftOut()))  # type: ignore[arg-type]

    @property
    def given_frames(self) -> Frames:
        return self._engine.frames

    @cached_property
    def frames(self) -> Frames:
        return self.given_frames.without(self.left_out, self.params.get(OFFSET))

    @cached_property
    def engine(self) -> Engine:
        return self.choices.place(self._engine.derive(self.frames))

    @property
    def model(self) -> Model:
        return self.engine.model

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.model.image_shape

    @property
    def image(self) -> np.ndarray:
        """The strongest mode, if there are several."""
        return self.params[IMAGE].reshape(-1, *self.image_shape)[0]

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:  # type: ignore[override]
        return (Unknown(self.image_shape, self._image_type, smooth=self.penalty != "l2"),)

    @cached_property
    def data(self) -> np.ndarray:  # type: ignore[override]
        return self.frames.data

    @cached_property
    def data_scale(self) -> float:  # type: ignore[override]
        return self.frames.scale

    @cached_property
    def tensor_scale(self) -> float:  # type: ignore[override]
        return self.data_scale / self._unit**2

    @cached_property
    def data_norm(self) -> float:
        return self.frames.norm

    @cached_property
    def coverage(self) -> np.ndarray:
        assert self._coverage is not None
        return self._coverage

    @cached_property
    def covered(self) -> np.ndarray:
        return np.asarray(self.coverage > 0)

    @cached_property
    def covered_count(self) -> int:
        return int(np.count_nonzero(self.covered))

    @property
    def passes(self) -> int:
        return self._engine.passes.count

    @cached_property
    def evaluation(self) -> Evaluation:
        """The amplitude loss over all pixels in use."""
        return self.engine.evaluate(self.params)

    @property
    def misfit(self) -> float:
        return misfit_of(self.evaluation.loss, self.frames.used_count)

    def predict(self) -> np.ndarray:
        return self.engine.predict(self.params)

    # Other problems from this one

    def with_image(self, image: np.ndarray) -> Self:
        return self.at(self.params | {IMAGE: image})

    def with_frames(self, frames: Frames) -> Self:
        params = {name: each for name, each in self.params.items() if name not in CORRECTIONS}
        return self.replaced(_engine=self._engine.derive(frames), params=params)

    def as_real(self) -> Self:
        return self.replaced(_image_type=self.model.real_type)

    def linear(self) -> Self:
        background = self.engine.background(self.params)
        if background is None and not self.frames.has_counts:
            return self
        frames = self.frames.subset(np.arange(self.frames.count))
        if background is not None:
            rows = frames.data.reshape(frames.count, -1)
            rows -= background * (frames.roles.reshape(rows.shape) != 0)
        return self.with_frames(frames)

    def corrected(self, left_out: LeftOut, offset: float = 0.0) -> Params:
        """The parameters for such frames, whose mean sets the solver's unit."""
        if not offset and all(map(np.array_equal, left_out, self.left_out)):
            return self.params
        p = self.params | dict(zip(LEFT_OUT, left_out, strict=True))
        p |= {OFFSET: np.array(offset)} if offset else {}
        factor = float(self.data_scale / self.at(p).data_scale)  # NumPy's would widen the image
        powers = {name: 1.0 for name, block in self.model.blocks.items() if block.in_counts}
        powers |= {IMAGE: 0.5} if IMAGE in self.params else {}
        changed = {name: self.params[name] * factor**power for name, power in powers.items()}
        return p | changed

    def dark_frames(self) -> np.ndarray:
        """Those that no light reaches in places, so that they show the camera's offset."""
        return np.zeros(0, int)

    def suspect_frames(self) -> np.ndarray:
        """Those that are left out until a fit of the others explains them."""
        return flooded_frames(self.given_frames.levels, self.given_frames.values)

    def stay_suspect(self, frames: Frames, fitted: np.ndarray, is_missed: np.ndarray) -> np.ndarray:
        """Whether each would, if it has been left out and the fit of the others is like it."""
        return is_missed

    def parts(self) -> Iterator[tuple[np.ndarray, Self]]:
        """Runs of frames that fit in memory as floats, each with its problem."""
        yield np.arange(self.frames.count), self

    # The lifted operator

    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        self.engine.lift(self.params | {IMAGE: signals[0]}, weight, out)

    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        return self.engine.normal(self.params | {IMAGE: signal}, dual)

    @property
    def field_operator(self) -> FieldOperator | None:
        return self.engine.fields

    def energies(self, dual: np.ndarray, signals: np.ndarray) -> np.ndarray:
        fields = self.field_operator
        return fields.energies(signals, dual) if fields else super().energies(dual, signals)

    def squared_norm_bound(self) -> float:
        """A A* has the entries |⟨a_i, a_j⟩|² ≥ 0, so ‖A‖² ≤ ‖T* T‖ max ‖a_i‖². Both are probed."""
        rng, rows, ones = np.random.default_rng(0), np.zeros_like(self.data), self.weights(False)
        for _ in range(PROBES):
            image = gaussian(rng, self.image_shape, False).astype(self.model.complex_type)
            self.lift([image], 1 / PROBES, rows)
        for _ in range(PROBES):
            image = self.adjoint(ones, image / np.linalg.norm(image))
        return 1.5 * float(np.linalg.norm(image)) * float(rows.max())

    def amplitude_residual(self, amplitude_misfit: float) -> float:
        return self.frames.amplitude_residual(amplitude_misfit)

    def weights(self, weighted: bool) -> np.ndarray:
        weights = aligned_zeros(self.data.size, self.model.real_type)
        sliced = self.frames.weights(weighted)
        for part in chunks(weights.size):
            weights[part] = sliced[part]
        return weights

    def spectral_data(self, weights: Weights, out: np.ndarray) -> None:
        """Less its mean, whose adjoint is only the coverage and would hide the image. A trace of
        that stays, or flat patterns would leave the start on pixels that no light reaches."""
        total = 0.0
        for part in chunks(out.size):
            np.maximum(self.data[part], 0, out=out[part])
            out[part] *= weights[part]
            total += float(out[part].sum())
        mean = 0.999 * total / self.frames.used_count
        for part in chunks(out.size):
            out[part] -= (
                mean if self.frames.is_whole else out.dtype.type(mean) * self.frames.roles[part]
            )

    def fitting_value(self, unit: np.ndarray, weights: Weights) -> float:
        """The total intensity hardly depends on the direction."""
        if self.frames.is_whole:
            return self.frames.used_count / float(unit.sum())
        sums = (inner(unit[part], self.frames.roles[part]) for part in chunks(unit.size))
        return self.frames.used_count / sum(sums)

    # How well the data determine the image

    @property
    def redundancy(self) -> float:
        return self.frames.used_count / self.real_unknowns

    @property
    def real_unknowns(self) -> int:
        return self.mode_count * self.covered_count * (1 if self.is_real else 2)

    @property
    def is_ample(self) -> bool:
        """With so many measurements, the lifted problem has one feasible point in practice."""
        return self.redundancy >= AMPLE

    @property
    def is_determined(self) -> bool:
        """With fewer measurements, wrong images fit them too."""
        return self.redundancy >= DETERMINED

    @property
    def split(self) -> Frames:
        """With some pixels held out."""
        return self.frames.holding_out(self.choices.seed, self._is_scarce)

    # The image

    @property
    def holes(self) -> np.ndarray:
        """The pixels that may be nonzero but that no light reaches."""
        return ~self.covered if self.support is None else self.support & ~self.covered

    @property
    def lit(self) -> np.ndarray | None:
        return self.covered

    @property
    def total_light(self) -> float:
        """‖T u‖² = Σ coverage |u|², if the invalid pixels are as bright as the others."""
        return float(math.prod(self.frames.shape))

    @cached_property
    def _inverse_coverage(self) -> np.ndarray:
        return self.covered / np.maximum(self.coverage, 1e-8)

    def least_squares(self, back: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The image u with T* T u = `back`, tempered where a pixel gets next to no light."""
        return back * self._inverse_coverage

    def coverage_space(self) -> Space:
        """The inner product in which every covered pixel weighs alike in the data."""
        return DiagonalSpace(
            self.image_shape, self._image_type, self.coverage + 1e-4 + ~self.covered
        )

    def picture_of(self, image: np.ndarray) -> np.ndarray:
        """The specimen on the unknown's grid, if the unknown is a transform of it."""
        return image

    def unknown_of(self, picture: np.ndarray) -> np.ndarray:
        return picture

    def filled(self, signals: list[np.ndarray], mu: Mu) -> list[np.ndarray]:
        return [sobolev_fill(signals[0], ~self.covered, mu, 1e-6)]

    def confined(self, signal: np.ndarray, refill: bool, mu: Mu | None) -> np.ndarray:
        if refill:
            signal = signal * self.covered
        if refill and mu:
            accuracy = 10 * float(np.finfo(signal.dtype).eps)
            signal = sobolev_fill(signal, ~self.covered, mu, accuracy)
        return signal if self.support is None else signal * self.support

    def first_image(self) -> np.ndarray:
        """Where a calibration begins if the user gives no start."""
        level = (self.total_light / self.covered_count) ** 0.5
        return np.full(self.image_shape, level, self._image_type)

    def unframed(self, image: np.ndarray) -> np.ndarray:
        """An unknown for an image that is framed as a result's is."""
        if image.shape != self.image_shape:
            raise InputError(f"the start is {image.shape}, but the image {self.image_shape}")
        return image

    # For a descent that begins at these parameters

    def image_preconditioner(self, damping: float) -> Preconditioner:
        """`damping` is the curvature of the descent's penalty."""
        space = DiagonalSpace(self.image_shape, self._image_type, self.coverage + damping)
        return SpacePreconditioner(space, self.image)

    def preconditioner(self, name: str, free: Names) -> Preconditioner:
        scale = scales(self.engine, self.params | {IMAGE: self.image}, name)
        return DiagonalPreconditioner(self.model.blocks[name], self.params[name], scale)

    def prior(self, name: str) -> Prior | None:
        """What the instrument adds to the amplitude loss, for the image or a free parameter."""
        return None

    # What the user allows

    def on_device(self, device: Device | None, engine: str) -> tuple[Self, Place | None]:
        if engine == "native" and not self.engine.is_compiled:
            raise InputError(
                "engine: native needs the compiled kernels, single precision, a model that they "
                "know, and frames whose sides have no prime factor above 127; use engine: auto"
            )
        if device and engine != "numpy":
            device.check(self.engine, {IMAGE: self.first_image()} | self.params)
        return self, device.engine if device else None

    def choose(self, choices: Choices) -> Self:
        for name in () if isinstance(choices.calibrate, str) else choices.calibrate:
            if name not in self.calibratable:
                known = ", ".join(self.calibratable) or "nothing"
                raise InputError(f"calibrate: {name!r} cannot be fitted here; there is {known}")
        params = self.params
        if IMAGE in params:
            image = params[IMAGE].real if self.is_real else params[IMAGE]
            params = params | {IMAGE: image.astype(self._image_type, copy=False)}
        return self.replaced(choices=choices, params=params, _is_scarce=self.redundancy < SCARCE)

    def may_fit(self, name: str) -> bool:
        asked = self.choices.calibrate
        # No data tell a camera's blur from light of a short coherence length.
        if name == "blur" and asked == "auto" and self.choices.modes not in ("auto", 1):
            return False
        return asked == "auto" if isinstance(asked, str) else name in asked

    # From one run to the next

    def begin_at(self, image: np.ndarray) -> Self:
        """The start is scaled to the data's light, so its own units do not matter."""
        if not 0 < (peak := float(np.abs(image).max())) < np.inf:
            raise InputError("the start holds " + ("NaN or infinity" if peak else "only zeros"))
        return self._begin_unframed(self.unframed(image / peak))

    def _begin_unframed(self, start: np.ndarray) -> Self:
        """Only the pixels in use count: no frame may see the start's padding."""
        if not (energy := float(np.sum(self.coverage * np.abs(start) ** 2))):
            raise InputError("the start is zero wherever light reaches the image")
        start = (start * (self.total_light / energy) ** 0.5).astype(self.model.complex_type)
        part = self.with_image(start).excerpt()
        dark = self.engine.background(self.params)
        used = part.frames.roles.reshape(part.frames.count, -1) != 0
        given, light, darks = (
            float(np.broadcast_to(each, used.shape).sum(where=used, dtype=float))
            for each in (
                part.data.reshape(used.shape),
                part.predict().reshape(used.shape),
                0 if dark is None else dark,
            )
        )
        factor = ((given - darks) / (light - darks)) ** 0.5 if min(given, light) > darks else 1.0
        return self.replaced(params=self.params | {IMAGE: start * factor}, has_start=True)

    def _counts(self, name: str) -> float:
        block = self.model.blocks.get(name)
        return self.data_scale if block and block.in_counts else 1.0

    def moved(self) -> list[str]:
        """The blocks that are not at their start."""
        blocks = self.model.blocks.items()
        return [name for name, each in blocks if not np.array_equal(self.params[name], each.start)]

    def fitted_values(self, signal: np.ndarray) -> Params:
        fitted = {name: np.asarray(self.params[name] * self._counts(name)) for name in self.moved()}
        if self.framed(signal) is not signal:
            fitted[UNKNOWN] = signal
        return fitted | {n: self.params[n] for n in CORRECTIONS if np.size(self.params.get(n, ()))}

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """At the `fitted_values` of a run on the same instrument."""
        shape = self.given_frames.shape
        ends = dict(zip(LEFT_OUT, (math.prod(shape), math.prod(shape[1:]), shape[0]), strict=True))
        left_out = {n: fitted[n][fitted[n] < ends[n]] for n in fitted.keys() & ends.keys()}
        offset = {OFFSET: np.array(fitted[OFFSET])} if OFFSET in fitted else {}
        other = self.at(self.params | left_out | offset)
        known = fitted.keys() & other.params.keys() - {*CORRECTIONS}
        return other.at(other.params | {n: np.asarray(fitted[n] / other._counts(n)) for n in known})

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """Takes from the `fitted_values` of another specimen what belongs to the instrument."""
        blocks = self.model.blocks
        lasting = {n: v for n, v in fitted.items() if n in blocks and not blocks[n].by_frame}
        if not lasting:
            raise InputError("holds no calibration of such an instrument")
        for name, value in lasting.items():
            if value.shape != (shape := blocks[name].start.shape):
                raise InputError(f"its {name} has the shape {value.shape}, but here it is {shape}")
        return self.adopt(lasting | {name: fitted[name] for name in fitted.keys() & {OFFSET}})

    def take_up(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> Self:
        other, whole = self.adopt(fitted), fitted.get(UNKNOWN)
        if whole is None or whole.shape != other.image_shape:
            return other.begin_at(image)
        return other._begin_unframed(whole / np.abs(whole).max())

    def follow(self, last: WarmStart) -> Self:
        fitted = {name: each for name, each in last.fitted.items() if name != OUTLYING_FRAMES}
        return self.take_up(last.image, fitted).replaced(previous=last)

    def of_result(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> Self:
        """At a result's image or modes, and its `fitted_values`."""
        other, modes = self.adopt(fitted), image.reshape(-1, *image.shape[-2:])
        signal = fitted[UNKNOWN] if UNKNOWN in fitted else np.stack([*map(other.unframed, modes)])
        scaled = signal.astype(complex) / other.tensor_scale**0.5
        return other.with_image(scaled.astype(self.model.complex_type))

    def patterns(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame as measured, with NaN where it is not used, and as it is predicted."""
        for _, part in self.parts():
            fitted, frames = part.predict(), part.frames
            for at in chunks(frames.count, 1):
                (data,), (roles,), (model,) = *frames.read(at), frames.unpack(fitted, at)
                yield (
                    np.where(roles, data.astype(float), np.nan) * frames.scale,
                    model.astype(float) * frames.scale,
                )

    # For the result and the verdict

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        """What the plan has kept, by name and in the user's units, as JSON takes it."""
        return {n: (self.params[n] * self._counts(n)).tolist() for n in fitted if n in self.params}

    @property
    def background_level(self) -> float:
        """Its mean in the user's units, with the camera's offset."""
        fitted = float(self.params[BACKGROUND].mean()) * self.data_scale
        return fitted + float(self.params.get(OFFSET, 0))

    def rejected(self) -> dict[str, Any]:
        """The frames that are left out, by the file's numbers, and such values in the others."""
        frames, every = self.left_out.frames, np.arange(self.frames.count + len(self.empty_frames))
        used = np.delete(np.delete(every, np.array(self.empty_frames, int)), frames)
        fewer = self.given_frames.used_by_frame - self.frames.used_by_frame + self.masked_pixels
        pixels = int(np.delete(fewer, frames).sum())
        return {"frames": np.delete(every, used).tolist(), "pixels": pixels}

    def findings(self) -> list[Finding]:
        """What this instrument knows to hold against the image, or to say of it."""
        return []

    def grid_errors(self) -> np.ndarray | None:
        """Of each framed pixel, what is known to be wrong and no bootstrap shows."""
        return None

    def excerpt(self) -> Self:
        """A part that stands for the whole, if that is too large to be judged."""
        return self

    def alternative_starts(self) -> Iterator[np.ndarray]:
        """Images far from this one that may fit the data as well or better."""
        return iter(())

    def mismatch(self) -> str | None:
        """A likely reason why no image fits the data."""
        return None


def summed(priors: Sequence[Prior]) -> Prior | None:
    def prior(value: np.ndarray) -> tuple[float, np.ndarray]:
        penalties, gradients = zip(*(each(value) for each in priors), strict=True)
        return sum(penalties), np.sum(gradients, axis=0)

    return prior if priors else None


def misfit_of(loss: float, pixels: int = 1) -> float:
    """About the relative error of the intensities, each weighted by its inverse."""
    return 2 * (max(loss, 0) / pixels) ** 0.5
