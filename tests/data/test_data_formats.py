"""The same measurement, saved in each supported way, loads as the same arrays."""

import json

import fabio
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from data_builders import (
    centred,
    counts,
    load,
    refusal,
    said,
    save_hdf5,
    save_mat73,
    save_own,
    save_pictures,
    scene,
)

from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import load_measurement, open_measurement

DETECTOR = "entry_1/instrument_1/detector_1"


def last(stack):
    return np.moveaxis(stack, 0, -1)


def levels(masks):
    return (255 * masks).astype(np.uint8)


def own(at, g, m):
    save_own(at / "a.h5", g, m)
    return {"intensities": at / "a.h5"}


def plain_hdf5(at, g, m):
    return {"intensities": save_hdf5(at / "a.h5", intensities=g.astype(">f4"), masks=m)}


def any_dataset(at, g, m):
    save_hdf5(at / "a.hdf5", **{"scan 1/camera": g, "scan 1/slm": m.astype(bool)})
    return {"intensities": at / "a.hdf5:/scan 1/camera", "masks": at / "a.hdf5:scan 1/slm"}


def hdf5_for_each_frame(at, g, m):
    for number, (frame, mask) in enumerate(zip(g, m, strict=True), start=8):
        save_hdf5(at / f"shot{number}.h5", camera=frame, slm=mask)
    return {"intensities": at / "shot*.h5:/camera", "masks": at / "shot*.h5:/slm"}


def npy(at, g, m):
    np.save(at / "g.npy", np.asfortranarray(g))
    np.save(at / "m.npy", m[:, None])
    return {"intensities": at / "g.npy", "masks": at / "m.npy"}


def npz(at, g, m):
    np.savez_compressed(at / "a.npz", intensities=g, masks=m)
    return {"intensities": at / "a.npz"}


def npz_frames_last(at, g, m):
    np.savez(at / "a.npz", last(g), last(m))
    return {"intensities": at / "a.npz:arr_0", "masks": at / "a.npz:arr_1"}


def mat(at, g, m):
    scipy.io.savemat(at / "a.mat", {"Intensities": last(g), "Masks": last(m), "note": "text"})
    return {"intensities": at / "a.mat"}


def mat_frames_first(at, g, m):
    scipy.io.savemat(at / "g.mat", {"I": g, "gain": 2.0}, do_compression=True)
    scipy.io.savemat(at / "m.mat", {"D": m, "other": m})
    return {"intensities": at / "g.mat", "masks": at / "m.mat:D"}


def mat73(at, g, m):
    return {"intensities": save_mat73(at / "a.mat", intensities=last(g), masks=last(m))}


def cxi(at, g, m):
    np.save(at / "m.npy", m)
    save_hdf5(at / "a.cxi", **{f"{DETECTOR}/data": centred(g), "cxi_version": 160})
    return {"intensities": at / "a.cxi", "masks": at / "m.npy"}


def tiff_writer(name, arrange=lambda stack: stack, **options):
    def save(at, g, m):
        tifffile.imwrite(at / "g.tif", arrange(g), **options)
        tifffile.imwrite(at / "m.TIFF", arrange(levels(m)), **options)
        return {"intensities": at / "g.tif", "masks": at / "m.TIFF"}

    save.__name__ = name
    return save


def tiff_appended(at, g, m):
    for frame in g:
        tifffile.imwrite(at / "g.tif", frame, append=True)
    assert tifffile.imread(at / "g.tif").ndim == 2
    return {"intensities": at / "g.tif", "masks": save_pictures(at / "m", m.astype(bool))}


def folders(at, g, m):
    save_pictures(at / "g", g, ".tif")
    for stray in ("._frame_1.tif", "Thumbs.db", "notes.txt"):
        (at / "g" / stray).write_text("stray")
    return {"intensities": at / "g", "masks": save_pictures(at / "m", levels(m), ".bmp", range(4))}


def globs(at, g, m):
    save_pictures(at / "scan[1]", g)
    save_pictures(at / "m", np.repeat(levels(m)[..., None], 3, axis=-1), numbers=range(4))
    return {"intensities": at / "scan[1]/frame_*.png", "masks": at / "m/*.png"}


def listed(at, g, m):
    np.save(at / "z.npy", g[:2])
    np.save(at / "a.npy", g[2:])
    return {
        "intensities": (at / "z.npy", at / "a.npy"),
        "masks": save_pictures(at / "m", levels(m)),
    }


def with_masks(at, m, frames):
    np.save(at / "m.npy", m)
    return {"intensities": at / frames, "masks": at / "m.npy"}


def mat_struct_and_cell(at, g, m):
    cell = np.empty(len(m), object)
    cell[:] = list(m)
    scan = {"who": "me", "intensities": last(g), "masks": cell}
    scipy.io.savemat(at / "a.mat", {"scan": scan}, do_compression=len(g) == 3)
    return {"intensities": at / "a.mat"}


def pgm(at, g, m):
    for number, frame in enumerate(g):
        header = b"P5 %d %d 65535\n" % frame.shape[::-1]
        (at / f"{number}.pgm").write_bytes(header + frame.astype(">u2").tobytes())
    return with_masks(at, m, "*.pgm")


def edf(at, g, m):
    stack = fabio.edfimage.EdfImage(g[0])
    for frame in g[1:]:
        stack.append_frame(data=frame)
    stack.write(str(at / "g.edf"))
    return with_masks(at, m, "g.edf")


def cbf(at, g, m):
    for number, frame in enumerate(g):
        fabio.cbfimage.CbfImage(frame.astype("i4")).write(str(at / f"{number}.cbf"))
    return with_masks(at, m, "*.cbf")


def eiger(at, g, m):
    master = {"entry/instrument/detector/detectorSpecific/pixel_mask": np.zeros_like(g[0])}
    for number, part in enumerate((g[:2], g[2:]), start=1):
        name = save_hdf5(at / f"a_data_{number:06}.h5", **{"entry/data/data": part}).name
        master[f"entry/data/data_{number:06}"] = h5py.ExternalLink(name, "/entry/data/data")
    save_hdf5(at / "a_master.h5", **master)
    return with_masks(at, m, "a_master.h5")


WAYS = [
    *(mat_struct_and_cell, pgm, edf, cbf, eiger),
    tiff_writer("tiff_ome", photometric="minisblack", ome=True),
    *(own, plain_hdf5, any_dataset, hdf5_for_each_frame, npy, npz, npz_frames_last, cxi),
    *(mat, mat_frames_first, mat73, tiff_appended, folders, globs, listed),
    tiff_writer("tiff", photometric="minisblack"),
    tiff_writer("tiff_planar_rgb", photometric="rgb", planarconfig="separate"),
    tiff_writer("tiff_rgb", last, photometric="rgb"),
    tiff_writer("tiff_lzw", photometric="minisblack", compression="lzw", metadata=None),
    tiff_writer("tiff_imagej", imagej=True, metadata={"axes": "ZYX"}),
    tiff_writer("tiff_big", photometric="minisblack", bigtiff=True, byteorder=">", tile=(16, 16)),
]


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("save", WAYS)
def test_each_way_gives_the_same_arrays(tmp_path, save, count):
    frames, masks = scene(count=count)
    source = DataSource(**save(tmp_path, counts(frames), masks))
    found = load_measurement(source)
    np.testing.assert_array_equal(found.intensities, counts(frames))
    np.testing.assert_array_equal(found.masks, masks)
    assert found.valid is None
    assert open_measurement(source).shapes == {"intensities": frames.shape, "masks": masks.shape}
    assert all(path.is_file() for path in source_files(source)) and source_files(source)
    (tmp_path / "plain").mkdir()
    assert measurement_checksum(found) == measurement_checksum(
        load(tmp_path / "plain", counts(frames).astype(float), masks)
    )


def test_each_way_gives_the_same_image(tmp_path, tfpr):
    frames, masks = scene()
    images = []
    for save in (own, plain_hdf5, npz, mat73, cxi, tiff_appended, globs):
        (at := tmp_path / save.__name__).mkdir()
        data = {key: str(path) for key, path in save(at, counts(frames), masks).items()}
        (at / "c.yaml").write_text(json.dumps({"data": data, "solver": {"iterations": 8}}))
        tfpr("reconstruct", at / "c.yaml", "-o", at / "result.h5")
        with h5py.File(at / "result.h5") as file:
            images.append(file["image"][()])
    assert np.abs(images[0]).min() < np.abs(images[0]).max()
    for image in images[1:]:
        np.testing.assert_array_equal(image, images[0])


@pytest.mark.parametrize("save", [own, npy, npz, mat, mat_frames_first, mat73])
def test_complex_masks_keep_their_imaginary_parts(tmp_path, save):
    frames, masks = scene("octanary")
    found = load_measurement(DataSource(**save(tmp_path, frames, masks)))
    np.testing.assert_array_equal(found.masks, masks)


@pytest.mark.parametrize("save", [mat, mat_frames_first, mat73, npz_frames_last, plain_hdf5, npy])
def test_unpadded_squares_fit_along_either_axis_and_still_load(tmp_path, save):
    frames, masks = scene(shape=(16, 16), frame_shape=(16, 16))
    found = load_measurement(DataSource(**save(tmp_path, counts(frames), masks)))
    np.testing.assert_array_equal(found.intensities, counts(frames))


def test_more_frames_than_columns(tmp_path):
    frames, masks = scene("phase", count=12, shape=(9, 3), frame_shape=(9, 3))
    path = save_hdf5(tmp_path / "a.h5", intensities=frames, masks=masks)
    np.testing.assert_array_equal(load_measurement(path).intensities, frames)
    assert "data.frame_axis" in said(load(tmp_path, frames, masks))
    stated = load(tmp_path, frames, masks, frame_axis="first")
    np.testing.assert_array_equal(stated.intensities, frames)


def test_one_frame_may_be_saved_flat_or_in_colour(tmp_path):
    frames, masks = scene("phase", count=1)
    assert load(tmp_path, frames[0], masks[0]).intensities.shape == frames.shape
    tifffile.imwrite(tmp_path / "g.tif", np.stack([counts(frames)[0]] * 3, axis=-1))
    found = load(tmp_path, tmp_path / "g.tif", masks)
    np.testing.assert_array_equal(found.intensities, counts(frames))


def test_cxi_dark_and_mask_bits(tmp_path):
    frames, masks = scene()
    bits = np.zeros(frames.shape[1:], np.uint32)
    bits[0, :16] = 2 ** np.arange(16)
    arrays = {"data": counts(frames) + 9, "data_dark": np.full(bits.shape, 9), "mask": bits}
    path = save_hdf5(tmp_path / "a.cxi", **{f"{DETECTOR}/{k}": v for k, v in arrays.items()})
    found = load(tmp_path, path, masks)
    assert np.argwhere(~found.valid[2])[:, 1].tolist() == [0, 1, 2, 3, 4, 7, 9, 10]
    np.testing.assert_array_equal(found.intensities, counts(frames) * found.valid)
    named = load(tmp_path, path, masks, valid=tmp_path / f"a.cxi:/{DETECTOR}/mask")
    assert measurement_checksum(named) == measurement_checksum(found)
    assert "data.masks" in refusal(load_measurement, path)


@pytest.mark.parametrize("is_shifted", [0, 1])
def test_cxi_says_where_zero_frequency_is(tmp_path, is_shifted):
    frames = np.random.default_rng(0).random((4, 40, 48))  # nothing to detect
    arrays = {"data": frames if is_shifted else centred(frames), "is_fft_shifted": is_shifted}
    path = save_hdf5(tmp_path / "a.cxi", **{f"{DETECTOR}/{k}": v for k, v in arrays.items()})
    np.testing.assert_array_equal(load(tmp_path, path, scene()[1]).intensities, frames)


def test_whole_doubles_that_matlab_stores_as_bytes_have_no_gaps(tmp_path):
    frames = np.full((4, 4, 1), 255, np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"g": frames})
    stored = bytearray((tmp_path / "a.mat").read_bytes())
    stored[144] = 6  # the class: double
    (tmp_path / "a.mat").write_bytes(stored)
    assert load(tmp_path, tmp_path / "a.mat", np.ones((2, 2))).valid is None


def test_unclear_places_are_refused_with_the_choices(tmp_path):
    frames, masks = scene()
    path = save_hdf5(tmp_path / "a.h5", **{"one/x": frames, "two": frames})
    assert "/one/x, /two" in refusal(load, tmp_path, path, masks)
    assert "/one/x, /two" in refusal(load, tmp_path, tmp_path / "a.h5:/three", masks)
    assert "group" in refusal(load, tmp_path, tmp_path / "a.h5:/one", masks)
    assert "no file matches" in refusal(load, tmp_path, tmp_path / "*.tif", masks)
    assert "b.h5: no such file" in refusal(load, tmp_path, tmp_path / "b.h5:/x", masks)
    assert "several kinds" in refusal(load, tmp_path, tmp_path, masks)


def test_frames_of_a_folder_must_be_alike(tmp_path):
    frames, masks = scene()
    folder = save_pictures(tmp_path / "g", [*counts(frames)[:3], counts(frames)[3, 1:]])
    message = refusal(load, tmp_path, folder, masks)
    assert "frame_11.png: has shape (39, 48)" in message and "(40, 48)" in message
    save_pictures(folder, [*counts(frames)[:3], counts(frames)[3].astype(np.uint8)])
    assert "bit depth" in refusal(load, tmp_path, folder, masks)


def test_a_bad_type_code_in_a_mat_file_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"g": np.ones((4, 4))})
    content = bytearray(path.read_bytes())
    assert content[176] == 9  # double
    content[176] = 200
    path.write_bytes(content)
    assert "a.mat:g: damaged" in refusal(load, tmp_path, path, np.ones((2, 2)))
