"""What a scan's file states is applied or refused by name, and the config comes first."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scan_files as files
from scan_files import DETECTOR, DETECTOR_PIXEL, FRAME, FRAMES, MOVES, PIXEL, POSITIONS, hdf5

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.instruments.ptychography.sampling import image_pixel
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.workflows.lookup import find_measurement

RESPONSE = np.where(np.indices(FRAME)[1] % 4, 1.1, 0.7)  # its mean is 1
DARK = 5.0 + np.indices(FRAME)[0]


def load(data, **optics):
    return load_measurement(DataSource(**data), optics=Setup(**optics))


def cxi(folder, frames=FRAMES, units=(), **fields):
    members = files.cxi_members(frames) | {f"{DETECTOR}/{k}": v for k, v in fields.items()}
    units = {f"{DETECTOR}/{name}": unit for name, unit in dict(units).items()}
    return {"intensities": hdf5(folder / "a.cxi", members, units)}


@pytest.mark.parametrize(
    ("unit", "size"), [("pixel", 1), (None, 1), ("mm", 0.075), ("m", 75e-6), (None, 75e-6)]
)
def test_the_beam_center_of_nexus(tmp_path, unit, size):
    fields = {"beam_center_x": 9 * size, "beam_center_y": 5 * size}
    data = cxi(tmp_path, units=dict.fromkeys(fields if unit else (), unit), **fields)
    assert load(data).beam == (5, 9)
    assert load(data | {"zero_frequency": (6, 7)}).beam == (6, 7)


def test_a_beam_center_that_is_unset_or_off_the_detector(tmp_path):
    assert load(cxi(tmp_path, beam_center_x=0.0, beam_center_y=0.0)).beam is None
    data = cxi(tmp_path, beam_center_x=900.0, beam_center_y=5.0)
    with pytest.raises(InputError, match=r"beam_center_x and _y: the beam at \[5, 900\]"):
        load(data)
    assert load(data | {"zero_frequency": "center"}).beam == (6, 8)
    assert load(data | {"ignore": "beam_center"}).beam is None


def test_the_beam_by_a_cxi_corner_and_by_ptypy(tmp_path):
    corner = [9.5 * DETECTOR_PIXEL, 5.5 * DETECTOR_PIXEL, 2]
    assert load(cxi(tmp_path, corner_position=corner)).beam == (5, 9)
    assert load(files.ptyd(tmp_path, {"meta/center": [5.0, 9.0]})).beam == (5, 9)
    assert load(files.ptyd(tmp_path, {"meta/center": "fftshift"})).beam is None


@pytest.mark.parametrize(
    ("dark", "flat"), [("data_dark", "qe_mask"), ("dark", "flatfield"), ("darkfield", "flatfield")]
)
def test_darks_and_flats_by_each_writer_s_name(tmp_path, dark, flat):
    stored = FRAMES * RESPONSE + DARK
    data = cxi(tmp_path, stored, **{dark: DARK, flat: RESPONSE})
    assert np.allclose(load(data).intensities, FRAMES)
    assert np.allclose(load(data | {"dark": 0}).intensities, stored / RESPONSE)
    assert np.allclose(load(data | {"ignore": [dark, flat]}).intensities, stored)


def test_a_flat_that_was_applied_or_that_shows_the_probe_is_not_used(tmp_path):
    found = load(cxi(tmp_path, flatfield=RESPONSE, flatfield_applied=True, data_white=FRAMES[0]))
    assert np.array_equal(found.intensities, FRAMES) and "data_white" in found.notes[0]


def test_a_map_of_another_shape_is_refused_by_name(tmp_path):
    data = cxi(tmp_path, qe_mask=np.ones((30, 30)))
    with pytest.raises(InputError, match=r"`data.ignore: \[qe_mask\]`"):
        load(data)
    assert np.array_equal(load(data | {"ignore": "qe_mask"}).intensities, FRAMES)


def test_darks_among_the_frames(tmp_path):
    keys = np.array([2, *[0] * 12, 3, 2])
    found = load(cxi(tmp_path, FRAMES * (keys != 2)[:, None, None] + DARK, image_key=keys))
    assert np.allclose(found.intensities, FRAMES[1:13])
    assert np.allclose(found.arrays["positions"], POSITIONS[1:13])


def test_a_count_at_the_saturation_value_is_valid(tmp_path):
    frames = FRAMES.copy()
    frames[:, 6, 8], frames[3, 2, 2] = 4095, 4096
    assert np.array_equal(load(cxi(tmp_path, frames, saturation_value=4095)).valid, frames < 4096)


def test_each_entry_has_its_own_frames_positions_and_lengths(tmp_path):
    second = files.cxi_members(FRAMES[:9] + 1, MOVES[:9]) | {f"{DETECTOR}/distance": 4.0}
    second = {name.replace("entry_1", "entry_2"): value for name, value in second.items()}
    path = hdf5(tmp_path / "a.cxi", files.cxi_members() | second)
    first = load({"intensities": path})
    assert np.array_equal(first.intensities, FRAMES) and "also holds entry_2/" in first.notes[0]
    for name in ("entry_2", first.notes[0].rpartition(":/")[2].split()[0]):
        found = load({"intensities": f"{path}:{name}"})
        assert np.array_equal(found.intensities, FRAMES[:9] + 1) and not found.notes
        assert np.allclose(found.arrays["positions"], POSITIONS[:9] / 2)


def test_a_second_detector_is_named_and_has_its_own_distance(tmp_path):
    members = files.cxi_members()
    other = DETECTOR.replace("detector_1", "detector_2")
    members |= {k.replace(DETECTOR, other): v for k, v in members.items()}
    path = hdf5(tmp_path / "a.cxi", members | {f"{other}/distance": 4.0})
    assert f"also holds {other}/data" in load({"intensities": path}).notes[0]
    assert load({"intensities": f"{path}:{other}/data"}).setup.distance == 4


def test_a_turning_specimen_is_refused_until_positions_are_given(tmp_path):
    turning = {"omega": files.axis(np.arange(15.0), files.Y, "deg", kind="rotation")}
    data = files.nxptycho(tmp_path, files.PLAIN_AXES | turning)
    with pytest.raises(InputError, match=r"omega: turns during the scan.*data.positions"):
        load(data)
    np.save(tmp_path / "p.npy", POSITIONS)
    assert np.allclose(
        load(data | {"positions": tmp_path / "p.npy"}).arrays["positions"], POSITIONS
    )


def test_the_config_s_unit_replaces_both_of_the_file_s(tmp_path):
    axes = {"x": files.axis(MOVES[:, 0], files.X, "mm"), "y": files.axis(MOVES[:, 1], files.Y, "?")}
    data = files.nxptycho(tmp_path, axes)
    with pytest.raises(InputError, match=r"'\?' is no unit of positions; set data.position_unit"):
        load(data)
    assert np.allclose(load(data | {"position_unit": "m"}).arrays["positions"], POSITIONS)


@pytest.mark.parametrize("keys", [{}, {"position_unit": "Å"}])
def test_fold_slice_for_electrons(tmp_path, keys):
    found = load(files.fold_slice_in_angstroms(tmp_path) | keys)
    assert found.setup.pixel == pytest.approx(0.2e-10, rel=1e-9, abs=0)
    assert np.allclose(found.arrays["positions"], POSITIONS)
    without_dx = files.fold_slice_in_angstroms(tmp_path, angle=0) | keys
    with pytest.raises(InputError, match=r"are in Å, .* or optics.pixel"):
        load(without_dx)
    assert np.allclose(load(without_dx, pixel="0.2 Å").arrays["positions"], POSITIONS)


def test_a_fold_slice_pair_is_one_item(tmp_path, tfpr):
    files.fold_slice(tmp_path)
    for inputs in ([tmp_path], sorted(tmp_path.iterdir())):
        (line,) = tfpr("reconstruct", *inputs, "--dry-run").stdout.splitlines()
        assert "data_roi0_dp.hdf5: " in line and "15×12×16" in line


@pytest.mark.parametrize("save", [files.cxi_with_oblong_pixels, files.ptychodus])
def test_oblong_pixels_reach_the_instrument(tmp_path, save):
    wanted = PIXEL / [1, 2] if save is files.cxi_with_oblong_pixels else PIXEL
    assert np.allclose(image_pixel(load(save(tmp_path)).setup, FRAME), wanted, atol=0)


def test_a_scan_takes_one_defocus(tmp_path):
    assert load(files.cxi(tmp_path), defocus="2 mm").setup.defocus == (2e-3,)


def test_ptylab_s_tilt_and_spectrum(tmp_path):
    assert load(
        files.ptylab(tmp_path, theta=0, spectralDensity=[files.WAVELENGTH])
    ).setup.wavelength
    tilted = files.ptylab(tmp_path, theta=45.0)
    with pytest.raises(InputError, match=r"theta: tilts .*`data.ignore: \[theta\]`"):
        load(tilted)
    assert np.array_equal(load(tilted | {"ignore": ["theta"]}).intensities, FRAMES)
    broad = files.ptylab(tmp_path, spectralDensity=[1.4e-10, 1.5e-10])
    with pytest.raises(
        InputError, match=r"spectralDensity: lists 2 wavelengths.*optics.wavelength"
    ):
        load(broad)
    assert load(broad, wavelength=1.4e-10).setup.wavelength == 1.4e-10


def test_the_config_undoes_a_file_s_orientation(tmp_path):
    data = files.ptylab(tmp_path)
    with h5py.File(data["intensities"]) as file:
        stored = file["ptychogram"][()]
    assert np.array_equal(load(data | {"transpose": False, "flip": "none"}).intensities, stored)
    assert np.array_equal(load(data | {"flip": "none"}).intensities, stored.swapaxes(1, 2))


def test_a_result_of_the_first_release_still_lets_the_file_orient_its_frames(tmp_path):
    """It stored `transpose: false` and `flip: none` as its defaults."""
    data = files.ptylab(tmp_path)
    result = SimpleNamespace(
        config={"data": data | {"transpose": False, "flip": "none"}},
        checksum=measurement_checksum(load(data)),
        input=str(data["intensities"]),
        version="0.1.0",
    )
    assert find_measurement(result).status == "found"


def test_the_config_says_that_amplitudes_are_intensities(tmp_path):
    data = cxi(tmp_path, data_type="unphased amplitude")
    assert np.array_equal(load(data).intensities, FRAMES**2)
    assert np.array_equal(load(data | {"values": "intensities"}).intensities, FRAMES)


def microscope(folder, count=3, **more):
    members = {"ptychogram": np.ones((count, 16, 16)), "wavelength": 5e-7, "NA": 0.1}
    members |= {"encoder": [[0, 0], [0.03, 0], [0, -0.03]], "zled": 0.04}
    return {"intensities": hdf5(folder / "a.hdf5", members | {"dxd": 6e-6, "magnification": 4})}


def test_ptylab_s_leds_keep_their_sign(tmp_path):
    """PtyLab takes the window at -encoder in an array whose forward transform is the image."""
    found = load(microscope(tmp_path))
    assert np.allclose(found.arrays["angles"], [[0, 0], [0.6, 0], [0, -0.6]])


@pytest.mark.parametrize(
    ("keys", "pixel"),
    [
        ({}, 1.5),
        ({"magnification": "5x"}, 1.2),
        ({"pixel": "1 um"}, 1),
        ({"detector_pixel": 8e-6}, 2),
    ],
)
def test_the_pixel_of_a_microscope(tmp_path, keys, pixel):
    assert load(microscope(tmp_path), **keys).setup.pixel == pytest.approx(pixel * 1e-6)


@pytest.mark.parametrize(
    ("keys", "places"),
    [
        ({"led_shape": (2, 3)}, "00 01 02 10 11 12"),
        ({"led_shape": (2, 3), "led_order": "columns"}, "00 10 01 11 02 12"),
        ({"led_shape": (2, 3), "led_order": "snake", "led_center": (0, 2)}, "00 01 02 12 11 10"),
        ({"led_shape": 3, "led_order": "spiral"}, "11 12 22 21 20 10 00 01 02"),
        (
            {"led_shape": 4, "led_order": "spiral"},
            "11 12 22 21 20 10 00 01 02 03 13 23 33 32 31 30",
        ),
    ],
)
def test_a_regular_array_of_leds(tmp_path, keys, places):
    indices = np.array([[int(digit) for digit in each] for each in places.split()])
    np.save(path := tmp_path / "a.npy", np.ones((len(indices), 16, 16)))
    optics = {"wavelength": 5e-7, "na": 0.1, "detector_pixel": "6 um", "magnification": 4}
    found = load({"intensities": path, "led_pitch": "4 mm"} | keys, distance="60 mm", **optics)
    offsets = 4.0 * (indices - keys.get("led_center", indices.max(axis=0) / 2))
    sines = offsets / np.sqrt(60**2 + np.sum(offsets**2, axis=1, keepdims=True))
    assert found.problem == "fourier-ptychography" and np.allclose(found.arrays["angles"], sines)
