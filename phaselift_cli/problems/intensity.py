"""Intensities g = D |T u|² + b of one image, for any optics. Each instrument is a subclass."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from phaselift_cli.core.fill import sobolev_fill
from phaselift_cli.core.spaces import DiagonalSpace, Space
from phaselift_cli.errors import InputError
from phaselift_cli.optics.base import Optics
from phaselift_cli.optics.detector import Fit, Loss, Role
from phaselift_cli.optics.parameters import Chart, SpaceChart
from phaselift_cli.optics.transform import FieldOptics
from phaselift_cli.problems.base import Forerunner, Mu, Unknown
from phaselift_cli.problems.calibratable import Calibratable
from phaselift_cli.problems.choices import Choices
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.operators import gaussian

UNKNOWN, STRAYS = "unknown", "strays"  # among the fitted values
PROBES = 8
DETERMINED = 1.2  # measurements for each unknown


class Split(NamedTuple):
    roles: np.ndarray
    held_out_count: int


class IntensityProblem(Calibratable):
    """In the solver's units the data have mean 1, and T* T is about diag(coverage), of mean 1."""

    family = "intensity"
    forerunner: Forerunner | None = None  # in a series; it takes the place of the rounds
    mode_count = 1  # of those that count as unknowns
    chart_is_anchored = False  # whether `image_chart` depends on the image
    wave_shape: tuple[int, ...] | None = None  # of the wave, if each frame is its padded FFT
    noise_variance: float | None = None  # the mean, in the user's units, if it was measured
    cure = "more frames"  # what makes the problem better posed
    suspects = "the model, and the dark level"  # what to check if the data do not fit

    def __init__(
        self,
        optics: Optics,
        intensities: np.ndarray,
        valid: np.ndarray | None,
        *,
        coverage: np.ndarray,
        unit: float = 1.0,
        support: np.ndarray | None = None,
    ) -> None:
        """`valid` marks the detector pixels to use, and `support` the image pixels that may be
        nonzero. The user's T is `unit` times that of the optics."""
        super().__init__(optics, intensities, valid)
        self.unknowns = (Unknown(optics.image_shape, optics.complex_type),)
        self.support = support
        self.tensor_scale = self.data_scale / unit**2
        self.cover(coverage)

    def cover(self, coverage: np.ndarray) -> None:
        self.coverage, self.covered = coverage, np.asarray(coverage > 0)
        self.covered_count = int(np.count_nonzero(self.covered))

    # The lifted operator

    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        self.optics.intensity(signals[0], weight, out, add=True)

    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        return self.optics.normal(signal, dual)

    def energies(self, dual: np.ndarray, signals: np.ndarray) -> np.ndarray:
        return self.optics.energies(signals, dual)

    def squared_norm_bound(self) -> float:
        """A A* has the entries |⟨a_i, a_j⟩|² ≥ 0, so ‖A‖² ≤ ‖T* T‖ max ‖a_i‖². Both are probed."""
        optics, rng = self.optics, np.random.default_rng(0)
        rows, ones = np.zeros_like(self.data), self.weights(False)
        for _ in range(PROBES):
            image: np.ndarray = gaussian(rng, optics.image_shape, False).astype(optics.complex_type)
            optics.intensity(image, 1 / PROBES, rows, add=True)
        for _ in range(PROBES):
            image = optics.normal(image / np.linalg.norm(image), ones)
        return 1.5 * float(np.linalg.norm(image)) * float(rows.max())

    def linear(self) -> Self:
        if (background := self.optics.background()) is None:
            return self
        twin = copy.copy(self)
        twin.data = np.subtract(self.data, background * (self.roles != 0), out=background)
        twin._forget()
        return twin

    def with_modes(self, count: int) -> Self:
        twin = copy.copy(self)
        twin.mode_count = count
        twin._forget()
        return twin

    @property
    def field_optics(self) -> FieldOptics | None:
        return self.optics.plain

    def fit(self, image: np.ndarray) -> Fit:
        """The amplitude loss over all pixels in use."""
        return self.optics.fit(image, self.data, self.roles, Loss())

    # How well the data determine the image

    @property
    def redundancy(self) -> float:
        return self.used_count / self.real_unknowns

    @property
    def real_unknowns(self) -> int:
        return self.mode_count * self.covered_count * (1 if self.is_real else 2)

    @property
    def is_ample(self) -> bool:
        """With so many measurements, the lifted problem has one feasible point in practice."""
        return self.redundancy >= 3.5

    @property
    def is_determined(self) -> bool:
        """With fewer measurements, wrong images fit them too."""
        return self.redundancy >= DETERMINED

    @cached_property
    def split(self) -> Split:
        """The roles with some pixels held out."""
        optics = self.optics
        shape = (optics.frames, *optics.frame_shape)
        rng = np.random.default_rng([self.choices.seed, *shape])
        spare = 0.08 if self.redundancy >= 1.5 else 0.02
        share = min(max(spare, 300 / self.used_count), 0.08)
        chosen = optics.layout.pack(rng.integers(0, 256, shape, np.uint8) < 256 * share)
        roles = np.where(chosen, self.roles * np.uint8(Role.HELD_OUT), self.roles)
        return Split(roles, int(np.count_nonzero(roles == Role.HELD_OUT)))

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
        return float(self.optics.frames * np.prod(self.optics.frame_shape))

    @cached_property
    def _inverse_coverage(self) -> np.ndarray:
        return self.covered / np.maximum(self.coverage, 1e-8)

    def least_squares(self, back: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The image u with T* T u = `back`, tempered where a pixel gets next to no light."""
        return back * self._inverse_coverage

    def coverage_space(self) -> Space:
        """The inner product in which every covered pixel weighs alike in the data."""
        image = self.unknowns[0]
        return DiagonalSpace(image.shape, image.dtype, self.coverage + 1e-4 + ~self.covered)

    def image_chart(self, anchor: np.ndarray | None, damping: float) -> Chart:
        """Where a descent moves the image. `damping` is the curvature of its penalty."""
        image = self.unknowns[0]
        return SpaceChart(DiagonalSpace(image.shape, image.dtype, self.coverage + damping))

    def modulated(self, image: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The unknown once the specimen is multiplied by a factor of the unknown's shape."""
        return image * factor

    def stiffness(self, anchor: np.ndarray | None) -> np.ndarray | None:
        """w for a penalty Σ w |u|² of the instrument's own, in every descent from this image."""
        return None

    def chart(self, name: str, image: np.ndarray) -> Chart:
        """Where a descent moves a parameter."""
        return self.optics.chart(name, image, self.roles)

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
        """Where the rounds begin if the user gives no start."""
        level = (self.total_light / self.covered_count) ** 0.5
        return np.full(self.optics.image_shape, level, self.unknowns[0].dtype)

    def unframed(self, image: np.ndarray) -> np.ndarray:
        """An unknown for an image that is framed as a result's is."""
        if image.shape != (shape := self.optics.image_shape):
            raise InputError(f"the start is {image.shape}, but the image {shape}")
        return image

    def begin_at(self, image: np.ndarray) -> None:
        """The start is scaled to the data's light, so its own units do not matter."""
        if not 0 < (peak := float(np.abs(image).max())) < np.inf:
            raise InputError("the start holds " + ("NaN or infinity" if peak else "only zeros"))
        self._begin_unframed(self.unframed(image / peak))

    def _begin_unframed(self, start: np.ndarray) -> None:
        """Only the pixels in use count: no frame may see the start's padding."""
        if not (energy := float(np.sum(self.coverage * np.abs(start) ** 2))):
            raise InputError("the start is zero wherever light reaches the image")
        start = (start * (self.total_light / energy) ** 0.5).astype(self.optics.complex_type)
        parts = self.data, self.optics.predicted(start), self.optics.background()
        given, light, dark = (
            0.0 if each is None else float(each.sum(where=self.roles != 0, dtype=float))
            for each in parts
        )
        is_lit = min(given, light) > dark
        self.start = start * ((given - dark) / (light - dark)) ** 0.5 if is_lit else start

    # From one run to the next

    def choose(self, choices: Choices) -> None:
        super().choose(choices)
        if self.start is not None:
            start = self.start.real if self.is_real else self.start
            self.start = start.astype(self.unknowns[0].dtype)

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        fitted = {
            name: np.asarray(value * self._counts(name))
            for name, value in self.values.items()
            if not np.array_equal(value, self.optics.parameters[name].start)
        }
        if self.framed(signal) is not signal:
            fitted[UNKNOWN] = signal
        return fitted | ({STRAYS: self.strays} if len(self.strays) else {})

    def take_up(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> None:
        self.leave_out(fitted.get(STRAYS, self.strays))
        self.adopt(fitted)
        whole = fitted.get(UNKNOWN)
        if whole is None or whole.shape != self.optics.image_shape:
            return self.begin_at(image)
        self._begin_unframed(whole / np.abs(whole).max())

    def follow(self, last: Forerunner) -> None:
        if last.rank == 1:  # the light has been searched for modes
            self.policy = replace(self.policy, has_field_modes=False)
        self.forerunner = last
        self.take_up(last.image, last.fitted)

    def predicted(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> np.ndarray:
        """The packed data of a result's image or modes, and `fitted_values`; in solver's units."""
        self.adopt(fitted)
        self.strays = fitted.get(STRAYS, self.strays)
        modes = image.reshape(-1, *image.shape[-2:])
        signal = fitted[UNKNOWN] if UNKNOWN in fitted else np.stack([*map(self.unframed, modes)])
        scaled = signal.astype(complex) / self.tensor_scale**0.5
        return self.optics.predicted(scaled.astype(self.optics.complex_type))

    # For the verdict

    def findings(self, image: np.ndarray) -> list[Finding]:
        """What this instrument knows to hold against an image, or to say of it."""
        return []

    def grid_errors(self, image: np.ndarray) -> np.ndarray | None:
        """Of each framed pixel, what is known to be wrong because the grid is too coarse."""
        return None

    def excerpt(self, image: np.ndarray) -> tuple[Self, np.ndarray]:
        """A part that stands for the whole, if that is too large to be judged, and its image."""
        return self, image

    def rivals(self, image: np.ndarray) -> Iterator[np.ndarray]:
        """Starts, far from `image`, that may fit the data as well or better."""
        return iter(())

    def mismatch(self) -> str | None:
        """A likely reason why no image fits the data."""
        return None
