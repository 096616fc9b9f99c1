"""Write a complex image in the formats that other programs read."""

from collections.abc import Callable, Iterable
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import tifffile
from PIL import Image, PngImagePlugin

from phaselift_cli import __version__
from phaselift_cli.io.store.atomic import atomic_path
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5

Writer = Callable[[Path, np.ndarray], None]
PNG_WHITE = 2**16 - 1


def _write_tiff(path: Path, values: np.ndarray) -> None:
    # ImageJ takes neither complex numbers nor float64, and would guess that a stack is channels.
    axes = "ZYX"[-values.ndim :]
    metadata = {"axes": axes, "min": float(values.min()), "max": float(values.max())}
    with atomic_path(path) as temporary:
        tifffile.imwrite(
            temporary,
            values.astype(np.float32),
            imagej=True,
            photometric="minisblack",
            metadata=metadata,
        )


def _write_png(path: Path, values: np.ndarray, black: float, white: float) -> None:
    levels = np.rint((values.astype(np.float64) - black) / (white - black) * PNG_WHITE)
    picture = levels.clip(0, PNG_WHITE).astype(np.uint16).reshape(-1, values.shape[-1])
    scale = PngImagePlugin.PngInfo()
    scale.add_text("black", repr(black))
    scale.add_text("white", repr(white))
    with atomic_path(path) as temporary:
        Image.fromarray(picture).save(temporary, format="PNG", pnginfo=scale)


def _write_amplitude_png(path: Path, image: np.ndarray) -> None:
    amplitude = np.abs(image)
    _write_png(path, amplitude, 0.0, float(amplitude.max()) or 1.0)


def _write_npy(path: Path, image: np.ndarray) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.save(file, image)


def _write_mat(path: Path, image: np.ndarray) -> None:
    frames_last = np.moveaxis(image, 0, -1) if image.ndim == 3 else image
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, {"image": frames_last})


def _write_cxi(path: Path, image: np.ndarray) -> None:
    with atomic_hdf5(path) as file:
        file["cxi_version"] = 160
        file["entry_1/program_name"] = np.bytes_(f"tfpr {__version__}")
        group = file.create_group("entry_1/image_1")
        group["data"] = image
        group["data_space"] = np.bytes_("real")
        group["data_type"] = np.bytes_("amplitude")  # CXI's word for phased, complex values
        group["is_fft_shifted"] = 0
        file["entry_1/data_1/data"] = h5py.SoftLink("/entry_1/image_1/data")


# For each format: the ending of every file's name, and what writes that file.
FORMATS: dict[str, dict[str, Writer]] = {
    "tiff": {
        "_amplitude.tif": lambda path, image: _write_tiff(path, np.abs(image)),
        "_phase.tif": lambda path, image: _write_tiff(path, np.angle(image)),
    },
    "png": {
        "_amplitude.png": _write_amplitude_png,
        "_phase.png": lambda path, image: _write_png(path, np.angle(image), -np.pi, np.pi),
    },
    "npy": {".npy": _write_npy},
    "mat": {".mat": _write_mat},
    "cxi": {".cxi": _write_cxi},
}


def export_files(prefix: Path, formats: Iterable[str]) -> dict[Path, Writer]:
    """The files that `export_image` writes, each with its writer."""
    return {
        prefix.with_name(prefix.name + ending): writer
        for name in formats
        for ending, writer in FORMATS[name].items()
    }


def export_image(image: np.ndarray, prefix: Path, formats: Iterable[str]) -> list[Path]:
    """Write an image, or a stack of them, to files whose names start with `prefix`."""
    files = export_files(prefix, formats)
    for path, write in files.items():
        write(path, image)
    return list(files)
