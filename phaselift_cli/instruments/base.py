"""What the commands need to know of an instrument. A subclass and a registry row make one."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.matching import MEANINGS, matched
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.instruments.setup import ALTERNATIVES, Setup, missing
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.problems.base import Problem
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.memory import MemoryPlan, plan_memory
from phaselift_cli.solvers.plan import Plan
from phaselift_cli.solvers.settings import Settings

Shape = tuple[int, ...]
Shapes = Mapping[str, Shape]
Facts = dict[str, Any]


class Entry(NamedTuple):
    """An array of the measurement. For a camera, `data.NAME` or the frames' file gives it."""

    axes: int  # a stack of one may leave out its first
    required: bool = False
    by_frame: bool = False  # its first axis counts the frames


FRAMES = {"intensities": Entry(3, True, True), "valid": Entry(3, by_frame=True)}
LONG_SCAN = 2**26  # values, beyond which counts stay in 16 bits
LISTS = ("positions", "angles")  # a row and a column for each frame: pixels, or direction sines


class Build(NamedTuple):
    """What shapes a problem besides its measurement."""

    precision: str = "single"
    threads: int = 1
    support: np.ndarray | None = None  # framed as the image is

    @property
    def real_type(self) -> type:
        return np.float32 if self.precision == "single" else np.float64

    @property
    def complex_type(self) -> type:
        return np.complex64 if self.precision == "single" else np.complex128


class Answer(NamedTuple):
    """What a result file holds."""

    signals: Sequence[np.ndarray]  # the image, and its partner if there is one
    arrays: Mapping[str, np.ndarray]
    fitted: Mapping[str, np.ndarray]
    pixel_size: float | None
    modes: np.ndarray | None = None  # of partially coherent light


class Instrument(ABC):
    """The defaults are those of a camera that records intensities."""

    entries: Mapping[str, Entry] = FRAMES  # the data come first
    plan: type[Plan] = IntensityPlan
    has_camera = True  # else its arrays lie in one file, and are taken as they are
    keeps_counts = False  # whether it takes a long scan's frames as integers
    cuts_field = False  # whether its image may be smaller than `image_shape`
    needs: tuple[str, ...] = ()  # the `optics` keys that it cannot do without
    takes: tuple[str, ...] = ()  # and the others that it has a use for
    example = Setup()  # what `simulate` assumes, and `init` suggests
    faults: Mapping[str, str] = MappingProxyType({})  # what `simulate --fault` takes, explained
    ambiguity = "factor"  # what a score removes; see `matched`

    def __init__(self, name: str) -> None:
        self.name = name

    def check(self, setup: Setup) -> None:
        """Refuses keys that are missing, or that would be ignored."""
        known = {
            each for key in (*self.needs, *self.takes) for each in (key, ALTERNATIVES.get(key))
        }
        for key in setup.stated().keys() - known:
            raise InputError(f"optics.{key} has no meaning for a {self.name} problem")
        for key in self.needs:
            if not setup.has(key):
                raise missing(key)

    def equivalent(self, setup: Setup) -> Setup:
        """The same optics in the keys that it `needs`, if they may be stated in others."""
        return setup

    def rolls_frames(self, setup: Setup) -> bool:
        """Whether the loader moves zero frequency to [0, 0]. Else it only turns the frames."""
        return False

    def extents(self, arrays: Mapping[str, np.ndarray], frame_shape: Shape, setup: Setup) -> Shapes:
        """The sizes that follow from the values of the `LISTS`. They join the entries' shapes."""
        return {}

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        """From the entries' shapes alone. It refuses those that do not fit together."""
        return shapes["intensities"][1:]

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        """The shapes of the masks and the patterns in the transform, which set the memory."""
        return shapes["intensities"], shapes["intensities"]

    def memory(self, shapes: Shapes, setup: Setup, settings: Settings, budget: int) -> MemoryPlan:
        return plan_memory(*self.grids(shapes, setup), settings, budget)

    @abstractmethod
    def problem(self, measurement: Measurement, build: Build) -> Problem: ...

    def plan_for(self, setup: Setup) -> type[Plan]:
        return self.plan

    @abstractmethod
    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        """The shape of the frames, and the bytes that it takes to make them."""

    @abstractmethod
    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated: ...

    def describe(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        """What `inspect` shows beside the frames' own statistics, and its warnings."""
        problem = self.problem(measurement, Build())
        facts: Facts = {"measurements_per_unknown": problem.redundancy}
        if problem.pixel_size:
            facts["pixel_size"] = problem.pixel_size
        return facts, list(problem.notes)

    def under(self, answer: Answer, truth: np.ndarray) -> np.ndarray:
        """The truth in the image's frame, if that is for the instrument to find."""
        return truth

    def hidden(self, answer: Answer) -> str:
        """The `ambiguity`, if it depends on what was fitted."""
        return self.ambiguity

    def removed(self, answer: Answer) -> str:
        """What `aligned` removes, in words."""
        return MEANINGS[self.hidden(answer)]

    def aligned(
        self, answer: Answer, truths: Mapping[str, np.ndarray], where: np.ndarray | float
    ) -> np.ndarray:
        """The image times `where`, as near to `truths["truth"]` as the ambiguities allow."""
        return matched(answer.signals[0] * where, truths["truth"] * where, self.hidden(answer))

    def patterns(self, problem: Any, answer: Answer) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame as measured, with NaN where it is not used, and as the answer predicts it."""
        light = answer.signals[0] if answer.modes is None else answer.modes
        return problem.of_result(light, answer.fitted).patterns()


@cache
def instrument_named(name: str) -> Instrument:
    """Its module is imported only now."""
    module, _, kind = REGISTRY[name].place.partition(":")
    return getattr(import_module(f"{__package__}.{module}"), kind)(name)


def measurement_checksum(measurement: Measurement) -> str:
    """Covers all that the solver sees, and nothing else."""
    entries, stated = instrument_named(measurement.problem).entries, measurement.setup.stated()
    arrays = checksum_of(*map(measurement.arrays.get, entries))
    if not (stated or measurement.beam):
        return arrays
    facts = [arrays, measurement.problem, stated, measurement.beam]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def checksum_of(*arrays: np.ndarray | None) -> str:
    """SHA-256 of shapes and values. The types that the values are held in do not matter."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(None if array is None else array.shape).encode())
        if array is not None:
            wide = {"b": "u1", "c": "<c16"}.get(array.dtype.kind, "<f8")
            for part in array if array.ndim > 2 else [array]:
                digest.update(np.ascontiguousarray(part, wide).data)
    return digest.hexdigest()
