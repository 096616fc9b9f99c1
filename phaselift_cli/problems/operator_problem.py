"""An operator and its data, as the problem that a solver sees."""

import math
from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from phaselift_cli.core.fill import sobolev_fill
from phaselift_cli.engines.device import Device
from phaselift_cli.engines.fields import Passes
from phaselift_cli.errors import InputError
from phaselift_cli.models.base import IMAGE
from phaselift_cli.problems.base import Mu, Problem, Unknown
from phaselift_cli.problems.operators import BilinearOperator, OnDevice, Operator

PROBES = 4
BOUND_MARGIN = 10.0


class OperatorProblem(Problem):
    """In the solver's units, the data and the data of a random unit tensor have mean square 1."""

    family = "operator"
    name = "custom"
    runs_on_devices = False  # a user's operator is given NumPy's arrays
    tied = False  # whether the second unknown is the first one again
    advice = "More measurements would help."  # what makes the problem better posed
    covered: np.ndarray | None = None  # the image's pixels that reach the data, if not all do

    def __init__(self, operator: Operator, data: np.ndarray, precision: str = "single") -> None:
        self.operator, self._passes, self.params = operator, Passes(), {}
        real = np.float32 if precision == "single" else np.float64
        complex_ = np.complex64 if precision == "single" else np.complex128
        kind = real if operator.real else complex_
        self.unknowns = tuple(Unknown(tuple(shape), kind) for shape in operator._shapes())
        rng = np.random.default_rng(0)
        samples = (np.asarray(operator._lifted(operator._random(rng))) for _ in range(PROBES))
        sample = next(samples)
        if sample.shape != data.shape:
            raise InputError(f"the data have shape {data.shape}, but the model {sample.shape}")
        if np.iscomplexobj(data) and np.isrealobj(sample):
            raise InputError("the data are complex, but the model gives real values")
        self._shape, self._type = data.shape, complex_ if np.iscomplexobj(sample) else real
        # For Gaussian factors, the mean of ‖A(u w*)‖² is the sum of A's squared singular values.
        self._energy = sum(np.linalg.norm(each) ** 2 for each in (sample, *samples)) / PROBES
        entries = math.prod(self.unknowns[0].shape) * math.prod(self.unknowns[-1].shape)
        self._gain = float(self._energy / (entries * data.size)) ** 0.5
        self.data_scale = float(np.linalg.norm(data.astype(sample.dtype))) / data.size**0.5
        for name, scale in (("data", self.data_scale), ("model's values", self._gain)):
            if not 0 < scale < np.inf:
                raise InputError(f"the {name} are {'not finite' if scale else 'all zero'}")
        self.tensor_scale = self.data_scale / self._gain
        self.data = self._flat(data / np.float64(self.data_scale))

    def _flat(self, data: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(data, self._type).ravel().view(np.finfo(self._type).dtype)

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        """A view of a data-sized array as the operator takes it."""
        return flat.view(self._type).reshape(self._shape)

    @property
    def passes(self) -> int:
        return self._passes.count

    def lift(self, signals: Sequence[np.ndarray], weight: float, out: np.ndarray) -> None:
        self._passes.count += 1
        out += self._flat(np.asarray(self.operator._lifted(signals)) * float(weight / self._gain))

    def adjoint(self, dual: np.ndarray, signal: np.ndarray, side: int = 0) -> np.ndarray:
        self._passes.count += 1
        return np.asarray(self.operator._action(self.shaped(dual), signal, side)) / self._gain

    def squared_norm_bound(self) -> float:
        """The operator's own bound, or else a generous estimate."""
        bound = self.operator.norm_bound
        return float(bound**2 if bound else BOUND_MARGIN * self._energy) / self._gain**2

    @property
    def redundancy(self) -> float:
        unknowns = sum(math.prod(each.shape) for each in self.unknowns)
        return self.data.size / (unknowns * (1 if self.is_real else 2))

    def on_device(self, device: Device | None, engine: str) -> tuple[Self, None]:
        if engine == "native":
            raise InputError("engine: native has no kernels for this problem; use engine: auto")
        if not device or engine == "numpy":
            return self, None
        if not self.runs_on_devices:
            raise InputError("engine, device: your own operator runs on NumPy, on the CPU")
        here = cast(BilinearOperator, self.operator)
        device.hold(here)
        there, factors = OnDevice(here, device), here._random(np.random.default_rng(0))
        device.confirm(there.forward(*factors), here.forward(*factors))
        return self.replaced(operator=there), None

    def begin_at(self, image: np.ndarray) -> Self:
        unknown = self.unknowns[0]
        if image.shape != unknown.shape:
            raise InputError(f"the start is {image.shape}, but the image {unknown.shape}")
        if self.is_real:
            image = (image * np.exp(-0.5j * np.angle(np.sum(image.astype(complex) ** 2)))).real
        if not 0 < (peak := float(np.abs(image).max())) < np.inf:
            raise InputError("the start holds " + ("NaN or infinity" if peak else "only zeros"))
        return self.replaced(params={IMAGE: (image / peak).astype(unknown.dtype)}, has_start=True)

    def factors_from(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The factors nearest to `signals` that the problem allows."""
        if not self.tied:
            return list(signals)
        u, w = signals
        ratio = complex(np.vdot(u, w.conj()) / (np.vdot(u, u).real or 1))
        root = u * (abs(ratio) ** 0.5 if self.is_real else ratio**0.5)
        return [root, root.conj()]

    @property
    def lit(self) -> np.ndarray | None:
        return self.covered

    def filled(self, signals: list[np.ndarray], mu: Mu) -> list[np.ndarray]:
        if self.covered is None or self.covered.all():
            return signals
        filled = sobolev_fill(signals[0], ~self.covered, mu, 1e-5)
        return [filled, filled.conj() if self.tied else signals[1]]

    def answer(self, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [signals[0], *(each.conj() for each in signals[1:])]

    @staticmethod
    def aligned(answer: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> np.ndarray:
        """The image of `answer`, moved as near to that of `other` as the ambiguities allow."""
        if len(answer) == 1:
            return answer[0] * np.exp(1j * np.angle(np.vdot(answer[0], other[0])))
        return scaled_to(answer[0], other[0])


def scaled_to(image: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The multiple of `image` that is nearest to `target`."""
    return image * (np.vdot(image, target) / (np.vdot(image, image) or 1))
