"""Each export is read back by code that shares nothing with its writer."""

import ast
import struct
import zlib

import numpy as np
import pyfive
import pytest
from PIL import Image, ImageSequence

from phaselift_cli.io.store.exports import FORMATS, export_files, export_picture
from phaselift_cli.io.store.picture import Picture


@pytest.fixture(params=[(5, 7), (3, 5, 7), (1, 4)], ids=str)
def image(request):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(2, *request.param))
    return (1e-6 * (parts[0] + 1j * parts[1])).astype(np.complex64)


def read_png(path):
    """16-bit grey levels and text entries, by the PNG specification."""
    data, chunks, at = path.read_bytes(), [], 8
    while at < len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        chunks.append((kind, data[at + 8 : at + 8 + length]))
        at += length + 12
    width, height, depth, colour = struct.unpack_from(">IIBB", chunks[0][1])
    assert (depth, colour) == (16, 0)
    stream = zlib.decompress(b"".join(body for kind, body in chunks if kind == b"IDAT"))
    lines = np.frombuffer(stream, np.uint8).reshape(height, -1).astype(int)
    rows = np.zeros((height + 1, 2 * width + 2), int)
    for y, x in np.ndindex(height, 2 * width):
        left, up, corner = rows[y + 1, x], rows[y, x + 2], rows[y, x]
        paeth = min((left, up, corner), key=lambda near: abs(left + up - corner - near))
        guess = (0, left, up, (left + up) // 2, paeth)[lines[y, 0]]
        rows[y + 1, x + 2] = (lines[y, x + 1] + guess) % 256
    text = dict(body.decode().split("\0") for kind, body in chunks if kind == b"tEXt")
    return 256 * rows[1:, 2::2] + rows[1:, 3::2], text


def mat_elements(data):
    """The (type, bytes) elements of a level 5 MAT-file, by its specification."""
    while data:
        kind, length = struct.unpack_from("<II", data)
        if kind >> 16:
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            data = data[8:]
        else:
            yield kind, data[8 : 8 + length]
            data = data[8 + length + -length % 8 :]


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_tiff_is_a_float32_stack_as_imagej_wants_it(image, precision, tmp_path):
    image = image.astype(precision)
    export_picture(Picture(image), tmp_path / "a", ["tiff"])
    for part, expected in (("amplitude", np.abs(image)), ("phase", np.angle(image))):
        with Image.open(tmp_path / f"a_{part}.tif") as tiff:
            assert tiff.mode == "F"
            description = dict(line.split("=") for line in tiff.tag_v2[270].split())
            pages = np.array([np.array(page) for page in ImageSequence.Iterator(tiff)])
        np.testing.assert_array_equal(pages.reshape(image.shape), expected.astype(np.float32))
        assert "ImageJ" in description
        assert int(description.get("slices", 1)) == len(pages)
        assert float(description["max"]) == pytest.approx(expected.max())


def test_png_names_its_scale_and_keeps_16_bits(image, tmp_path):
    export_picture(Picture(image), tmp_path / "a", ["png"])
    for part, expected in (("amplitude", np.abs(image)), ("phase", np.angle(image))):
        levels, text = read_png(tmp_path / f"a_{part}.png")
        black, white = float(text["black"]), float(text["white"])
        step = (white - black) / 65535
        assert np.abs(black + step * levels.reshape(image.shape) - expected).max() <= 0.51 * step


def test_npy_holds_the_complex_image(image, tmp_path):
    export_picture(Picture(image), tmp_path / "a.b", ["npy"])
    data = (tmp_path / "a.b.npy").read_bytes()
    end = 10 + struct.unpack_from("<H", data, 8)[0]
    header = ast.literal_eval(data[10:end].decode())
    assert header == {"descr": "<c8", "fortran_order": False, "shape": image.shape}
    assert data[end:] == image.tobytes()


def test_mat_is_complex_with_frames_last(image, tmp_path):
    export_picture(Picture(image), tmp_path / "a", ["mat"])
    [(_, matrix)] = mat_elements((tmp_path / "a.mat").read_bytes()[128:])
    flags, shape, name, real, imaginary = (body for _, body in mat_elements(matrix))
    assert name == b"image"
    assert flags[:2] == bytes([7, 8])  # single precision, complex
    values = np.frombuffer(real, "<f4") + 1j * np.frombuffer(imaginary, "<f4")
    found = values.reshape(np.frombuffer(shape, "<i4"), order="F")
    np.testing.assert_array_equal(found, image if image.ndim == 2 else image.transpose(1, 2, 0))


def test_cxi_has_the_image_where_the_standard_puts_it(image, tmp_path):
    export_picture(Picture(image), tmp_path / "a", ["cxi"])
    with pyfive.File(str(tmp_path / "a.cxi")) as file:
        assert file["cxi_version"][()] == 160
        assert file["entry_1/image_1/data_space"][()] == b"real"
        for name in ("entry_1/image_1/data", "entry_1/data_1/data"):
            np.testing.assert_array_equal(file[name][...].view(np.complex64), image)


def test_a_blank_image_gives_every_announced_file_and_no_other(tmp_path):
    blank = Picture(np.zeros((4, 4), np.complex64), np.zeros((4, 4)), 1e-6, 5e-7)
    written = export_picture(blank, tmp_path / "a", FORMATS)
    assert (
        set(written) == set(export_files(blank, tmp_path / "a", FORMATS)) == set(tmp_path.iterdir())
    )
    assert not read_png(tmp_path / "a_amplitude.png")[0].any()
