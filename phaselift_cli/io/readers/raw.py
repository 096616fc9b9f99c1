"""MRC and SPE: a header of fixed layout, and then plain frames."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.readers.base import ArrayFile, StoredArray, Streamed, unsupported

MRC_HEADER, SPE_HEADER, LONGEST_FOOTER = 1024, 4100, 2**24
_MRC_MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}
_OTHER_MRC_MODES = {3: "complex integers", 16: "RGB", 101: "4-bit counts"}
_IMOD_STAMP = 1146047817
_SPE_TYPES = {0: "f4", 1: "i4", 2: "i2", 3: "u2", 5: "f8", 6: "u1", 8: "u4"}
_SPE_FORMATS = {"Unsigned16": "u2", "Unsigned32": "u4", "Floating32": "f4"}


def raw_frames(
    path: Path, shape: tuple[int, int, int], stored: np.dtype, span: range, stride: int = 0
) -> StoredArray:
    """`span` are the bytes that hold the frames. A `stride` passes over what follows each."""
    size = math.prod(shape[1:]) * stored.itemsize
    if min(shape) < 1 or span.start < 0 or (stride := stride or size) < size:
        raise ValueError(f"its header gives the shape {shape}")
    held = (min(span.stop, path.stat().st_size + stride - size) - span.start) // stride
    if held < shape[0]:
        raise ValueError(f"it declares {shape[0]:,} frames, and holds {max(held, 0):,}")
    dtype = np.dtype(np.float32 if stored.char == "e" else stored.newbyteorder("="))

    def frames() -> Iterator[np.ndarray]:
        with path.open("rb") as stream:
            for at in range(shape[0]):
                stream.seek(span.start + at * stride)
                yield np.frombuffer(stream.read(size), stored).astype(dtype).reshape(shape[1:])

    fetch = Streamed.of(frames, shape, dtype)
    array = StoredArray(str(path), shape, dtype, len(span), fetch, "picture")
    remark = f"took the {shape[0]:,} frames that its header declares, of {held:,}"
    return array.remarking(remark) if held > shape[0] else array


def _header(path: Path, length: int) -> bytes:
    with path.open("rb") as stream:
        if len(header := stream.read(length)) < length:
            raise ValueError("it ends within its header")
    return header


class MrcFile(ArrayFile):
    """MRC2014 (Cheng et al., J. Struct. Biol. 192, 146, 2015)."""

    kind = "MRC"

    def _array(self, name: str) -> StoredArray:
        header = _header(self.path, MRC_HEADER)
        # Old writers leave the machine stamp empty, so the smaller reading of the sizes decides.
        order = min("<>", key=lambda each: sum(struct.unpack_from(f"{each}4I", header)))
        words = np.frombuffer(header, f"{order}i4").tolist()
        (columns, rows, count, mode), extended = words[:4], words[23]
        if mode in _OTHER_MRC_MODES:
            raise unsupported(self.path, f"MRC mode {mode} ({_OTHER_MRC_MODES[mode]})")
        if mode not in _MRC_MODES or extended < 0:
            raise ValueError("its header is not MRC's")
        is_unsigned = mode == 0 and words[38] == _IMOD_STAMP and not words[39] & 1
        dtype = np.dtype(order + ("u1" if is_unsigned else _MRC_MODES[mode]))
        span = range(MRC_HEADER + extended, self.path.stat().st_size)
        return raw_frames(self.path, (count, rows, columns), dtype, span)


class SpeFile(ArrayFile):
    """WinSpec's version 2, and LightField's version 3, whose XML footer describes the frames."""

    kind = "SPE"

    def _array(self, name: str) -> StoredArray:
        header = _header(self.path, SPE_HEADER)

        def field(form: str, at: int) -> int:
            return int(struct.unpack_from(f"<{form}", header, at)[0])

        if struct.unpack_from("<f", header, 1992)[0] >= 3 and (footer := field("Q", 678)):
            return self._described(footer)
        if field("h", 1510) > 1:
            raise self._has_regions()
        if (code := field("h", 108)) not in _SPE_TYPES:
            raise InputError(f"{self.path}: is no SPE file of a Princeton Instruments camera")
        shape = field("i", 1446), field("H", 656), field("H", 42)
        span = range(SPE_HEADER, self.path.stat().st_size)
        return raw_frames(self.path, shape, np.dtype(f"<{_SPE_TYPES[code]}"), span)

    def _described(self, footer: int) -> StoredArray:
        with self.path.open("rb") as stream:
            stream.seek(footer)
            text = stream.read(LONGEST_FOOTER).decode(errors="replace")
        tags = re.findall(r"<DataBlock\s([^<>]*)>", text.partition("</DataFormat>")[0])
        blocks = [dict(re.findall(r"""\b(\w{1,20})\s*=\s*["']([^"']*)""", tag)) for tag in tags]
        if len(blocks) < 2:
            raise ValueError("the footer that describes its frames is missing")
        frame, region, *others = blocks
        if others:
            raise self._has_regions()
        if not (kind := _SPE_FORMATS.get(frame["pixelFormat"].removeprefix("Monochrome"))):
            raise unsupported(self.path, f"SPE {frame['pixelFormat'][:40]}")
        shape = int(frame["count"]), int(region["height"]), int(region["width"])
        span = range(SPE_HEADER, footer)
        return raw_frames(self.path, shape, np.dtype(f"<{kind}"), span, int(frame["stride"]))

    def _has_regions(self) -> InputError:
        return InputError(
            f"{self.path}: SPE frames with several regions of interest are unsupported; "
            "export one region as TIFF"
        )
