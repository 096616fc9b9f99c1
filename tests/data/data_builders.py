"""Small measurements, computed with numpy alone, and ways to save them as other programs do."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.store.measurement_file import write_measurement

SAMPLES = Path(__file__).parents[2] / "sample_data"


def picture(name, shape):
    with Image.open(SAMPLES / f"{name}.png") as file:
        return np.asarray(file.convert("L").resize(shape[::-1])) / 255


def natural(shape):
    return picture("camera", shape) * np.exp(1j * np.pi * picture("cell", shape))


def measure(image, masks, frame_shape):
    return np.abs(np.fft.fft2(masks * image, s=frame_shape)) ** 2


def scene(kind="binary", count=4, shape=(20, 24), frame_shape=(40, 48), seed=0):
    """Frames and masks of a natural image."""
    masks = draw_masks(kind, (count, *shape), np.random.default_rng(seed))
    return measure(natural(shape), masks, frame_shape), masks


def counts(frames):
    return np.rint(frames * (60_000 / frames.max())).astype(np.uint16)


def centred(frames):
    return np.fft.fftshift(frames, axes=(-2, -1))


def save_own(path, frames, masks):
    write_measurement(path, "masked-fourier", {"intensities": frames, "masks": masks})


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def save_mat73(path, **arrays):
    """As MATLAB does: behind a text header, with reversed axes and a {real, imag} compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def save_pictures(folder, stack, suffix=".png", numbers=(1, 2, 10, 11, 100)):
    folder.mkdir(exist_ok=True)
    for number, frame in zip(numbers, stack, strict=False):
        Image.fromarray(frame).save(folder / f"frame_{number}{suffix}")
    return folder


def load(folder, intensities, masks=None, **keys):
    """Load through the `data:` mapping. Arrays are saved as NPY first."""
    keys |= {"intensities": intensities, "masks": masks}
    for key, value in keys.items():
        if isinstance(value, np.ndarray):
            keys[key] = folder / f"{key}.npy"
            np.save(keys[key], value)
    return load_measurement(DataSource(**keys))


def refusal(function, *arguments, **keys):
    with pytest.raises(InputError) as caught:
        function(*arguments, **keys)
    return str(caught.value)


def said(measurement):
    return "\n".join(measurement.notes)
