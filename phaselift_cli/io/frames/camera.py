"""A camera's frames and what goes with them, in the form that an instrument expects."""

import math

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import LISTS, LONG_SCAN, Instrument, Shape
from phaselift_cli.instruments.measurement import Measurement, naming
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.blocks import read_in_blocks
from phaselift_cli.io.frames.counts import read_intensities
from phaselift_cli.io.frames.cropping import read_reduced
from phaselift_cli.io.frames.empty import frames_with_light
from phaselift_cli.io.frames.finding import find_sources
from phaselift_cli.io.frames.geometry import to_camera, to_model
from phaselift_cli.io.frames.mask_values import read_masks
from phaselift_cli.io.limits import check_memory, check_range, format_shape

# The `data` keys that mean something only beside one of these arrays
BELONGS_TO = {
    **dict.fromkeys(("masks", "mask_type", "mask_2pi", "mask_order"), "masks"),
    **dict.fromkeys(("positions", "position_unit", "scan_shape"), "positions"),
    **dict.fromkeys(("angles", "angle_unit", "led_pitch", "led_shape"), "angles"),
    "probe": "probe",
}


class CameraFile:
    """Reads the headers when it is made, and the values in `load`. Empty frames count in
    `shapes`, though `load` leaves them out."""

    def __init__(self, source: DataSource, instrument: Instrument, setup: Setup) -> None:
        self.instrument, self._name = instrument, str(source.first)
        for key in source.model_dump(exclude_defaults=True):
            if BELONGS_TO.get(key, "intensities") not in instrument.entries:
                problem = f"a {instrument.name} problem"
                raise InputError(f"{self._name}: data.{key} has no meaning for {problem}")
        found, self._source = find_sources(source, instrument, setup)
        self._found = found
        self.setup = setup = found.setup
        self.shapes: dict[str, Shape] = {"intensities": found.full_shape}
        if found.masks:
            self.shapes["masks"] = (found.full_shape[0], *found.masks.shape[1:])
        self.shapes |= {name: each.shape for name, each in found.extras.items()}
        lists = {name: found.extras[name].read() for name in LISTS if name in found.extras}
        with naming(self._name):
            self.shapes |= instrument.extents(lists, found.full_shape[1:], setup)
            self.image_shape = instrument.image_shape(self.shapes, setup)

    def load(self) -> Measurement:
        found, source, name = self._found, self._source, self._found.frames.name
        size = math.prod(found.full_shape)
        keeps_counts = self.instrument.keeps_counts and size > LONG_SCAN
        as_floats = size + 8 * sum(map(math.prod, self.shapes.values()))
        check_memory(name, 4 * size if keeps_counts else as_floats)
        notes = [stack.note for stack in (found.frames, found.masks) if stack and stack.note]
        notes += dict.fromkeys([*found.notes, *self.setup.doubts()])
        arrays = {key: stack.read(notes) for key, stack in found.extras.items()}
        phases = None
        if found.masks:
            arrays["masks"], phases = read_masks(found.masks, source, found.is_own, notes)
        if found.reduction:
            found, frames, valid = read_reduced(found, source, notes, keeps_counts)
        elif keeps_counts:
            frames, valid = read_in_blocks(found, source, notes, True)
        else:
            frames, valid = read_intensities(found, source, notes)
        beam = None
        if self.instrument.rolls_frames(self.setup):
            frames, valid, arrays["masks"] = to_model(
                frames, valid, arrays["masks"], found, source, notes
            )
        else:
            frames, valid, beam = to_camera(frames, valid, found, source, notes)
        if not valid.all():
            for frame, is_valid in zip(frames, valid, strict=True):
                frame[~is_valid] = 0
            arrays["valid"] = valid
        arrays = {"intensities": frames} | arrays
        kept = frames_with_light(arrays, name, notes)
        for key in arrays:
            if self.instrument.entries[key].by_frame:
                arrays[key] = _compacted(arrays[key], kept)
        if "valid" in arrays and arrays["valid"].all():
            del arrays["valid"]
        for what in filter(arrays.__contains__, ("intensities", "masks")):
            values = arrays[what].view(arrays[what].real.dtype)
            peak = max(float(values.max()), -float(values.min()))
            check_range(f"{name}: the {what} reach", peak, 100)
        return Measurement(
            self.instrument.name,
            arrays,
            self.setup.keeping(kept, len(frames)),
            beam,
            source.mask_2pi,
            self._truths(notes),
            self._name,
            tuple(notes),
            None if phases is None else _compacted(phases, kept),
            tuple(np.delete(np.arange(len(frames)), kept).tolist()),
        )

    def _truths(self, notes: list[str]) -> dict[str, np.ndarray]:
        """Only `evaluate` wants them, so one that is of no use stops nothing."""
        truths = {}
        for name, stored in self._found.truths.items():
            is_coded = name == "truth" and "masks" in self.shapes
            if is_coded and stored.shape[1:] == self.image_shape:
                name, is_coded = "truth_modes", False
            if is_coded and stored.shape != self.image_shape:
                shape = format_shape(stored.shape)
                notes.append(f"ignored the truth: its shape {shape} fits no mask")
            elif not np.isfinite(values := stored.read()).all():
                notes.append(f"ignored the {name}: it holds NaN or infinite values")
            else:
                truths[name] = values.astype(np.result_type(values, float), copy=False)
        return truths


def _compacted(stack: np.ndarray, kept: list[int]) -> np.ndarray:
    """`stack[kept]` without a second copy."""
    for target, origin in enumerate(kept):
        if target != origin and stack.strides[0]:
            stack[target] = stack[origin]
    return stack[: len(kept)]
