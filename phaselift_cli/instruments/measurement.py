"""A measurement as every instrument takes it, however it was saved."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup


@dataclass(frozen=True, eq=False)
class Measurement:
    """`arrays` are the instrument's entries. Frames are floats, and 0 where they are not valid."""

    problem: str
    arrays: Mapping[str, np.ndarray]
    setup: Setup = field(default_factory=Setup)
    beam: tuple[float, float] | None = None  # in frames that are not rolled to it, if it is known
    mask_2pi: float | None = None
    truths: Mapping[str, np.ndarray] = field(default_factory=dict)  # `truth`, `truth_partner`, …
    source: str = ""
    notes: tuple[str, ...] = ()  # what was left out or assumed, to be shown to the user
    phases: np.ndarray | None = None  # of the masks, if they do not all lie from 0 to 2π
    empty_frames: tuple[int, ...] = ()  # the file's numbers of those that `arrays` lack

    @property
    def intensities(self) -> np.ndarray:
        return self.arrays["intensities"]

    @property
    def masks(self) -> np.ndarray:
        return self.arrays["masks"]

    @property
    def valid(self) -> np.ndarray | None:
        """Booleans like the frames; None if every pixel is valid."""
        return self.arrays.get("valid")

    @property
    def truth(self) -> np.ndarray | None:
        return self.truths.get("truth")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Says in which measurement an instrument has found a fault."""
    try:
        yield
    except InputError as error:
        if not source or str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from None
