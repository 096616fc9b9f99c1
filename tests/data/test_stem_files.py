"""The files of electron detectors, laid out as their writers lay them out."""

import h5py
import numpy as np
import pytest
from data_builders import refusal, said

from phaselift_cli.engines.frames import LeftOut
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames import blocks, camera
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.readers.kinds import open_file

THREE = {"voltage": "300 kV", "semiangle": "20 mrad", "scan_step": "0.5 Å"}
EMPAD = """<root name="a"><raw_file filename="scan_x3_y2.raw"/>{old}
<scan_parameters mode="search"><scan_resolution_x>64</scan_resolution_x></scan_parameters>
<scan_parameters mode="acquire"><scan_size>0.5</scan_size><scan_resolution_y>{y}</scan_resolution_y>
<scan_resolution_x>3</scan_resolution_x></scan_parameters><iom_measurements>
<full_scan_field_of_view><scale_factor>0.75</scale_factor><x>2.25e-10</x></full_scan_field_of_view>
<high_voltage>300000.0</high_voltage></iom_measurements></root>"""


def cube(side, level=30):
    """Two lines of three frames."""
    disc = np.hypot(*np.indices((side, side)) - side // 2) < side / 5
    return np.random.default_rng(0).poisson(0.2 + level * disc, (2, 3, side, side))


def load(path, optics=THREE, **keys):
    return load_measurement(DataSource(intensities=path, **keys), None, Setup(**optics))


def assert_is_raster(found, frames):
    np.testing.assert_array_equal(found.intensities, frames.reshape(-1, *frames.shape[2:]))
    assert found.setup.voltage == 3e5
    pixel = instrument_named("ptychography").problem(found, Build()).pixel_size
    places = 0.5e-10 * np.indices((2, 3)).reshape(2, -1).T
    np.testing.assert_allclose(found.arrays["positions"] * pixel, places, 1e-6)


def test_a_raster_comes_from_four_axes_or_from_its_shape(tmp_path):
    frames = cube(32)
    np.save(tmp_path / "four.npy", frames)
    np.save(series := tmp_path / "three.npy", frames.reshape(6, 32, 32))
    assert_is_raster(found := load(tmp_path / "four.npy"), frames)
    assert found.setup.detector_angle == pytest.approx(20e-3 / 6.4, rel=0.02)
    assert_is_raster(load(series, scan_shape=(2, 3)), frames)
    assert "set data.scan_shape" in refusal(load, series)
    assert "a scan of (3, 3) has 9" in refusal(load, series, scan_shape=3)


def test_binning_widens_the_angle_and_oblong_frames_are_cut(tmp_path):
    np.save(path := tmp_path / "a.npy", np.pad(cube(32), [(0, 0)] * 3 + [(10, 2)]))
    found = load(path, THREE | {"detector_angle": "3 mrad"}, bin=2)
    assert found.intensities.shape == (6, 16, 16) and found.setup.detector_angle == 6e-3
    assert found.intensities[:, 4:12, 4:12].sum() > 0.9 * cube(32).sum()


@pytest.mark.parametrize("name", ["a.xml", "scan_x3_y2.raw"])
@pytest.mark.parametrize("fields", [("", 2), ("<pix_x>3</pix_x><pix_y>2</pix_y>", 128)])
def test_an_empad_gives_frames_voltage_and_step(tmp_path, name, fields):
    frames = cube(128)
    stored = np.pad(580.0 * frames, [(0, 0), (0, 0), (0, 2), (0, 0)], constant_values=1e9)
    stored.astype("<f4").tofile(tmp_path / "scan_x3_y2.raw")
    (tmp_path / "a.xml").write_text(EMPAD.format(old=fields[0], y=fields[1]))
    found = load(tmp_path / name, {"semiangle": "20 mrad"}, gain=580)
    assert_is_raster(found, frames)
    assert "is the file's, 0.5 Å" in said(found)


def test_an_empad_without_all_its_frames_is_refused(tmp_path):
    (path := tmp_path / "a.xml").write_text(EMPAD.format(old="", y=2))
    assert "scan_x3_y2.raw, which is not beside it" in refusal(load, path)
    np.zeros((5, 130, 128), "f4").tofile(tmp_path / "scan_x3_y2.raw")
    assert "declares 6 frames, and holds 5" in refusal(load, path)


def write_mib(path, frames, kind, depth, columns=None):
    with path.open("wb") as stream:
        for at, frame in enumerate(frames):
            shape = f"{columns or frame.shape[1]:04},{len(frame):04}"
            text = f"MQ1,{at + 1:06},00384,01,{shape},{kind},   1x1,01,MQ1A,today,9ns,{depth},"
            stream.write(text.encode().ljust(384, b"\0") + frame.tobytes())


@pytest.mark.parametrize(("kind", "stored", "depth"), [("U08", "u1", 6), ("U16", ">u2", 12)])
def test_a_merlin_gives_frames_and_their_lines(tmp_path, kind, stored, depth):
    frames = cube(32)
    write_mib(path := tmp_path / "a.mib", frames.reshape(6, 32, 32).astype(stored), kind, depth)
    path.with_suffix(".hdr").write_text("HDR,\t\r\nScanX:\t3\r\nScanY:\t2\r\nEnd\t")
    assert_is_raster(load(path), frames)
    assert open_file(path).array("").stated.saturation == 2**depth - 1
    path.write_bytes(path.read_bytes()[:-9])
    assert "ends within frame 6" in refusal(load, path)


def test_a_merlins_raw_bits_are_put_in_order(tmp_path):
    frame = np.random.default_rng(0).integers(0, 2, (512, 512), np.uint8)
    chips = frame[:255:-1, :255:-1], frame[:255:-1, 255::-1], frame[:256, 256:], frame[:256, :256]
    words = np.packbits(np.hstack(chips), axis=1, bitorder="little").view("<u8").astype(">u8")
    write_mib(path := tmp_path / "a.mib", [words], "R64", 1, 1024)
    np.testing.assert_array_equal(open_file(path).array("").read()[0], frame)


def test_an_emd_gives_its_step_and_its_pixel(tmp_path):
    frames = cube(32)
    with h5py.File(path := tmp_path / "a.emd", "w") as file:
        file.attrs["version_major"] = 1
        file["root/cube/data"], file["root/mean/data"] = frames, frames.mean(axis=(0, 1))
        for axis, (step, unit) in enumerate([(0.05, "nm")] * 2 + [(0.125, "A^-1")] * 2):
            file[f"root/cube/dim{axis}"] = [0, step]
            file[f"root/cube/dim{axis}"].attrs["units"] = unit
    assert_is_raster(found := load(path, {"voltage": "300 kV"}), frames)
    assert 1e10 * found.setup.pixel == pytest.approx(0.25)
    with h5py.File(path, "a") as file:
        file["root/other/data"] = frames
    assert "holds 2 scans; name one" in refusal(load, path)


@pytest.mark.parametrize("name", ["a_master.h5", "a.h5"])
def test_an_arina_gives_its_voltage_and_its_scan(tmp_path, name):
    frames = cube(32)
    with h5py.File(tmp_path / "a_data_000001.h5", "w") as file:
        file["entry/data/data"] = frames.reshape(6, 32, 32).astype("u4")
    with h5py.File(tmp_path / "a_master.h5", "w") as file:
        file["entry/data/data_000001"] = h5py.ExternalLink("a_data_000001.h5", "entry/data/data")
        file["entry/instrument/detector/description"] = b"Dectris ARINA Si"
        file["entry/instrument/detector/detectorSpecific/photon_energy"] = 3e5
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stated = {"NumPixelsY": 2, "NumPixelsX": 3, "Pixel Size": [0.05]}
        file.create_group("STEM Metadata").attrs.update(stated | {"IsPixelSizeCalibrated": [1]})
    assert_is_raster(load(tmp_path / name, {"semiangle": "20 mrad"}), frames)


def test_init_offers_a_microscopists_keys(tfpr, tmp_path):
    np.save(path := tmp_path / "a.npy", cube(32))
    text = tfpr("init", path, "--set=optics.semiangle=20mrad").stdout
    assert "\n  semiangle: 20 mrad" in text and "Fill in your own voltage, scan_step" in text


@pytest.mark.parametrize("gain", [1, 1e5, 1e-7])
def test_a_long_scan_stays_in_16_bits_with_a_dark_and_a_flat(tmp_path, monkeypatch, gain):
    rng = np.random.default_rng(1)
    np.save(path := tmp_path / "a.npy", (cube(32) + 3) * gain)
    maps = {
        "dark": rng.uniform(2, 4, (32, 32)) * gain,
        "flat": rng.uniform(90, 99, (32, 32)) * gain,
    }
    for name, values in maps.items():
        np.save(tmp_path / f"{name}.npy", values)
    keys = {name: tmp_path / f"{name}.npy" for name in maps}
    wide = instrument_named("ptychography").problem(load(path, **keys), Build())
    monkeypatch.setattr(camera, "LONG_SCAN", 0)
    monkeypatch.setattr(blocks, "BLOCK", 2 * 32 * 32)
    narrow = instrument_named("ptychography").problem(load(path, **keys), Build())
    assert narrow.data.itemsize == 2
    np.testing.assert_allclose(narrow.frames.read()[0], wide.frames.read()[0], 1e-3, 1e-5)
    found, expected = (each.evaluation.by_frame for each in (narrow, wide))
    np.testing.assert_allclose(found, expected, 2e-3)


def test_frames_with_outliers_still_share_their_roles(tmp_path, monkeypatch):
    np.save(path := tmp_path / "a.npy", cube(32))
    problems = [instrument_named("ptychography").problem(load(path), Build())]
    monkeypatch.setattr(camera, "LONG_SCAN", 0)
    problems += [instrument_named("ptychography").problem(load(path), Build())]
    left_out = LeftOut(np.arange(7, 6000, 131), np.array([7]), np.array([4]))
    wide, narrow = (each.at(each.corrected(left_out)) for each in problems)
    assert narrow.frames.roles.size == 2 * 1024
    for figure in ("used_by_frame", "held_out_count"):
        np.testing.assert_array_equal(*(getattr(each.split, figure) for each in (narrow, wide)))
    np.testing.assert_allclose(narrow.frames.sample(), wide.frames.sample(), 1e-5)
    np.testing.assert_array_equal(narrow.split.read()[1], wide.split.read()[1])
    np.testing.assert_allclose(narrow.evaluation.by_frame, wide.evaluation.by_frame, 1e-4)
