"""Write a complex image in the formats that other programs read."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from PIL import Image, PngImagePlugin
from scipy.constants import c, h

from phaselift_cli.io.store.atomic import atomic_path
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5
from phaselift_cli.io.store.picture import CHANNELS, Picture, channel_title
from phaselift_cli.io.store.tiffs import Planes, write_imagej, write_ome
from phaselift_cli.version import __version__

Writer = Callable[[Path, Picture], None]
PNG_WHITE = 2**16 - 1
INCH = 0.0254


def _write_tiff(channel: str, path: Path, picture: Picture) -> None:
    values, unit = picture.channel(channel), CHANNELS[channel][1]
    content = values.reshape(-1, *values.shape[-2:])
    planes = Planes(
        content, values.shape, "ZYX"[-values.ndim :], picture.pixel, spacing=picture.slice_spacing
    )
    # ImageJ reads the values' unit only with a calibration, so they get the straight line.
    named = {"cf": 0, "c0": 0, "c1": 1, "vunit": unit} if unit else {}
    low, high = picture.range_of(values)
    write_imagej(path, planes, min=low, max=high, **named)


def _write_ome(path: Path, picture: Picture) -> None:
    names, shape = picture.channels, picture.image.shape
    content = (plane for n in names for plane in picture.channel(n).reshape(-1, *shape[-2:]))
    planes = Planes(
        content,
        (len(names), *shape),
        "C" + "ZYX"[-len(shape) :],
        picture.pixel,
        spacing=picture.slice_spacing,
    )
    write_ome(path, planes, [*map(channel_title, names)])


def _write_png(channel: str, path: Path, picture: Picture) -> None:
    values = picture.channel(channel).astype(np.float64)
    black, white = (
        (-np.pi, np.pi) if channel == "phase" else (0.0, picture.range_of(values)[1] or 1.0)
    )
    levels = np.rint((values - black) / (white - black) * PNG_WHITE)
    grey = levels.clip(0, PNG_WHITE).astype(np.uint16).reshape(-1, values.shape[-1])
    texts, pixel = PngImagePlugin.PngInfo(), picture.pixel
    for key, value in ({"black": black, "white": white} | _lengths(picture)).items():
        texts.add_text(key, repr(value))
    # PNG counts whole pixels a metre.
    dpi = (INCH / pixel[1], INCH / pixel[0]) if pixel and min(pixel) > 2**-31 else None
    with atomic_path(path) as temporary:
        Image.fromarray(grey).save(temporary, format="PNG", pnginfo=texts, dpi=dpi)


def _lengths(picture: Picture) -> dict[str, float]:
    both = {"pixel_size": picture.pixel_size, "wavelength": picture.wavelength}
    both["slice_spacing"] = picture.slice_spacing
    if picture.pixel and picture.pixel_aspect != 1:
        both["pixel_height"], both["pixel_width"] = picture.pixel
    return {name: metres for name, metres in both.items() if metres}


def _write_npy(path: Path, picture: Picture) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.save(file, picture.image)


def _write_mat(path: Path, picture: Picture) -> None:
    image = picture.image
    content = {"image": np.moveaxis(image, 0, -1) if image.ndim == 3 else image}
    content |= {name: picture.channel(name) for name in picture.channels[2:]}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, content | _lengths(picture))


def _write_cxi(path: Path, picture: Picture) -> None:
    with atomic_hdf5(path) as file:
        file["cxi_version"] = 160
        file["entry_1/program_name"] = np.bytes_(f"tfpr {__version__}")
        group = file.create_group("entry_1/image_1")
        group["data"] = picture.image
        group["data_space"] = np.bytes_("real")
        group["data_type"] = np.bytes_("amplitude")  # CXI's word for phased, complex values
        group["is_fft_shifted"] = 0
        file["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/image_1/data")
        if picture.pixel:
            (rows, columns), (height, width) = picture.image.shape[-2:], picture.pixel
            depth = len(picture.image) * (picture.slice_spacing or 0.0)
            group["image_size"] = [columns * width, rows * height, depth]
            group["x_pixel_size"], group["y_pixel_size"] = width, height
        if picture.wavelength:
            group["source_1/energy"] = h * c / picture.wavelength
            group["source_1/wavelength"] = picture.wavelength


# For each format: the ending of every file's name, and what writes that file.
FORMATS: dict[str, Callable[[Picture], dict[str, Writer]]] = {
    "tiff": lambda picture: {f"_{n}.tif": partial(_write_tiff, n) for n in picture.channels},
    "ome-tiff": lambda _: {".ome.tif": _write_ome},
    "png": lambda picture: {f"_{n}.png": partial(_write_png, n) for n in picture.channels[:2]},
    "npy": lambda _: {".npy": _write_npy},
    "mat": lambda _: {".mat": _write_mat},
    "cxi": lambda _: {".cxi": _write_cxi},
}


def export_files(picture: Picture, prefix: Path, formats: Iterable[str]) -> dict[Path, Writer]:
    """The files that `export_picture` writes, each with its writer."""
    return {
        prefix.with_name(prefix.name + ending): writer
        for name in formats
        for ending, writer in FORMATS[name](picture).items()
    }


def export_picture(picture: Picture, prefix: Path, formats: Iterable[str]) -> list[Path]:
    """To files whose names start with `prefix`."""
    files = export_files(picture, prefix, formats)
    for path, write in files.items():
        write(path, picture)
    return list(files)
