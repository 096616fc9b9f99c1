"""What every model of intensities can do: g = D |T u|² + b, with T and D linear.

Detector arrays are flat, in an order that the optics choose: their `layout` converts.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.core.factors import gram
from phaselift_cli.core.layout import Layout
from phaselift_cli.core.native import aligned_zeros
from phaselift_cli.core.pointwise import Pointwise
from phaselift_cli.optics.detector import Fit, Loss, Slopes, compare
from phaselift_cli.optics.parameters import Chart, Parameter, ScaledChart, Values

if TYPE_CHECKING:
    from phaselift_cli.optics.transform import FieldOptics


class Optics(ABC):
    """A subclass gives `intensity` and `normal`, and `pull` if it has parameters.

    Where an image is asked for, `predicted` and `fit` also take a stack of incoherent modes.
    """

    parameters: Mapping[str, Parameter] = MappingProxyType({})
    pointwise = Pointwise()
    passes = 0  # forward and adjoint transforms of one image so far

    def __init__(
        self,
        image_shape: tuple[int, ...],
        frames: int,
        frame_shape: tuple[int, ...],
        real_type: type,
        threads: int = 1,
    ) -> None:
        self.image_shape, self.frames, self.frame_shape = image_shape, frames, frame_shape
        self.real_type, self.threads = real_type, threads
        self.complex_type: type = np.result_type(real_type, np.complex64).type
        self.layout = Layout.row_major(frame_shape)
        self._values = {name: each.start for name, each in self.parameters.items()}

    @property
    def size(self) -> int:
        return self.frames * self.layout.frame_size

    @property
    def values(self) -> Values:
        """The parameters as they are now. Replace the arrays; never change them in place."""
        return self._values

    @values.setter
    def values(self, values: Values) -> None:
        """Sets those that are given."""
        changed = [name for name, each in values.items() if each is not self._values.get(name)]
        self._values = self._values | {name: np.asarray(values[name]) for name in changed}
        if changed:
            self._update(changed)

    @property
    def plain(self) -> "FieldOptics | None":
        """The same map with its field laid open, while the detector sees just |T u|²."""
        return None

    def _update(self, changed: Collection[str]) -> None:  # noqa: B027
        """Called when parameters have changed."""

    @abstractmethod
    def intensity(self, image: np.ndarray, weight: float, out: np.ndarray, add: bool) -> None:
        """Stores weight · D |T image|² in `out`, or adds it."""

    @abstractmethod
    def normal(self, image: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """T* (D* weights · T image)."""

    def pull(
        self, image: np.ndarray, weights: np.ndarray, free: Collection[str]
    ) -> tuple[np.ndarray, Slopes]:
        """The gradients of ⟨weights, D |T image|²⟩: by the image, and by each free parameter."""
        return self.normal(image, weights), {}

    def energies(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The matrix of ⟨one mode, `normal` of another⟩."""
        products = np.stack([self.normal(mode, weights).ravel() for mode in modes])
        return gram(modes.reshape(products.shape), products)

    def background(self) -> np.ndarray | None:
        """b, unless it is zero."""
        return None

    def predicted(self, image: np.ndarray) -> np.ndarray:
        """The whole model's intensities."""
        out = aligned_zeros(self.size, self.real_type)
        for mode in image.reshape(-1, *self.image_shape):
            self.intensity(mode, 1.0, out, add=True)
        background = self.background()
        return out if background is None else np.add(out, background, out=out)

    def fit(
        self,
        image: np.ndarray,
        data: np.ndarray,
        roles: np.ndarray,
        loss: Loss,
        free: Collection[str] = (),
    ) -> Fit:
        """The loss of the whole model against the data, and its gradients."""
        slope, sums = compare(self.predicted(image), data, roles, loss)
        pulled = [self.pull(mode, slope, free) for mode in image.reshape(-1, *self.image_shape)]
        gradient = np.reshape([each for each, _ in pulled], image.shape)
        slopes = {name: np.sum([each[name] for _, each in pulled], axis=0) for name in free}
        return Fit.of(gradient, sums, slopes)

    def chart(self, name: str, image: np.ndarray, roles: np.ndarray) -> Chart:
        return ScaledChart(
            self.parameters[name], self.values[name], self.scales(name, image, roles)
        )

    def scales(self, name: str, image: np.ndarray, roles: np.ndarray) -> np.ndarray:
        """For each entry of a parameter, from its curvature, found by a step. That takes a pass
        for each entry, or for each of one frame's: large parameters need a rule of their own."""
        parameter, anchor = self.parameters[name], self.values[name]
        groups = self.frames if parameter.by_frame else 1
        before = np.sqrt(np.maximum(self.predicted(image), 0))
        curvature = np.zeros((groups, anchor.size // groups))
        for entry in range(curvature.shape[1]):
            step = np.zeros(curvature.shape)
            step[:, entry] = parameter.step
            self.values = {name: anchor + step.reshape(anchor.shape)}
            change = (np.sqrt(np.maximum(self.predicted(image), 0)) - before) * (roles != 0)
            squares = np.sum(change.reshape(groups, -1) ** 2, axis=1, dtype=np.float64)
            curvature[:, entry] = squares / parameter.step**2
        self.values = {name: anchor}
        # An entry that the data hardly see must not leap.
        scale = (curvature + 1e-3 * curvature.mean() + (100 * parameter.step) ** -2) ** -0.5
        return scale.reshape(anchor.shape)
