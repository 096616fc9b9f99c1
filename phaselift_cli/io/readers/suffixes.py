"""The endings by which files are told apart. This module loads no numerical code."""

import re
from pathlib import Path

CONFIG_SUFFIXES = (".yaml", ".yml", ".json", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
CONTAINER_SUFFIXES = (*HDF5_SUFFIXES, ".cxi", ".nxs", ".ptyd", ".emd", ".mat", ".npz")
PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".webp")
DETECTOR_SUFFIXES = (
    ".edf",
    ".cbf",
    ".img",
    ".mccd",
    ".sfrm",
    ".mrc",
    ".mrcs",
    ".spe",
    ".dm3",
    ".mib",
)
IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".ppm", *DETECTOR_SUFFIXES, ".npy", *CONTAINER_SUFFIXES)


def parameter_file(frames: Path) -> Path | None:
    """NAME_para.hdf5, which completes NAME_dp.hdf5."""
    name = re.sub(r"dp(?=\.\w+$)", "para", frames.name)
    return frames.with_name(name) if name != frames.name else None


def without_parameter_files(paths: list[Path]) -> list[Path]:
    """Such a pair is one measurement."""
    completing = set(map(parameter_file, paths))
    return [path for path in paths if path not in completing]
