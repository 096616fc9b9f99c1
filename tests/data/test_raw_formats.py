"""MRC and SPE files, built as their specifications lay them out."""

import struct

import numpy as np
import pytest
from data_builders import refusal

from phaselift_cli.io.readers.kinds import open_file

FRAMES = np.random.default_rng(0).integers(0, 100, (3, 20, 28))


def mrc(mode, dtype, order="<", extended=0, frames=FRAMES, imod=(0, 0)):
    words = np.zeros(256, f"{order}i4")
    words[:4], words[23], words[38:40] = (28, 20, 3, mode), extended, imod
    header = bytearray(words.tobytes())
    header[208:212] = b"MAP "
    return header + bytes(extended) + frames.astype(order + dtype).tobytes()


def spe(code, dtype, count=3, regions=0):
    header = bytearray(4100)
    for form, at, value in [("H", 42, 28), ("H", 656, 20), ("h", 108, code), ("i", 1446, count)]:
        struct.pack_into(f"<{form}", header, at, value)
    struct.pack_into("<h", header, 1510, regions)
    return header + FRAMES.astype(f"<{dtype}").tobytes()


def lightfield(regions=1):
    """Each frame is followed by two time stamps."""
    header, size = spe(8, "u4")[:4100], 4 * FRAMES[0].size
    frames = b"".join(frame.astype("<u4").tobytes() + b"\xff" * 16 for frame in FRAMES)
    struct.pack_into("<f", header, 1992, 3)
    struct.pack_into("<Q", header, 678, 4100 + len(frames))
    region = f'<DataBlock type="Region" count="1" width="28" height="20" size="{size}" />'
    footer = (
        '<SpeFormat version="3.0"><DataFormat><DataBlock type="Frame" count="3" '
        f'pixelFormat="MonochromeUnsigned32" size="{size}" stride="{size + 16}">'
        f"{region * regions}</DataBlock></DataFormat></SpeFormat>"
    )
    return header + frames + footer.encode()


def read(folder, name, content):
    (folder / name).write_bytes(content)
    return open_file(folder / name).array("")


SOUND = {
    "u2.mrc": mrc(6, "u2"),
    "f2.mrc": mrc(12, "f2"),
    "big_endian.mrc": mrc(1, "i2", ">"),
    "big_endian_bytes.mrc": mrc(0, "i1", ">"),
    "extended.mrcs": mrc(2, "f4", extended=384),
    "u2.spe": spe(3, "u2"),
    "u4.SPE": spe(8, "u4"),
    "f4.spe": spe(0, "f4"),
    "lightfield.spe": lightfield(),
}


@pytest.mark.parametrize("name", SOUND)
def test_every_frame_is_read(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, name, SOUND[name]).read(), FRAMES)
    assert "cut short" in refusal(read, tmp_path, name, SOUND[name][:-700])


def test_imod_says_whether_bytes_have_a_sign(tmp_path):
    for flags, shift in ((0, 150), (1, -100)):
        content = mrc(0, "i1", frames=FRAMES + shift, imod=(1146047817, flags))
        np.testing.assert_array_equal(read(tmp_path, "a.mrc", content).read(), FRAMES + shift)


def test_frames_beyond_the_declared_ones_are_named(tmp_path):
    array = read(tmp_path, "a.spe", spe(3, "u2", count=2))
    assert array.shape[0] == 2 and "header declares, of 3" in array.stated.remarks[0]


UNSUPPORTED = {
    "packed.mrc": mrc(101, "u1"),
    "regions.spe": spe(3, "u2", regions=2),
    "more_regions.spe": lightfield(regions=2),
    "a.dm3": struct.pack(">3i", 3, 1000, 1) + bytes(1000),
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, name):
    message = refusal(read, tmp_path, name, UNSUPPORTED[name])
    assert "unsupported" in message and "damaged" not in message
