"""The `optics` keys: the numbers on the bench, with lengths in metres."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.lengths import (
    DEGREES,
    LISTED,
    TIMES,
    Angle,
    Energy,
    Metres,
    Voltage,
    length,
)
from phaselift_cli.solvers.settings import NonNegative, Number, Positive, Section

HC = 1.239841984e-6  # eV · m
ELECTRON_ENERGY, MICROSCOPE_ENERGY = 510_998.95, 60e3  # eV: at rest, and the least that is usual
ALTERNATIVES = {"wavelength": "energy", "defocus": "defocus_step", "bandwidth": "spectrum"}
_EXCLUSIVE = (
    *ALTERNATIVES.items(),
    *(("pixel", other) for other in ("magnification", "detector_angle")),
    *((other, "voltage") for other in ("wavelength", "energy")),
)

Wavelength = Annotated[Metres, length(1e-13, 0.1, 1e-3, "633 nm")]
Defocus = Annotated[Metres, length(0, 100, 0.45, "[-40 um, 0, 40 um]", signed=True)]
ScanStep = Annotated[Metres, length(1e-13, 0.1, 1e-3, "0.5 Å")]


def electron_wavelength(volts: float) -> float:
    return HC / (volts * (volts + 2 * ELECTRON_ENERGY)) ** 0.5


class Setup(Section):
    wavelength: Wavelength | None = None
    energy: Energy | None = None
    voltage: Voltage | None = None
    semiangle: Angle | None = None
    detector_angle: Angle | None = None
    bandwidth: Annotated[Metres, length(1e-16, 0.1, 1e-4, "20 nm")] | None = None
    spectrum: Annotated[tuple[Wavelength, ...], Field(min_length=1), LISTED] | None = None
    spectrum_weights: tuple[NonNegative, ...] | None = None
    pixel: Annotated[Metres, length(1e-13, 0.1, 1e-2, "0.65 um")] | None = None
    detector_pixel: Annotated[Metres, length(1e-10, 0.1, 1e-2, "5.86 um")] | None = None
    detector_aspect: Annotated[Positive, Field(ge=1e-3, le=1e3)] | None = None
    magnification: Annotated[Positive, Field(ge=1e-3, le=1e8), TIMES] | None = None
    distance: Annotated[Metres, length(1e-9, 1e3, 15, "150 mm")] | None = None
    propagation: Literal["far", "near"] | None = None
    focus_distance: Annotated[Metres, length(1e-10, 1e3, 1, "3.65 mm", signed=True)] | None = None
    defocus: Annotated[tuple[Defocus, ...], Field(min_length=1), LISTED] | None = None
    defocus_step: Annotated[Metres, length(1e-11, 10, 0.04, "300 nm", signed=True)] | None = None
    na: Annotated[Positive, Field(le=2)] | None = None
    condenser_na: Annotated[NonNegative, Field(le=2)] | None = None
    index: Annotated[Positive, Field(ge=0.5, le=5)] | None = None
    thickness: Annotated[Metres, length(0, 0.1, 1e-3, "117 Å")] | None = None
    scan_step: Annotated[tuple[ScanStep, ...], Field(min_length=1, max_length=2), LISTED] | None = (
        None
    )
    scan_mirrored: bool | None = None
    scan_rotation: Annotated[Number, Field(ge=-360, le=360), DEGREES] | None = None
    scan_scale: Annotated[Positive, Field(ge=0.1, le=10)] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, other in _EXCLUSIVE:
            if getattr(self, key) is not None and getattr(self, other) is not None:
                raise ValueError(f"give optics.{key} or optics.{other}, not both")
        weights = self.spectrum_weights
        if weights is not None and (len(weights) != len(self.spectrum or ()) or not any(weights)):
            raise ValueError(
                "optics.spectrum_weights needs one value for each of optics.spectrum, not all 0"
            )
        return self

    def stated(self) -> dict[str, Any]:
        """The keys that are set, as a config would hold them."""
        return self.model_dump(exclude_none=True)

    def over(self, base: "Setup") -> "Setup":
        """These keys, and those of `base` that they leave open."""
        given = self.stated()
        replaced = {key for pair in _EXCLUSIVE if given.keys() & pair for key in pair}
        if self.pixel and base.magnification:
            replaced.add("detector_pixel")
        kept = {key: value for key, value in base.stated().items() if key not in replaced}
        return Setup.model_validate(kept | given)

    def at_specimen(self) -> "Setup":
        """For a microscope: with `pixel` in place of the camera's and the magnification."""
        if self.magnification is None and (self.pixel or self.detector_pixel is None):
            return self
        pixel = self["detector_pixel"] / self["magnification"]
        return self.model_copy(
            update={"pixel": pixel, "detector_pixel": None, "magnification": None}
        )

    def has(self, key: str) -> bool:
        keys = key, ALTERNATIVES.get(key, key), *["voltage"] * (key == "wavelength")
        return any(getattr(self, each) is not None for each in keys)

    def __getitem__(self, key: str) -> float:
        """A number that the instrument cannot do without. An energy or a voltage gives the
        wavelength."""
        if not self.has(key):
            raise missing(key)
        if key == "wavelength" and self.voltage:
            return electron_wavelength(self.voltage)
        return HC / self.energy if key == "wavelength" and self.energy else getattr(self, key)

    def doubts(self) -> list[str]:
        if not self.energy or self.energy < MICROSCOPE_ENERGY:
            return []
        electron = electron_wavelength(self.energy)
        return [
            f"took the energy for a photon's; electrons need `wavelength: {electron * 1e12:.4g} pm`"
            f", or in a scan `voltage: {self.energy / 1e3:g} kV`"
        ]

    def sine(self) -> float:
        """Of the steepest ray that reaches the camera."""
        index = self.index or 1.0
        if self.na and self.na > index:
            raise InputError(
                f"optics.na {self.na:g} is impossible in a medium of optics.index {index:g}"
            )
        return self.na / index if self.na else 1.0

    def distances(self, frames: int) -> tuple[float, ...]:
        """Each frame's defocus. Steps count from the middle frame, the later of two."""
        if self.defocus_step is not None:
            return tuple((at - frames // 2) * self.defocus_step for at in range(frames))
        if self.defocus is None:
            raise missing("defocus")
        if len(self.defocus) != frames:
            raise InputError(f"optics.defocus has {len(self.defocus)} values for {frames} frames")
        return self.defocus

    def keeping(self, kept: Sequence[int], frames: int) -> "Setup":
        """For some of the frames."""
        if not self.has("defocus") or len(kept) == frames or len(self.defocus or ()) == 1:
            return self
        defocus = tuple(self.distances(frames)[at] for at in kept)
        return self.model_copy(update={"defocus": defocus, "defocus_step": None})


def missing(key: str) -> InputError:
    other = f", or optics.{ALTERNATIVES[key]}," if key in ALTERNATIVES else ""
    return InputError(f"optics.{key}{other} is missing; this problem needs it")
