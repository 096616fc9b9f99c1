"""A commented config for given files: each key with an example and a comment."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.reduction import view_of
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import identify, load_measurement
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.readers.locations import expand, natural_order
from phaselift_cli.io.scans.finding import entry_in
from phaselift_cli.io.scans.layouts import layout_of
from phaselift_cli.io.scans.stem import datacubes
from phaselift_cli.io.store.atomic import atomic_path, check_output
from phaselift_cli.text import printable
from phaselift_cli.workflows.inspect import describe_measurement

Given = Mapping[str, tuple[Path, ...]]
LISTS = ("positions", "angles")  # one file each, which may be text
Offer = tuple[str, str]

# By the array that calls for them; the frames themselves call for the first group.
_DATA: dict[str, dict[str, Offer]] = {
    "intensities": {
        "intensities": ("frames.tif", "a stack, glob, folder, .npy, .mat, or file.h5:/path"),
        "dark": ("dark.tif", "frames to subtract, or one number"),
        "valid": ("good_pixels.png", "non-zero = use; one frame, or one for each"),
        "values": ("intensities", "or amplitudes"),
        "saturation": ("4095", "counts from this level up are left out"),
        "exposure": ("exposures.txt", "a factor for each frame; or a list, as in [1, 1, 2, 2]"),
        "transpose": ("false", "swap the frames' rows and columns"),
        "flip": ("none", "vertical | horizontal | both"),
        "crop": ("256", "stored pixels to keep, round the beam; or [rows, columns]"),
        "bin": ("1", "sum so many pixels along each axis"),
    },
    "masks": {
        "masks": ("masks/*.png", "one for each frame"),
        "mask_type": ("auto", "amplitude | phase | complex"),
        "mask_2pi": ("256", "for phase masks: the grey level that means 2π"),
        "full_shape": ("[512, 512]", "of the whole pattern, if the detector crops it"),
    },
    "positions": {
        "positions": ("positions.csv", "the row and column of each frame's window"),
        "position_unit": ("um", "or px of the image"),
    },
    "probe": {"probe": ("probe.npy", "a guess; none is needed")},
    "angles": {
        "angles": ("angles.csv", "the row and column of each frame's illumination"),
        "angle_unit": ("sine", "deg | rad | mrad; or a length, for the places of LEDs"),
    },
}
_PATTERNS = {
    "beamstop": ("4", "its radius in pixels, or a picture: non-zero = hidden"),
    "zero_frequency": ("auto", "corner | center | [row, column]"),
}
_PICTURES = {"flat": ("flat.tif", "a frame without the specimen")}
_OPTICS: dict[str, Offer] = {
    "wavelength": ("633 nm", "or an energy: key, in eV or keV"),
    "pixel": ("0.65 um", "of a mask; without masks, of a frame at the specimen"),
    "detector_pixel": ("5.86 um", "the camera's pitch"),
    "distance": ("150 mm", "to the detector, or the lens's focal length"),
    "propagation": ("far", "or near"),
    "focus_distance": ("3.65 mm", "from the focus of a cone beam to the specimen"),
    "defocus": ("[-40 um, 0, 40 um]", "for each frame; or defocus_step, for even steps"),
    "na": ("0.5", "the objective's numerical aperture"),
    "index": ("1", "of the medium"),
    "thickness": ("20 um", "of a specimen that is too thick for one slice"),
}
_RASTER = {
    "scan_shape": ("[256, 256]", "lines, and frames in each; unless the frames are 4-D"),
    "gain": ("580", "of an analogue detector: the stored value of one electron"),
}
_ELECTRONS: dict[str, Offer] = {
    "voltage": ("300 kV", "needed"),
    "semiangle": ("21.4 mrad", "needed: of the probe's convergence"),
    "scan_step": ("0.5 Å", "needed; or [between lines, along a line]"),
    "thickness": ("117 Å", "it sets the slices; else the data do"),
    "defocus": ("60 Å", "at the entrance face, positive for overfocus; else it is found"),
    "detector_angle": ("1.538 mrad", "of one stored pixel; else the bright-field disc gives it"),
}
_SLICES = "# slices: auto             # or their number\n"
_ALL = """\
# output: result.h5
# start: earlier.h5        # a result or an array to begin from
"""
_OF_CAMERAS = """\
# calibrate: auto          # none, or a list of what to fit
# modes: auto              # or their number, for partly coherent light

# The defaults need no tuning. Add what you know about the object:
# prior:
#   support: support.png   # non-zero where the object may be
#   real: true             # it has no phase
#   tv: true               # it has flat areas and sharp edges

# fidelity: {kind: auto}   # exact | tikhonov (alpha) | ball (noise) | poisson
"""
_OF_OTHERS = """\

# The defaults need no tuning. The file holds the masks and supports, if there are any.
# fidelity: {kind: auto}   # exact | tikhonov (alpha) | ball (noise)
"""


def draft_config(
    given: Given, problem: str | None, optics: Setup, output: Path | None, force: bool
) -> tuple[str, list[str]]:
    """The config's text, and warnings about the data. It is saved if there is an `output`."""
    given = {key: tuple(sorted(paths, key=natural_order)) for key, paths in given.items() if paths}
    for key, paths in given.items():
        for location in expand(paths) if key not in LISTS else ():
            open_file(location.path)
    source = DataSource.model_validate(
        {key: paths[0] if key in (*LISTS, "probe") else paths for key, paths in given.items()}
    )
    if output is not None:
        check_output(output, source_files(source), force)
    instrument = identify(source, problem, optics)[0]
    keys = {*_data_offers(instrument), "flat"} if instrument.has_camera else {"intensities"}
    if unused := sorted(given.keys() - keys):
        raise InputError(f"--{unused[0]} has no meaning for a {instrument.name} problem")
    summary, warnings, known = _examine(source, instrument, optics)
    folder = Path(os.path.realpath(output.parent if output else "."))
    files = {key: _paths(paths, folder) for key, paths in given.items()}
    lines = [f"# {printable(line)}" for line in (*summary, *(f"Note: {x}" for x in warnings))]
    lines.append("# Paths start from this file's folder. tfpr inspect checks the data again.")
    lines.append(f"problem: {instrument.name}")
    if instrument.has_camera:
        data, needs = _data_offers(instrument), instrument.needs
        offers, stated = _optics_offers(instrument), _optics_texts(optics)
        if _is_stem(instrument, source, known.over(optics)):
            data = {k: v for k, v in data.items() if k not in _DATA["positions"]} | _RASTER
            offers, needs = dict(_ELECTRONS), tuple(_ELECTRONS)[:3]
        lines += _section("data", data, files)
        lines += ["", _optics_advice(needs, optics, known)]
        offers |= {key: (text, "from the file") for key, text in _optics_texts(known).items()}
        setup = known.over(optics)  # a key that another stands in for is not offered
        open_offers = {k: v for k, v in offers.items() if k in setup.stated() or not setup.has(k)}
        lines += _section("optics", open_offers, stated)
    else:
        lines.append(f"data: {files['intensities']}")
    rest = _OF_CAMERAS if instrument.has_camera else _OF_OTHERS
    rest = _SLICES * ("thickness" in instrument.takes) + rest
    text = "\n".join([*lines, "", f"{_ALL}{rest}# solver: {{iterations: 1000}}\n"])
    if output is not None:
        with atomic_path(output) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text, warnings


def _is_stem(instrument: Instrument, source: DataSource, setup: Setup) -> bool:
    """With a voltage; or a scan that has neither a wavelength nor positions."""
    if "voltage" not in instrument.takes or setup.has("wavelength"):
        return bool(setup.voltage)
    file = open_file(expand(source.first)[0].path)
    layout = layout_of(file)
    return (
        not layout.pairs
        if layout
        else not (source.positions or entry_in(file)) and bool(datacubes(file))
    )


def _optics_advice(needs: tuple[str, ...], given: Setup, known: Setup) -> str:
    """An example is never switched on: a wrong length would pass for a right one."""
    if lacking := [key for key in needs if not (given.has(key) or known.has(key))]:
        return f"# Fill in your own {', '.join(lacking)}; the numbers here are examples."
    return "# Your own numbers give the result its lengths. Those in comments are examples."


def _section(name: str, offers: Mapping[str, Offer], given: Mapping[str, str]) -> list[str]:
    lines = [f"{name}:" if given else f"# {name}:"]
    for key in {**offers, **given}:
        example, comment = offers.get(key, ("", ""))
        entry = f"{key}: {given.get(key, example)}"
        entry = f"  {entry}" if key in given else f"  # {entry}" if given else f"#   {entry}"
        lines.append(f"{entry:36}  # {comment}" if comment else entry)
    return lines


def _examine(
    source: DataSource, instrument: Instrument, optics: Setup
) -> tuple[list[str], list[str], Setup]:
    """A summary, warnings, and the optics that the files add.

    Data that do not load yet still get a config: that is where the cure goes.
    """
    try:
        measurement = load_measurement(source, instrument.name, optics)
        facts = describe_measurement(measurement)
    except InputError as error:
        return [], [f"the data do not load yet: {error}"], Setup()
    added = {k: v for k, v in measurement.setup.stated().items() if k not in optics.stated()}
    summary = f"An image of {_sides(facts['image_shape'])}."
    if instrument.has_camera:
        frames = f"{facts['frames']} frames of {_sides(facts['frame_shape'])}"
        summary = f"{frames}, for a{summary[1:]}"
    return [summary], facts["warnings"], Setup.model_validate(added)


def _sides(shape: list[int]) -> str:
    return "×".join(map(str, shape))


def _paths(paths: tuple[Path, ...], folder: Path) -> str:
    quoted = [_quoted(_relative(path, folder)) for path in paths]
    return quoted[0] if len(quoted) == 1 else f"[{', '.join(quoted)}]"


def _relative(path: Path, folder: Path) -> str:
    full = Path(os.path.realpath(path.parent), path.name)
    is_near = full.is_relative_to(folder.parent) and folder.parent != Path(folder.anchor)
    name = os.path.relpath(full, folder) if is_near or full.is_relative_to(folder) else str(full)
    return f"./{name}" if name.startswith("~") or not (set(name) & set("./")) else name


def _quoted(text: str) -> str:
    """JSON's strings are YAML's too, but for pairs of surrogates."""
    return "".join(
        letter if letter.isprintable() else ascii(letter)[1:-1]
        for letter in json.dumps(text, ensure_ascii=False)
    )


def _data_offers(instrument: Instrument) -> dict[str, Offer]:
    """Those that the instrument cannot do without come first."""
    entries, offers = instrument.entries, dict[str, Offer]()
    for name in entries:
        offers |= _DATA.get(name, {})
    offers |= _PATTERNS if view_of(instrument, Setup()).endswith("pattern") else _PICTURES
    needed = [name for name, entry in entries.items() if entry.required and name in offers]
    return {name: offers[name] for name in (*needed, *offers)}


def _optics_offers(instrument: Instrument) -> dict[str, Offer]:
    offers = {key: _OPTICS[key] for key in (*instrument.needs, *instrument.takes) if key in _OPTICS}
    if "positions" in instrument.entries:
        offers["defocus"] = "50 um", "of the probe; positive if the specimen lies after its focus"
    examples = _optics_texts(instrument.example)
    return {key: (examples.get(key, text), comment) for key, (text, comment) in offers.items()}


def _optics_texts(setup: Setup) -> dict[str, str]:
    """The keys that are set, as a person would write them."""

    def text(value: object) -> str:
        if isinstance(value, tuple | list):
            return f"[{', '.join(map(text, value))}]" if len(value) > 1 else text(value[0])
        for unit, shown, factor in ((" V", "kV", 1e-3), (" rad", "mrad", 1e3)):
            if isinstance(value, str) and value.endswith(unit):
                return f"{factor * float(value.removesuffix(unit)):.6g} {shown}"
        if isinstance(value, str) and value.endswith(" m"):
            return format_length(float(value[:-2]), 10)
        return str(value).lower() if isinstance(value, bool) else str(value)

    return {key: text(value) for key, value in setup.stated().items()}
