"""`data.crop` and `data.bin` give what a script would, without holding the whole detector."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from data_builders import centred, load, refusal, said, save_hdf5, scene

import phaselift_cli
from phaselift_cli.instruments.ptychography.sampling import image_pixel
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io import limits
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames import blocks
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.readers import hdf5

FAR = {"wavelength": 1e-10, "distance": 2.0, "detector_pixel": 75e-6}
FOCUS = {"wavelength": "500 nm", "pixel": "0.2 um", "defocus_step": "1 um"}
POSITIONS = 4.0 * np.indices((2, 3)).reshape(2, -1).T


def patterns(shape=(64, 80), beam=(22, 47), count=6):
    squares = np.sum((np.indices(shape).T - beam) ** 2, axis=-1).T
    light = 3 + 900 * np.exp(-squares / 20)
    return np.random.default_rng(0).poisson(light, (count, *shape)).astype("u2")


FRAMES = patterns()


def summed(frames, step=2):
    return sum(frames[:, r::step, c::step].astype(float) for r, c in np.ndindex(step, step))


def read(folder, frames=FRAMES, optics=FAR, **keys):
    keys["intensities"] = frames
    if "defocus_step" not in optics:
        keys.setdefault("positions", POSITIONS)
    for key, value in keys.items():
        if isinstance(value, np.ndarray):
            np.save(path := folder / f"{key}.npy", value)
            keys[key] = path
    return load_measurement(DataSource(**keys), optics=Setup(**optics))


def as_files(folder, frames):
    for at, frame in enumerate(frames):
        tifffile.imwrite(folder / f"f{at}.tif", frame)
    return folder / "f*.tif"


def as_modules(folder, frames):
    """A virtual dataset, with a gap in the first row."""
    save_hdf5(folder / "part.h5", data=frames[:, 1:])
    layout = h5py.VirtualLayout(frames.shape, frames.dtype)
    layout[:, 1:] = h5py.VirtualSource(folder / "part.h5", "data", frames[:, 1:].shape)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    return folder / "a.h5"


def written(name, write):
    def save(folder, frames):
        write(folder / name, frames)
        return folder / name

    return save


STREAMED = {
    "hdf5": lambda folder, frames: save_hdf5(folder / "a.h5", data=frames),
    "raster": lambda folder, f: save_hdf5(folder / "a.h5", data=f.reshape(2, -1, *f.shape[1:])),
    "modules": as_modules,
    "npy": written("a.npy", np.save),
    "npz": written("a.npz", np.savez),
    "tiff": written("a.tif", tifffile.imwrite),
    "imagej": written("a.tif", lambda p, f: tifffile.imwrite(p, f, imagej=True, truncate=True)),
    "files": as_files,
}
WHOLE = {
    "mat": written("a.mat", lambda p, f: scipy.io.savemat(p, {"f": np.moveaxis(f, 0, -1)})),
    "fortran": written("a.npy", lambda p, f: np.save(p, np.asfortranarray(f))),
}


@pytest.mark.parametrize("name", STREAMED | WHOLE)
def test_every_container_is_cropped_round_the_light_and_binned(tmp_path, name):
    found = read(tmp_path, (STREAMED | WHOLE)[name](tmp_path, FRAMES), crop=32, bin=2)
    assert np.array_equal(found.intensities, summed(FRAMES[:, 6:38, 31:63]))
    assert found.beam == (7.75, 7.75) and "[22, 47]" in said(found)


@pytest.mark.parametrize("name", STREAMED)
def test_the_whole_detector_is_never_held(tmp_path, name, monkeypatch):
    frames = np.tile(patterns((192, 192), (96, 96), 2), (48, 1, 1))
    path, places = STREAMED[name](tmp_path, frames), np.indices((8, 12)).reshape(2, -1).T * 4.0
    monkeypatch.setattr(hdf5, "BLOCK_BYTES", 2**17)
    monkeypatch.setattr(blocks, "BLOCK", 2**13)
    monkeypatch.setattr(limits, "MAX_ELEMENTS", frames.size // 2)
    assert "too large" in refusal(read, tmp_path, path, positions=places)
    keys = {"positions": places, "crop": 48, "bin": 2, "zero_frequency": "center"}
    read(tmp_path, crop=32)  # for the imports
    tracemalloc.start()
    found = read(tmp_path, path, **keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found.intensities, summed(frames[:, 72:120, 72:120]))
    assert peak < frames.nbytes / 3


def test_the_gaps_of_a_virtual_dataset_stay_gaps(tmp_path):
    found = read(tmp_path, as_modules(tmp_path, FRAMES), crop=32, zero_frequency=(16, 40))
    assert not found.valid[:, 0].any() and found.valid[:, 1:].all()


@pytest.mark.parametrize("keys", [FAR, {"pixel": "50 nm"}])
def test_a_crop_widens_the_pixel_of_a_scan_and_a_bin_does_not(tmp_path, keys):
    whole = read(tmp_path, optics=keys)
    pixel = np.array(image_pixel(whole.setup, (64, 80)))
    for positions in ({}, {"positions": POSITIONS * pixel, "position_unit": "m"}):
        found = read(tmp_path, optics=keys, crop=32, bin=2, **positions)
        assert np.allclose(image_pixel(found.setup, (16, 16)), pixel * [2, 2.5], atol=0)
        assert np.allclose(found.arrays["positions"], POSITIONS / [2, 2.5])


def test_pixels_are_corrected_before_they_are_summed(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 2 * 32 * 32)  # three blocks
    rng = np.random.default_rng(1)
    darks, flat = rng.uniform(9, 11, (2, 64, 80)), rng.uniform(0.5, 1.5, (64, 80))
    exposure, valid = np.arange(1.0, 7), np.ones(FRAMES.shape, bool)
    stored = FRAMES * flat * exposure[:, None, None] + darks.mean(axis=0)
    stored[:, 20, 40], valid[4, 10, 33] = np.nan, False
    maps = {"dark": darks, "flat": flat + darks.mean(axis=0), "valid": valid}
    keys = {"crop": 32, "bin": 2, "zero_frequency": (22, 47), "exposure": tuple(exposure)}
    found = read(tmp_path, stored, **maps, **keys)
    assert np.argwhere(~found.valid).tolist() == sorted([[4, 2, 1], *([n, 7, 4] for n in range(6))])
    wanted = summed(FRAMES[:, 6:38, 31:63]) * flat[6:38, 31:63].mean() * 3.5
    assert np.allclose(found.intensities, wanted * found.valid)
    assert "left out 6 invalid pixels that are NaN" in said(found)


def test_a_crop_beyond_the_edge_has_invalid_pixels_there(tmp_path):
    found = read(tmp_path, crop=(48, 32))
    assert np.array_equal(found.intensities[:, 2:], FRAMES[:, :46, 31:63])
    assert not found.valid[:, :2].any() and found.beam == (24, 16)


@pytest.mark.parametrize("stated", ["auto", "corner"])
def test_a_crop_round_the_corner(tmp_path, stated):
    found = read(tmp_path, np.roll(FRAMES, (-22, -47), (1, 2)), crop=32, zero_frequency=stated)
    assert np.array_equal(found.intensities, FRAMES[:, 6:38, 31:63]) and found.beam == (16, 16)


def test_a_crop_comes_before_the_transpose(tmp_path):
    found = read(tmp_path, crop=(16, 32), transpose=True, flip="vertical")
    assert np.array_equal(found.intensities, FRAMES[:, 14:30, 31:63].swapaxes(1, 2)[:, ::-1])
    assert found.beam == (15, 8)
    assert np.allclose(found.arrays["positions"], POSITIONS / [2.5, 4])


def test_a_probe_for_the_stored_frames_is_resampled(tmp_path):
    def probe(rows, columns):
        down, across = np.ogrid[-rows // 2 : rows // 2, -columns // 2 : columns // 2]
        return np.exp(-((down * 64 / rows) ** 2 + (across * 80 / columns) ** 2) / 40 + 0j)

    found = read(tmp_path, probe=probe(64, 80), crop=32, bin=2).arrays["probe"][0]
    assert np.allclose(found / found[8, 8], probe(32, 32)[8:24, 8:24], atol=1e-6)


def test_pictures_are_cut_from_the_middle_and_their_pixel_grows(tmp_path):
    found = read(tmp_path, optics=FOCUS, crop=(20, 40), bin=2)
    assert np.array_equal(found.intensities, summed(FRAMES[:, 22:42, 20:60]))
    assert found.setup.pixel == pytest.approx(0.4e-6)
    tile = read(tmp_path, optics=FOCUS, crop=20, crop_center=(3, 30))
    assert np.array_equal(tile.intensities, FRAMES[:, :20, 20:40])
    assert np.array_equal(
        read(tmp_path, optics=FOCUS, bin=3).intensities, summed(FRAMES[:, 1:, 0:78], 3)
    )


def test_a_cropped_coded_pattern_keeps_its_place_in_the_whole(tmp_path):
    frames, masks = scene("phase")
    assert "data.zero_frequency" in refusal(load, tmp_path, centred(frames), masks, crop=32)
    found = load(tmp_path, centred(frames), masks, crop=32, zero_frequency="center")
    assert np.count_nonzero(found.valid) == 4 * 32 * 32
    assert np.array_equal(found.intensities, frames * found.valid)


def test_a_crop_that_does_not_fit(tmp_path):
    assert "within frames of shape (64, 80)" in refusal(read, tmp_path, crop=100)
    assert "crop_center lies outside" in refusal(read, tmp_path, crop=32, crop_center=(99, 0))
    assert "multiple of bin" in refusal(phaselift_cli.reconstruct, FRAMES, crop=33, bin=2)
