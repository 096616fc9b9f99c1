"""Detector defects, and masks as modulators save them."""

import h5py
import numpy as np
import pytest
import tifffile
from data_builders import (
    centred,
    counts,
    load,
    measure,
    natural,
    refusal,
    said,
    save_hdf5,
    save_pictures,
    scene,
)

from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.instruments.coded.masks import MASK_KINDS
from phaselift_cli.io.measurements import load_measurement

FRAMES, MASKS = scene()
COUNTS = counts(FRAMES)
DEAD = np.random.default_rng(1).random(FRAMES.shape) < 0.05


@pytest.mark.parametrize(
    "dtype, marker",
    [
        ("f4", np.nan),
        ("f8", np.inf),
        ("f8", -1),
        ("i4", -1),
        ("i4", -2),
        ("i4", 2**31 - 1),
        ("u2", 2**16 - 1),
        ("f4", 2**16 - 1),
        ("u4", 2**32 - 1),
        ("u4", 2**32 - 2),
        ("u8", 2**64 - 1),
    ],
)
def test_gaps_are_left_out_and_counted(tmp_path, dtype, marker):
    raw = COUNTS.astype(dtype)
    raw[DEAD] = marker
    found = load(tmp_path, raw, MASKS)
    np.testing.assert_array_equal(found.valid, ~DEAD)
    np.testing.assert_array_equal(found.intensities, np.where(DEAD, 0, COUNTS))
    assert f"left out {DEAD.sum()} invalid pixels" in said(found)


def test_minus_one_is_a_count_in_noisy_frames_unless_it_is_too_common(tmp_path):
    noisy = COUNTS // 64 + np.rint(np.random.default_rng(0).normal(0, 3, COUNTS.shape)).astype(int)
    found = load(tmp_path, noisy, MASKS)
    assert found.valid is None and "data.gaps" in said(found)
    np.testing.assert_array_equal(load(tmp_path, noisy, MASKS, gaps=(-1,)).valid, noisy != -1)
    noisy[:, 10:20] = -1
    np.testing.assert_array_equal(load(tmp_path, noisy, MASKS).valid, noisy != -1)
    assert load(tmp_path, noisy, MASKS, gaps="none").valid is None


@pytest.mark.parametrize("level, keys", [(3000, {"saturation": 3000}), (4095, {})])
def test_a_pixel_saturated_in_one_frame_is_left_out_of_that_frame(tmp_path, level, keys):
    raw = COUNTS // 32
    raw[2, 5, 6:8] = level
    found = load(tmp_path, raw, MASKS, **keys)
    assert np.argwhere(~found.valid).tolist() == [[2, 5, 6], [2, 5, 7]]


def test_files_that_differ_only_in_invalid_pixels_give_the_same_result(tmp_path, tfpr):
    results = []
    for number, junk in enumerate((0, np.nan, 1e30, -3)):
        frames = centred(np.where(DEAD, junk, FRAMES))
        path = save_hdf5(tmp_path / "a.h5", intensities=frames, masks=MASKS, valid=centred(~DEAD))
        tfpr("reconstruct", path, "-o", tmp_path / f"{number}.h5", "--set", "solver.iterations=8")
        with h5py.File(tmp_path / f"{number}.h5") as file:
            attributes = file.attrs["residual"], file.attrs["input_checksum"]
            results.append((file["image"][()].tobytes(), *attributes))
    assert len(set(results)) == 1


def test_the_checksum_sees_values_masks_and_validity(tmp_path):
    other = FRAMES.copy()
    other[3, 3, 3] = 0
    sums = [
        load(tmp_path, FRAMES, MASKS),
        load(tmp_path, FRAMES, 2 * MASKS),
        load(tmp_path, other, MASKS),
        load(tmp_path, other, MASKS, valid=other != 0),
    ]
    assert len({measurement_checksum(each) for each in sums}) == 4


@pytest.mark.parametrize("shape", [(40, 48), (1, 40, 48), (4, 40, 48)])
def test_a_dark_above_the_counts_does_not_wrap_around(tmp_path, shape):
    dark = np.random.default_rng(0).integers(90, 110, shape).astype(np.uint16)
    found = load(tmp_path, COUNTS + 100, MASKS, dark=dark)
    np.testing.assert_array_equal(found.intensities, COUNTS.astype(int) + 100 - dark)
    assert found.intensities.min() < 0 and found.valid is None


def test_dark_as_a_level_or_as_many_frames_with_gaps(tmp_path):
    np.testing.assert_array_equal(load(tmp_path, COUNTS + 7, MASKS, dark=7).intensities, COUNTS)
    dark = np.array([6.0, 7, 8])[:, None, None] * np.ones(COUNTS.shape[1:])
    dark[1, 0, 1] = dark[:, 2, 2] = np.nan
    found = load(tmp_path, COUNTS + 7, MASKS, dark=dark)
    assert np.argwhere(~found.valid[0]).tolist() == [[2, 2]]
    np.testing.assert_array_equal(found.intensities, COUNTS * found.valid)
    assert "(1, 40, 47)" in refusal(load, tmp_path, COUNTS, MASKS, dark=dark[0, :, 1:])


def test_valid_maps_and_beamstop_pictures(tmp_path):
    save_pictures(tmp_path, [(255 * DEAD[0]).astype(np.uint8)])
    path = tmp_path / "frame_1.png"
    assert (load(tmp_path, COUNTS, MASKS, beamstop=path).valid == ~DEAD[0]).all()
    assert (load(tmp_path, COUNTS, MASKS, valid=path).valid == DEAD[0]).all()
    assert "one for each" in refusal(load, tmp_path, COUNTS, MASKS, valid=DEAD[:2])


def test_a_beamstop_radius_is_measured_from_the_beam(tmp_path):
    rows, columns = np.indices((40, 48))
    shadow = np.hypot(rows - 23, columns - 20) <= 3
    found = load(tmp_path, np.roll(FRAMES, (23, 20), (1, 2)) * ~shadow, MASKS, beamstop=3)
    assert (found.valid == np.roll(~shadow, (-23, -20), (0, 1))).all()
    np.testing.assert_array_equal(found.intensities, FRAMES * found.valid)


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n0.5\n4\n",
        "1, 2, .5, 4",
        "\ufeffseconds\r\n1,0\r\n2\r\n0,5\r\n4 # last\r\n\r\n",
        "frame,exposure\n0,1\n1,2\n2,0.5\n3,4\n",
        "Run 3\nFile;Exposure (ms);Note\na.tif;1;\nb.tif;2;ok\nc.tif;0,5;\nd.tif;4;\n;;\n",
        'exposure,note\n1,a\n2,"b, c"\n"0,5",d\n4,e\n',
        None,
    ],
)
def test_exposure_factors_restore_the_model(tmp_path, text):
    factors = exposure = (1, 2, 0.5, 4)
    if text:
        (exposure := tmp_path / "times.csv").write_text(text, encoding="utf-8")
    found = load(tmp_path, FRAMES * np.reshape(factors, (4, 1, 1)), MASKS, exposure=exposure)
    np.testing.assert_allclose(found.intensities, measure(natural((20, 24)), found.masks, (40, 48)))


def test_wrong_exposure_factors(tmp_path):
    assert "2 exposure factors for 4" in refusal(load, tmp_path, FRAMES, MASKS, exposure=(1, 2))
    for text, cause in (
        ("1\n2 ms\n3\n4", "line 2"),
        ("1 0 1 1", "positive"),
        ("1e-30 1 1 1e30", "limit"),
        ("1\n1,000\n1\n1", "ambiguous"),
        ("1,5\n1.200\n2\n2", "ambiguous"),
        ("1,1\n2,2\n3,2\n4,4", "several columns"),
        ("frame time\n1 1\n2 2\n3 2\n4 4", "several columns"),
        ("Exposure, ms\n1,5\n1,5\n3,0\n3,0", "columns or decimals"),
        ("frame,exposure\n0,1\n1,\n2,1\n3,1", "line 3"),
    ):
        (tmp_path / "t.txt").write_text(text)
        assert cause in refusal(load, tmp_path, FRAMES, MASKS, exposure=tmp_path / "t.txt")


@pytest.mark.parametrize("filling", [0, np.nan])
def test_empty_frames(tmp_path, filling):
    frames = FRAMES.copy()
    frames[1] = filling
    found = load(tmp_path, frames, MASKS)
    assert "empty frame" in said(found) and ": 1 " in said(found)
    assert measurement_checksum(found) == measurement_checksum(
        load(tmp_path, FRAMES[[0, 2, 3]], MASKS[[0, 2, 3]])
    )
    assert "all frames are empty" in refusal(load, tmp_path, frames[[1] * 4], MASKS)


@pytest.mark.parametrize(
    "frames, masks",
    [((4, 40, 48), (3, 20, 24)), ((4, 16, 16), (3, 16, 16)), ((4, 16, 48), (4, 20, 24))],
)
def test_shapes_that_do_not_fit_are_both_named(tmp_path, frames, masks):
    path = save_hdf5(tmp_path / "a.h5", intensities=np.ones(frames), masks=np.ones(masks))
    message = refusal(load_measurement, path)
    assert str(frames) in message and str(masks) in message and "a.h5" in message


def test_values_that_make_no_sense_are_refused(tmp_path):
    assert "complex" in refusal(load, tmp_path, FRAMES * 1j, MASKS)
    assert "NaN" in refusal(load, tmp_path, FRAMES, MASKS * np.nan)
    assert "every mask is zero" in refusal(load, tmp_path, FRAMES, MASKS * 0)
    assert "limits" in refusal(load, tmp_path, FRAMES * 1e200, MASKS)
    assert "expected (rows" in refusal(load, tmp_path, FRAMES.ravel(), MASKS)
    assert "not numbers" in refusal(load, tmp_path, FRAMES.astype(str), MASKS)


@pytest.mark.parametrize("kind", MASK_KINDS)
def test_every_kind_of_mask_loads_unchanged(tmp_path, kind):
    frames, masks = scene(kind, shape=(21, 33), frame_shape=(41, 66))
    found = load(tmp_path, frames, masks)
    np.testing.assert_array_equal(found.masks, masks)
    np.testing.assert_array_equal(found.intensities, frames)


@pytest.mark.parametrize(
    "dtype, on", [("u1", 255), ("u1", 1), ("u2", 65535), ("u2", 255), ("f4", 255)]
)
def test_on_and_off_pictures_are_transmissions_one_and_zero(tmp_path, dtype, on):
    tifffile.imwrite(tmp_path / "m.tif", (MASKS * on).astype(dtype), photometric="minisblack")
    np.testing.assert_array_equal(load(tmp_path, FRAMES, tmp_path / "m.tif").masks, MASKS)


def test_grey_levels_as_phases(tmp_path):
    levels = np.random.default_rng(0).integers(0, 211, MASKS.shape).astype(np.uint8)
    folder = save_pictures(tmp_path / "m", levels)
    found = load(tmp_path, FRAMES, folder, mask_2pi=210, zero_frequency="corner")
    np.testing.assert_allclose(found.masks, np.exp(2j * np.pi * levels / 210), atol=1e-14)
    assert "data.mask_2pi" in refusal(load, tmp_path, FRAMES, folder, mask_type="phase")
    guessed = load(tmp_path, FRAMES, folder)
    np.testing.assert_array_equal(guessed.masks, levels / 255)
    assert "data.mask_2pi" in said(guessed)


def test_radians_are_recognised_unless_the_type_is_stated(tmp_path):
    frames, masks = scene("phase")
    for phases in (np.angle(masks), np.angle(masks) % (2 * np.pi), np.pi * MASKS):
        found = load(tmp_path, frames, phases)
        np.testing.assert_allclose(found.masks, np.exp(1j * phases), atol=1e-14)
        assert "data.mask_type" in said(found)
        stated = load(tmp_path, frames, phases, mask_type="amplitude")
        np.testing.assert_array_equal(stated.masks, phases)
    narrow = load(tmp_path, frames, MASKS, mask_type="phase")
    np.testing.assert_allclose(narrow.masks, np.exp(1j * MASKS))
    gaussian = scene("gaussian")[1].clip(-3.1, 3.1)
    np.testing.assert_array_equal(load(tmp_path, frames, gaussian).masks, gaussian)
