"""What other programs put around their arrays: structs, cells, links, headers and calibrations."""

import gzip
import struct
import subprocess
import sys

import fabio
import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from data_builders import counts, load, refusal, said, save_hdf5, save_mat73, scene
from PIL import Image

from phaselift_cli.io.images import read_image
from phaselift_cli.io.readers.kinds import open_file

FRAMES, MASKS = scene()
COUNTS = counts(FRAMES) // 16
LAST = np.moveaxis(COUNTS, 0, -1)


def element(code, content):
    return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)


@pytest.mark.parametrize("compressed", [False, True])
def test_arrays_in_structs_and_cells_have_matlab_s_names(tmp_path, compressed):
    cell, shots = np.empty(4, object), np.zeros(4, [("frame", object), ("note", object)])
    for at, frame in enumerate(COUNTS):
        cell[at], shots[at] = frame, (frame, "text")
    arrays = {"scan": {"who": "me", "raw": {"frames": LAST, "z": 1j * LAST}}, "c": cell, "s": shots}
    scipy.io.savemat(path := tmp_path / "a.mat", arrays, do_compression=compressed)
    flags, names = element(6, struct.pack("<II", 17, 0)), (b"note", b"MCOS", b"string")
    with path.open("ab") as file:  # a string, as MATLAB saves it: an object without a shape
        file.write(element(14, flags + b"".join(element(1, name) for name in names)))
    file = open_file(path)
    assert sorted(file.names()) == ["c", "s.frame", "scan.raw.frames", "scan.raw.z"]
    for name in ("c", "s.frame", "scan.raw.frames", "scan/raw/frames"):
        np.testing.assert_array_equal(file.array(name).read(), LAST)
    np.testing.assert_array_equal(file.array("scan.raw.z").read(), 1j * LAST)
    for name in ("c{2}", "s(2).frame"):
        np.testing.assert_array_equal(file.array(name).read(), COUNTS[1])
    assert "has no array" in refusal(file.array, "note")


def test_structs_and_cells_of_version_7_3(tmp_path):
    save_mat73(path := tmp_path / "a.mat", **{"scan/frames": LAST})
    with h5py.File(path, "r+") as file:
        parts = [file.create_dataset(f"#refs#/{at}", data=g.T).ref for at, g in enumerate(COUNTS)]
        file["c"] = file["s/frame"] = np.array(parts, h5py.ref_dtype)[:, None]
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["text"] = np.ones((3, 3), np.uint16)
        file["text"].attrs["MATLAB_class"] = np.bytes_("char")
    file = open_file(path)
    assert sorted(file.names()) == ["c", "s.frame", "scan.frames"]
    for name in file.names():
        np.testing.assert_array_equal(file.array(name).read(), LAST)


def test_entries_that_are_no_arrays_are_passed_over(tmp_path, tfpr):
    np.savez(path := tmp_path / "a.npz", frames=COUNTS, note="text", settings={"gain": 2})
    np.testing.assert_array_equal(load(tmp_path, path, MASKS).intensities, COUNTS)
    assert "frames" in tfpr("inspect", path).stdout


def test_arrays_saved_one_after_another(tmp_path):
    for arrays in (COUNTS, (COUNTS, MASKS)):
        with open(path := tmp_path / "a.npy", "wb") as stream:
            for array in arrays:
                np.save(stream, array)
        np.testing.assert_array_equal(load(tmp_path, path, MASKS).intensities, COUNTS)
    np.testing.assert_array_equal(open_file(path).array("arr_1").read(), MASKS)


def test_unmapped_parts_of_a_virtual_dataset_are_gaps(tmp_path):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    for name, rows in (("top", np.s_[:, :18]), ("low", np.s_[:, 21:])):
        save_hdf5(tmp_path / f"{name}.h5", module=COUNTS[rows])
        layout[rows] = h5py.VirtualSource(f"{name}.h5", "module", COUNTS[rows].shape)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("intensities", layout)
    found = load(tmp_path, path, MASKS)
    assert np.flatnonzero(~found.valid.all(axis=(0, 2))).tolist() == [18, 19, 20]
    np.testing.assert_array_equal(found.intensities, COUNTS * found.valid)


@pytest.mark.parametrize("mode", ["", "f.swmr_mode = True"])
def test_a_link_to_a_file_that_is_being_written(tmp_path, mode):
    with h5py.File(target := tmp_path / "b.h5", "w", libver="latest") as file:
        file.create_dataset("g", data=COUNTS, maxshape=(None, 40, 48))
    path = save_hdf5(tmp_path / "a.h5", frames=h5py.ExternalLink("b.h5", "/g"))
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource("b.h5", "g", COUNTS.shape)
    with h5py.File(virtual := tmp_path / "v.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
    hold = (
        f"import h5py\nf = h5py.File({str(target)!r}, 'r+', libver='latest')\n{mode}\ninput('\\n')"
    )
    with subprocess.Popen([sys.executable, "-c", hold], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        for name in (path, target, virtual):
            if mode:
                np.testing.assert_array_equal(load(tmp_path, name, MASKS).intensities, COUNTS)
            else:  # HDF5 cannot read this one safely
                assert "b.h5: another program" in refusal(load, tmp_path, name, MASKS)
        writer.communicate(b"\n")


def test_a_stated_scale_and_fill_value(tmp_path):
    stored = COUNTS.astype("i2")
    stored[0, 0, 0] = -999
    with h5py.File(path := save_hdf5(tmp_path / "a.h5", g=stored), "r+") as file:
        file["g"].attrs.update(scale_factor=0.5, add_offset=3, _FillValue=-999)
    found = load(tmp_path, path, MASKS)
    np.testing.assert_array_equal(found.intensities, (COUNTS / 2 + 3) * (stored >= 0))


@pytest.mark.parametrize("white", [4095, 5000, 65535])
@pytest.mark.parametrize("kind", ["P2", "P5", "P6"])
def test_netpbm_counts_are_not_stretched(tmp_path, white, kind):
    header = f"{kind}\n# camera 2\n48 40 {white}\n".encode()
    for at, frame in enumerate(COUNTS):
        binary = np.repeat(frame, 3 if kind == "P6" else 1).astype(">u2").tobytes()
        text = " ".join(map(str, frame.flat)).encode()
        (tmp_path / f"{at}.pgm").write_bytes(header + (text if kind == "P2" else binary))
    np.testing.assert_array_equal(load(tmp_path, tmp_path / "*.pgm", MASKS).intensities, COUNTS)
    np.testing.assert_array_equal(read_image(tmp_path / "0.pgm"), COUNTS[0] / white)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif", "gif"])
@pytest.mark.parametrize("way", ["palette", "red", "blue"])
def test_modulator_levels_in_a_palette_or_in_one_channel(tmp_path, suffix, way):
    levels = np.random.default_rng(0).integers(0, 200, MASKS.shape, np.uint8)
    for at, mask in enumerate(levels):
        picture = Image.frombytes("P", mask.shape[::-1], mask.tobytes())
        colour = {"palette": (1, 1, 1), "red": (1, 0, 0), "blue": (0, 0, 1)}[way]
        picture.putpalette(np.outer(range(256), colour).ravel().tolist())
        (picture if way == "palette" else picture.convert("RGB")).save(tmp_path / f"{at}.{suffix}")
    found = load(tmp_path, FRAMES, tmp_path / f"*.{suffix}", mask_2pi=200)
    np.testing.assert_allclose(found.masks, np.exp(2j * np.pi * levels / 200), atol=1e-12)
    assert way == "palette" or f"the {way} channel" in said(found)


def test_imagej_s_calibration(tmp_path):
    signed, path = COUNTS.astype(int) - 5, tmp_path / "a.tif"
    for stored, line in ((signed + 2**15, (-(2**15), 1)), (COUNTS * 2, (-5, 0.5))):
        metadata = {"axes": "ZYX", "cf": 0, "c0": line[0], "c1": line[1]}
        tifffile.imwrite(path, stored.astype("u2"), imagej=True, metadata=metadata)
        np.testing.assert_array_equal(load(tmp_path, path, MASKS, gaps="none").intensities, signed)


def test_pages_of_mixed_compression_keep_their_order(tmp_path):
    stack = np.tile(COUNTS, (3, 1, 1))
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for at, frame in enumerate(stack):
            file.write(frame, metadata=None, compression="lzw" if at in (2, 5) else None)
    np.testing.assert_array_equal(open_file(path).array("").read(), stack)


def test_white_is_white_at_every_depth_and_in_every_colour_model(tmp_path):
    path, full = tmp_path / "a.tif", np.full((4, 8, 4), 51, np.uint8)
    for values, options in [
        (full[..., 0] // 17, {"bitspersample": 4}),
        (full[..., 0].astype("u2") * 0 + 819, {"bitspersample": 12}),
        (255 - full[..., 0], {"photometric": "miniswhite"}),
        (full, {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (full, {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        (full[..., :3] * np.uint8([1, 0, 0]), {"photometric": "cielab"}),
    ]:
        tifffile.imwrite(path, values, **options)
        np.testing.assert_allclose(read_image(path), 0.2)
    Image.fromarray(full[..., 0] > 0).save(path, compression="group4")
    assert read_image(path).all()
    Image.fromarray(full[..., 0]).save(tmp_path / "a.png", transparency=51)
    assert not read_image(tmp_path / "a.png").any()


@pytest.mark.parametrize("suffix", ["edf", "edf.gz", "cbf", "img"])
def test_detector_formats(tmp_path, suffix):
    kind = {"edf": "edf", "cbf": "cbf", "img": "dtrek"}[suffix[:3]]
    raw = COUNTS.astype("i4")
    raw[:, 5] = -7 if kind == "edf" else -1
    header = {"Dummy": "-7"} if kind == "edf" else {}
    for at, frame in enumerate(raw):
        type(fabio.factory(f"{kind}image"))(frame, header).write(str(tmp_path / f"g{at}.{suffix}"))
    found = load(tmp_path, tmp_path / f"g*.{suffix}", MASKS)
    np.testing.assert_array_equal(found.valid, raw >= 0)
    np.testing.assert_array_equal(found.intensities, COUNTS * found.valid)
    (path := tmp_path / f"g0.{suffix}").write_bytes(path.read_bytes()[:-700])
    assert "cut short" in refusal(load, tmp_path, tmp_path / f"g*.{suffix}", MASKS)


def test_a_header_s_cutoff_and_a_missing_extra(tmp_path, monkeypatch):
    header = "# Detector: PILATUS\r\n# Count_cutoff 500 counts\r\n"
    tifffile.imwrite(path := tmp_path / "a.tif", COUNTS[0], description=header, metadata=None)
    np.testing.assert_array_equal(load(tmp_path, path, MASKS[0]).valid[0], COUNTS[0] < 500)
    fabio.edfimage.EdfImage(COUNTS[0]).write(str(path := tmp_path / "a.edf"))
    monkeypatch.setitem(sys.modules, "fabio", None)
    assert "pip install fabio" in refusal(read_image, path)


@pytest.mark.parametrize(
    "name, content",
    [
        ("FITS", b"SIMPLE  =                    T".ljust(2880)),
        ("DICOM", bytes(128) + b"DICM"),
        ("JPEG 2000", imagecodecs.jpeg2k_encode(COUNTS[0])),
        ("gzip", gzip.compress(b"text")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content):
    (path := tmp_path / "a.dat").write_bytes(content)
    assert f"the {name} format is unsupported" in refusal(read_image, path)
