"""Every format gives the same frames and the same windows, or a message with the cause."""

import numpy as np
import pytest
import scan_files as files
import scipy.io
from scan_files import DETECTOR, FRAME, FRAMES, METRES, POSITIONS, hdf5

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.overlap import check_overlap, overlap_of
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement, open_measurement


def load(data, **optics):
    return load_measurement(DataSource(**data), optics=Setup(**optics))


def plain(folder, positions, **data):
    np.savez(folder / "a.npz", intensities=FRAMES, positions=positions)
    return {"intensities": folder / "a.npz", **data}


@pytest.mark.parametrize("save", files.WAYS + files.VARIATIONS)
def test_a_format_needs_no_keys(tmp_path, save):
    found = load(save(tmp_path))
    assert found.problem == "ptychography"
    assert np.array_equal(found.intensities, FRAMES)
    assert np.allclose(found.arrays["positions"], POSITIONS, atol=1e-6)


def test_a_cone_beam_magnifies_the_steps(tmp_path):
    found = load(files.cxi(tmp_path), propagation="near", focus_distance="10 mm")
    assert np.allclose(found.arrays["positions"], METRES / (75e-6 / 201))
    assert found.setup["wavelength"] == pytest.approx(files.WAVELENGTH)


def test_the_config_comes_before_the_file(tmp_path):
    members = files.cxi_members() | {"entry_1/instrument_1/source_1/energy": 8000.0}
    data = {"intensities": hdf5(tmp_path / "a.cxi", members)}
    with pytest.raises(InputError, match=r"8000 is no photon's energy in joules.*optics.energy"):
        load(data)
    found = load(data, energy=f"{files.KEV} keV", distance="4 m")
    assert np.allclose(found.arrays["positions"], POSITIONS / 2)


def test_a_cxi_file_with_masks_stays_coded_diffraction(tmp_path):
    np.save(tmp_path / "m.npy", np.ones((15, 4, 4)))
    found = load(files.cxi(tmp_path) | {"masks": tmp_path / "m.npy"})
    assert found.problem == "masked-fourier" and not found.setup.stated()


def test_the_weights_of_a_ptyd_file_mark_bad_pixels(tmp_path):
    weights = np.ones(FRAME)
    weights[2, 3] = 0
    members = {"meta/psize": 75e-6, "meta/energy": files.KEV, "meta/distance": 2.0}
    members |= {"chunks/0/data": FRAMES, "chunks/0/weights": [], "info/weight2d": weights}
    found = load(
        {"intensities": hdf5(tmp_path / "a.ptyd", members | {"info/positions_scan": METRES})}
    )
    assert np.array_equal(found.valid, np.broadcast_to(weights, FRAMES.shape))


def test_an_empty_frame_takes_its_position_along(tmp_path):
    frames = FRAMES * (np.arange(15) != 4)[:, None, None]
    found = load({"intensities": hdf5(tmp_path / "a.cxi", files.cxi_members(frames))})
    assert np.allclose(found.arrays["positions"], np.delete(POSITIONS, 4, axis=0))


def test_matlab_counts_the_modes_of_a_probe_last(tmp_path):
    probe = np.arange(2 * 12 * 16).reshape(2, *FRAME) * 1j
    scipy.io.savemat(tmp_path / "p.mat", {"probe": np.moveaxis(probe, 0, -1)})
    assert np.array_equal(
        load(files.npz(tmp_path) | {"probe": tmp_path / "p.mat"}).arrays["probe"], probe
    )


def test_the_image_is_sized_before_the_frames_are_read(tmp_path):
    source, span = DataSource(**files.npz(tmp_path)), np.ceil(np.ptp(POSITIONS, axis=0))
    assert open_measurement(source).image_shape == tuple(span + FRAME)
    turned = open_measurement(source, optics=Setup(scan_rotation=90))
    assert turned.image_shape == tuple(span[::-1] + FRAME)


@pytest.mark.parametrize("unit", ["um", "µm", "μm", "microns", "UM"])
def test_positions_in_a_length_unit(tmp_path, unit):
    found = load(plain(tmp_path, POSITIONS * 0.05, position_unit=unit), pixel="50 nm")
    assert np.allclose(found.arrays["positions"], POSITIONS)


@pytest.mark.parametrize(
    ("positions", "data", "cause"),
    [
        (POSITIONS[:-1], {}, "has 15 frames, but .*positions has values for 14"),
        (METRES, {}, "spans 3.*e-06 of a pixel.*set data.position_unit"),
        (POSITIONS * 50, {}, "do not overlap.*data.position_unit"),
        (METRES, {"position_unit": "m"}, "optics.wavelength and optics.distance and optics.det"),
        (POSITIONS * 0, {}, "all positions are the same"),
        (np.ones((15, 4)), {}, r"has shape \(15, 4\); expected \(frames, 2\)"),
        (np.vstack([POSITIONS[:-1], [9999, 0]]), {}, "position 14 .* far from most others"),
        (np.vstack([[np.nan, 0], POSITIONS[1:]]), {}, "entry 0 .* is NaN"),
        (POSITIONS * 1j, {}, "complex"),
    ],
)
def test_wrong_positions_are_named(tmp_path, positions, data, cause):
    with pytest.raises(InputError, match=f"a.npz.*{cause}"):
        load(plain(tmp_path, positions, **data))


def test_a_wrong_unit_in_a_file_is_named(tmp_path):
    path = hdf5(tmp_path / "a.cxi", files.cxi_members(moves=files.MOVES * 1e6))
    with pytest.raises(InputError, match=r"do not overlap; they were taken for m, and a pixel for"):
        load({"intensities": path})
    found = load({"intensities": path, "position_unit": "um"})
    assert np.allclose(found.arrays["positions"], POSITIONS)
    hdf5(path, files.cxi_members(), {f"{DETECTOR}/distance": "furlong"})
    with pytest.raises(InputError, match="distance: its unit 'furlong' is no known length"):
        load({"intensities": path})


def test_overlap_is_that_of_two_squares():
    probe = np.zeros((1, 32, 32))
    probe[:, 11:21, 11:21] = 1
    steps = np.indices((4, 4)).reshape(2, -1).T
    assert overlap_of(4.0 * steps, probe) == pytest.approx(0.6)
    assert not check_overlap(4.0 * steps, probe)
    assert (
        "steps of 9 pixels, neighbouring probes share 10%" in check_overlap(9.0 * steps, probe)[0]
    )
