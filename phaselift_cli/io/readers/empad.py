"""The EMPAD's raw frames, and the XML file that describes them."""

import math
import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import MAX_TEXT_BYTES
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, reading
from phaselift_cli.io.readers.raw import raw_frames
from phaselift_cli.io.text import read_text

SIDE, FRAME_BYTES = 128, 130 * 128 * 4  # two rows after each frame hold no counts
_NAMED_SHAPE = re.compile(r"_x(\d+)_y(\d+)\.raw$", re.IGNORECASE)


def _parsed(path: Path) -> ElementTree.Element | None:
    """If it is an EMPAD's XML."""
    if path.suffix.lower() != ".xml" or path.stat().st_size > MAX_TEXT_BYTES:
        return None
    text = read_text(path).strip()
    return ElementTree.fromstring(text) if "<raw_file" in text else None


def _raw_name(root: ElementTree.Element) -> str:
    named = root.find("raw_file")
    return re.split(r"[/\\]", "" if named is None else named.get("filename", "").strip())[-1]


def empad_file(path: Path) -> "EmpadFile | None":
    """For either of the two. A raw file alone is known by its name."""
    if (root := _parsed(path)) is not None:
        if not (raw := path.with_name(_raw_name(root) or "scan.raw")).is_file():
            raise InputError(f"{path}: its frames are in {raw.name}, which is not beside it")
        return EmpadFile(path, raw, root)
    if path.suffix.lower() != ".raw":
        return None
    for other in sorted(filter(Path.is_file, path.parent.glob("*.[xX][mM][lL]"))):
        with reading(other):
            if (root := _parsed(other)) is not None and _raw_name(root) == path.name:
                return EmpadFile(path, path, root)
    is_empad = _NAMED_SHAPE.search(path.name) or not path.stat().st_size % FRAME_BYTES
    return EmpadFile(path, path, ElementTree.Element("root")) if is_empad else None


class EmpadFile(ArrayFile):
    kind = "EMPAD"

    def __init__(self, path: Path, raw: Path, root: ElementTree.Element) -> None:
        super().__init__(path)
        self._raw, self._root = raw, root

    def number(self, *tags: str) -> float | None:
        """The first of these that is set."""
        for tag in tags:
            if (text := (self._root.findtext(tag) or "").strip()) not in ("", "None"):
                with reading(f"{self.path}: {tag}"):
                    return float(text.strip("[]").split(",")[0]) or None
        return None

    @cached_property
    def scan_shape(self) -> tuple[int, ...]:
        """Version 0.5 counts `pix_x`, and leaves the scan's parameters as they were."""
        acquired = "scan_parameters[@mode='acquire']/scan_resolution_"
        sides = [self.number(f"pix_{axis}", acquired + axis) for axis in "yx"]
        if sides[0] and sides[1]:
            return int(sides[0]), int(sides[1])
        if named := _NAMED_SHAPE.search(self._raw.name):
            return int(named[2]), int(named[1])
        return (self._raw.stat().st_size // FRAME_BYTES,)

    def _array(self, name: str) -> StoredArray:
        shape, span = (math.prod(self.scan_shape), SIDE, SIDE), range(self._raw.stat().st_size)
        frames = raw_frames(self._raw, shape, np.dtype("<f4"), span, FRAME_BYTES)
        return replace(
            frames.in_lines(self.scan_shape),
            linked=frozenset({self._raw.resolve()} - {self.path.resolve()}),
        )
