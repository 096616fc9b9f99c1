"""What a config may hold: the solver's settings, plus where data come from and results go."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, TypeAdapter, model_validator

from phaselift_cli.instruments.lengths import Metres, length
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.scans import units
from phaselift_cli.solvers.settings import (
    Count,
    NonNegative,
    Number,
    Positive,
    PriorSettings,
    Section,
    Settings,
    Whole,
)

Files = Path | Annotated[tuple[Path, ...], Field(min_length=1)]
Flip = Literal["auto", "none", "vertical", "horizontal", "both"]
Sides = Count | tuple[Count, Count]
Place = tuple[NonNegative, NonNegative]  # a row and a column
AS_STORED = {"transpose": False, "flip": "none", "values": "intensities"}
FrameAxis = Literal["auto", "first", "last"]
if TYPE_CHECKING:
    ProblemName = str
else:
    ProblemName = Literal[tuple(REGISTRY)]


def _bytes_of(size: Any) -> int:
    try:
        count = int(TypeAdapter(ByteSize).validate_python(size))
    except (ValueError, OverflowError):
        count = 0
    if count < 1024:
        raise ValueError(f"expected a size with its unit, such as 4GiB or 500MB, not {size!r}")
    return count


def _names(given: Any) -> Any:
    """Of fields. A path, as a message shows it, means its last part."""
    names = given.split(",") if isinstance(given, str) else given
    return [str(name).strip().rpartition("/")[2] for name in names if str(name).strip(" /")]


def sides(given: int | tuple[int, int]) -> tuple[int, int]:
    """One number is a square."""
    return given if isinstance(given, tuple) else (given, given)


class DataSource(Section):
    """The `data:` mapping. Without `intensities`, it applies to the command line's inputs."""

    intensities: Files | None = None
    masks: Files | None = None
    frame_axis: FrameAxis = "auto"
    mask_type: Literal["auto", "amplitude", "phase", "complex"] = "auto"
    mask_2pi: Number | None = None
    mask_order: tuple[Whole, ...] | None = None
    dark: Number | Files | None = None
    flat: Files | None = None
    gain: Positive | None = None
    values: Literal["auto", "intensities", "amplitudes"] = "auto"
    channel: Literal["auto", "red", "green", "blue", "grey"] = "auto"
    mosaic: bool = True
    valid: Files | None = None
    beamstop: Positive | Path | None = None
    gaps: Literal["auto", "none"] | Number | tuple[Number, ...] = "auto"
    saturation: Positive | None = None
    exposure: tuple[Positive, ...] | Path | None = None
    transpose: Literal["auto"] | bool = "auto"
    flip: Flip = "auto"
    zero_frequency: Literal["auto", "corner", "center"] | Place = "auto"
    full_shape: tuple[Count, Count] | None = None
    crop: Sides | None = None
    crop_center: Place | None = None
    bin: Count = 1
    ignore: Annotated[tuple[str, ...], BeforeValidator(_names)] = ()
    positions: Path | None = None
    position_unit: Annotated[str, AfterValidator(units.position_unit)] | None = None
    scan_shape: Sides | None = None
    probe: Path | None = None
    angles: Path | None = None
    angle_unit: Annotated[str, AfterValidator(units.angle_unit)] | None = None
    led_pitch: Annotated[Metres, length(1e-6, 1, 0.1, "4 mm")] | None = None
    led_shape: Sides | None = None
    led_order: Literal["rows", "columns", "snake", "spiral"] = "rows"
    led_center: Place | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.crop and any(side % self.bin for side in sides(self.crop)):
            raise ValueError(
                f"crop counts stored pixels, and must be a multiple of bin, {self.bin}"
            )
        if self.crop_center and not self.crop:
            raise ValueError("crop_center needs crop")
        has_leds = self.led_pitch or self.led_shape or self.led_center or self.led_order != "rows"
        if has_leds and not (self.led_pitch and self.led_shape):
            raise ValueError("an array of LEDs needs both led_pitch and led_shape")
        if has_leds and (self.angles or self.angle_unit):
            raise ValueError("give angles, or led_pitch and led_shape, not both")
        return self

    @model_validator(mode="after")
    def _level_belongs_to_phase(self) -> Self:
        if self.mask_2pi == 0:
            raise ValueError("mask_2pi, the stored value that means a phase of 2π, cannot be 0")
        if self.mask_2pi is not None and self.mask_type not in ("auto", "phase"):
            raise ValueError(f"mask_2pi belongs to mask_type phase, not {self.mask_type}")
        return self

    @property
    def first(self) -> Path:
        """The first name of the frames. It stands for all of them in messages."""
        assert self.intensities is not None
        return self.intensities[0] if isinstance(self.intensities, tuple) else self.intensities


class SnapshotSettings(Section):
    every: Whole = 50  # iterations; 0 keeps none


class CheckpointSettings(Section):
    every: NonNegative = 300.0  # seconds; 0 saves only when the run stops
    keep: bool = False  # whether a finished result keeps the solver's state


class PriorConfig(PriorSettings):
    support: Path | None = None


class Config(Settings):
    problem: ProblemName | None = None
    data: Path | DataSource | None = None
    optics: Setup = Setup()
    start: Path | None = None
    calibration: Path | None = None
    output: Path | None = None
    prior: PriorConfig = PriorConfig()
    snapshots: SnapshotSettings = SnapshotSettings()
    checkpoint: CheckpointSettings = CheckpointSettings()
    memory: Annotated[int, BeforeValidator(_bytes_of)] | None = None

    def source_for(self, path: Path | None = None) -> Path | DataSource | None:
        """The data to load for a command-line input, or for none. None if nothing names any."""
        if not isinstance(self.data, DataSource):
            return path or self.data
        if path is not None:
            return self.data.model_copy(update={"intensities": path})
        return self.data if self.data.intensities else None
