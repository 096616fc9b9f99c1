"""What a problem needs to know of the user's settings."""

from typing import Literal, NamedTuple

Calibrate = Literal["auto", "none"] | tuple[str, ...]


class Choices(NamedTuple):
    calibrate: Calibrate = "auto"
    modes: Literal["auto"] | int = "auto"
    seed: int = 0
    spare_bytes: float = float("inf")  # of memory, for modes that nobody has asked for
