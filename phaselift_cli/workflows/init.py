"""A commented config for given files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement, source_files
from phaselift_cli.io.readers.locations import expand, natural_order, open_file
from phaselift_cli.io.store.atomic import atomic_path, check_output
from phaselift_cli.text import printable
from phaselift_cli.workflows.inspect import describe_measurement

Given = Mapping[str, tuple[Path, ...]]

_DATA_KEYS = {
    "intensities": ("frames.tif", "a stack, glob, folder, .npy, .mat, or file.h5:/path"),
    "masks": ("masks/*.png", "one for each frame"),
    "dark": ("dark.tif", "frames to subtract, or one number"),
    "valid": ("good_pixels.png", "non-zero = use; one frame, or one for each"),
    "mask_type": ("auto", "amplitude | phase | complex"),
    "mask_2pi": ("256", "for phase masks: the grey level that means 2π"),
    "beamstop": ("4", "its radius in pixels, or a picture: non-zero = hidden"),
    "saturation": ("4095", "counts from this level up are left out"),
    "exposure": ("exposures.txt", "a factor for each frame; or a list, as in [1, 1, 2, 2]"),
    "zero_frequency": ("auto", "corner | center | [row, column]"),
    "transpose": ("false", "swap the frames' rows and columns"),
    "flip": ("none", "vertical | horizontal | both"),
    "full_shape": ("[512, 512]", "of the whole pattern, if the detector crops it"),
}
_REST = """\
# output: result.h5

# The defaults need no tuning. Add what you know about the object:
# prior:
#   support: support.png   # non-zero where the object may be
#   real: true             # it has no phase
#   tv: true               # it has flat areas and sharp edges

# fidelity: {kind: auto}   # exact | tikhonov (alpha) | ball (noise) | poisson
# solver: {iterations: 1000}
"""


def draft_config(given: Given, output: Path | None, force: bool) -> tuple[str, list[str]]:
    """The config's text, and warnings about the data. It is saved if there is an `output`."""
    given = {key: tuple(sorted(paths, key=natural_order)) for key, paths in given.items() if paths}
    for paths in given.values():
        for location in expand(paths):
            open_file(location.path)
    source = DataSource.model_validate(given)
    if output is not None:
        check_output(output, source_files(source), force)
    summary, warnings = _examine(source)
    folder = Path(os.path.realpath(output.parent if output else "."))
    lines = [f"# {printable(line)}" for line in (*summary, *(f"Note: {x}" for x in warnings))]
    lines += ["# Paths start from this file's folder. tfpr inspect checks the data again.", "data:"]
    for key, (example, comment) in _DATA_KEYS.items():
        entry = f"{key}: {_paths(given[key], folder)}" if key in given else f"# {key}: {example}"
        lines.append(f"  {entry:34}  # {comment}")
    text = "\n".join([*lines, "", _REST])
    if output is not None:
        with atomic_path(output) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text, warnings


def _examine(source: DataSource) -> tuple[list[str], list[str]]:
    """Data that do not load yet still get a config: that is where the cure goes."""
    try:
        facts = describe_measurement(load_measurement(source))
    except InputError as error:
        return [], [f"the data do not load yet: {error}"]
    frame, image = ("×".join(map(str, facts[key])) for key in ("frame_shape", "image_shape"))
    return [f"{facts['frames']} frames of {frame}, for an image of {image}."], facts["warnings"]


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
