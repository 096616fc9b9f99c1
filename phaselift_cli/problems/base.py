"""What a solver needs to know about a forward model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from phaselift_cli.core.factors import gram
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.pointwise import Pointwise, Weights, inner, weighted_squares
from phaselift_cli.core.spaces import Space
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.device import Device
from phaselift_cli.engines.fields import FieldOperator
from phaselift_cli.errors import InputError
from phaselift_cli.models.base import IMAGE, Params

RANKING = ("good", "uncertain", "poor")
Calibrate = Literal["auto", "none"] | tuple[str, ...]
NAMES = (IMAGE, "partner")  # of the unknowns, among the parameters
Mu = tuple[float, float, float]  # μ of the Sobolev norm


class Finding(NamedTuple):
    verdict: str
    reason: str
    error: float = 1.0  # estimated; 1 if nothing is known, and 0 for a mere remark
    # Said only of a good fit; beside a doubt, only of one that has reached the noise
    cure: str = ""


Place = Callable[[Engine], Engine]


class Choices(NamedTuple):
    calibrate: Calibrate = "auto"
    modes: Literal["auto"] | int = "auto"
    seed: int = 0
    spare_bytes: float = float("inf")  # of memory, for modes that nobody has asked for
    phase_sign: int = 0  # of the specimen against its background, if that is known
    place: Place = lambda engine: engine  # on a device, or on a cluster


@dataclass(frozen=True)
class Unknown:
    shape: tuple[int, ...]
    dtype: type  # a real type for a real signal
    smooth: bool = True  # False if neighbouring entries are unrelated: it then takes the L2 norm


class WarmStart(NamedTuple):
    """The result that an item of a series begins from."""

    image: np.ndarray
    fitted: Mapping[str, np.ndarray]
    rank: int
    amplitude_residual: float


@cache
def _derived(kind: type) -> set[str]:
    members = (each for base in kind.__mro__ for each in vars(base).items())
    return {name for name, member in members if isinstance(member, cached_property)}


class Problem(ABC):
    """A linear map A from tensors to data, given by its action on factors.

    With one unknown the tensor is u u* and the problem quadratic. With two it is u w* and the
    problem bilinear. Data are flat and real; complex data count as pairs of real numbers.
    A problem picks units in which its numbers are near one, and states them in the two scales.

    A problem never changes. It stands at one value of the parameters, and `at` gives it at another.
    """

    family: ClassVar[str]  # "intensity" or "operator": it picks the verdict
    kind = "coded diffraction"  # its row in `trust/factors.py`
    unknowns: tuple[Unknown, ...]
    data: np.ndarray  # zero where a measurement is not used
    data_scale = 1.0  # the user's data are this times `data`
    tensor_scale = 1.0  # the user's tensor is this times the solver's
    layout: Layout | None = None  # of the data, if it depends on the machine
    pointwise = Pointwise()
    threads = 1
    params: Params  # the estimate, in the solver's units; at first it may have no image
    has_start = False  # whether its image is one that the user has given
    previous: WarmStart | None = None  # in a series; it takes the place of the calibration
    choices = Choices()
    pixel_size: float | None = None  # of the image in metres, for the result alone
    pixel_aspect = 1.0  # a pixel's height over its width; `pixel_size` is their geometric mean
    notes: tuple[str, ...] = ()  # what the user should know of the model
    empty_frames: tuple[int, ...] = ()  # which the loader has left out, by the file's numbers
    takes_phase_sign = False
    has_corner_beam = False  # whether the frames are spectra with zero frequency at [0, 0]

    def replaced(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        for name in _derived(type(self)):
            vars(other).pop(name, None)
        vars(other).update(attributes)
        return other

    def at(self, params: Params) -> Self:
        return self if params is self.params else self.replaced(params=params)

    @property
    def signals(self) -> list[np.ndarray]:
        return [self.params[name] for name in NAMES[: len(self.unknowns)]]

    def first_image(self) -> np.ndarray:
        """Where a fit begins if nothing better is known."""
        return np.ones(self.unknowns[0].shape, self.unknowns[0].dtype)

    @property
    @abstractmethod
    def passes(self) -> int:
        """Forward and adjoint applications to one vector so far."""

    @abstractmethod
    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        """Adds weight · A(u w*) to `out`, for `signals` (u,) or (u, w)."""

    @abstractmethod
    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        """The tensor A* dual times `signal`. For side 1, that tensor's adjoint times `signal`."""

    def energies(self, dual: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """For one unknown: the matrix of ⟨one signal, A* dual times another⟩."""
        products = np.stack([self.adjoint(dual, signal).ravel() for signal in signals])
        return gram(signals.reshape(products.shape), products)

    @abstractmethod
    def squared_norm_bound(self) -> float:
        """An upper bound on ‖A‖², for the Frobenius norm and unweighted data."""

    @property
    @abstractmethod
    def redundancy(self) -> float:
        """Independent real measurements for each real unknown."""

    @property
    def is_real(self) -> bool:
        return np.dtype(self.unknowns[0].dtype).kind == "f"

    def as_real(self) -> Self:
        """With the unknowns restricted to real signals."""
        real = self.data.dtype.type
        return self.replaced(unknowns=tuple(Unknown(each.shape, real) for each in self.unknowns))

    @abstractmethod
    def on_device(self, device: Device | None, engine: str) -> tuple[Self, Place | None]:
        """With what moves its engines there, if it has any. `engine` is the user's choice."""

    def choose(self, choices: Choices) -> Self:
        """Takes the user's choices, or refuses them."""
        if not isinstance(choices.calibrate, str):
            raise InputError("calibrate: this problem has nothing to fit besides its unknowns")
        if choices.modes not in ("auto", 1):
            raise InputError("modes: this problem has no modes")
        return self.replaced(choices=choices)

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """With the calibration of an earlier result."""
        raise InputError("calibration: only a problem of intensities takes one")

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """At the `fitted_values` of a run on the same instrument."""
        return self

    def take_up(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> Self:
        """Where a result on these very data ended."""
        return self.begin_at(image)

    def follow(self, last: WarmStart) -> Self:
        """From the acquisition before, of the same shapes, and with its calibration."""
        return self.begin_at(last.image)

    @abstractmethod
    def begin_at(self, image: np.ndarray) -> Self:
        """At the user's start, which is framed as a result's image is."""

    @property
    def is_ample(self) -> bool:
        """Whether exact data are known to leave the lifted problem one feasible point."""
        return False

    def coverage_space(self) -> Space:
        """The inner product in which the lifted iteration is fastest, if the data are ample."""
        raise NotImplementedError

    @property
    def field_operator(self) -> FieldOperator | None:
        """T, if the data are just |T u|²."""
        return None

    def linear(self) -> Self:
        """This problem, with any fitted background taken from its data."""
        return self

    def filled(self, signals: list[np.ndarray], mu: Mu) -> list[np.ndarray]:
        """With the values that the Sobolev norm prefers wherever the data see nothing."""
        return signals

    def confined(self, signal: np.ndarray, refill: bool, mu: Mu | None) -> np.ndarray:
        """A factor within the support. `refill` clears what the data do not see, and fills it
        if there is a `mu`."""
        return signal

    def amplitude_residual(self, amplitude_misfit: float) -> float | None:
        """‖√model − √g‖ / ‖√g‖ from the square of its numerator, if the data are intensities."""
        return None

    def weights(self, weighted: bool) -> np.ndarray:
        """The data weights K: zero where a measurement is not used. All ones if not `weighted`."""
        return np.ones_like(self.data)

    def spectral_data(self, weights: Weights, out: np.ndarray) -> None:
        """Data whose adjoint has a leading vector near the solution."""
        np.multiply(weights[:], self.data, out=out)

    def fitting_value(self, unit: np.ndarray, weights: Weights) -> float:
        """The size of the solution, judged from the data `unit` of a unit tensor near it."""
        of_data, of_unit = weighted_squares(weights, self.data, unit)
        return (of_data / of_unit) ** 0.5

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The image, and its partner if there is one, for the factors of a tensor of rank one."""
        return [self.framed(signals[0])]

    def framed(self, signal: np.ndarray) -> np.ndarray:
        """The first unknown as the user wants it, such as without its padding. It is linear."""
        return signal

    @property
    def lit(self) -> np.ndarray | None:
        """The pixels of the framed image that the data see, if that is known."""
        return None

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Further arrays and details of a result, for a first unknown in the user's scale."""
        return {}, {}

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        """What it takes, besides the image, to predict the data again."""
        return {}

    @cached_property
    def data_norm(self) -> float:
        return inner(self.data, self.data) ** 0.5
