"""Values that are no counts are found from the data, and clean data lose nothing."""

import numpy as np
import pytest
from data_builders import load, measure, said, scene
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.instruments.coded.masks import MASK_KINDS, draw_masks
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.markers import leave_out_markers, unwrapped
from phaselift_cli.io.frames.mosaic import undo_mosaic
from phaselift_cli.io.readers.base import Stated

FRAMES, MASKS = scene("phase")
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(FRAMES * (300 / FRAMES.mean()))


@pytest.mark.parametrize("dtype", ["i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("markers", [(2**32 - 1, 2**32 - 2), (2**31 - 1, 2**31 - 1)])
def test_gap_markers_outlive_a_change_of_type(tmp_path, dtype, markers):
    raw = COUNTS.copy()
    raw[:, 7], raw[1, 20, 3] = markers
    found = load(tmp_path, raw.astype(dtype), MASKS)
    np.testing.assert_array_equal(found.valid, raw < 2**30)


@pytest.mark.parametrize("share", [0.001, 0.01, 0.3])
@pytest.mark.parametrize("gain", [1, 16, 0.37])
def test_clipping_is_found_at_any_level(tmp_path, share, gain):
    level = int(np.quantile(COUNTS, 1 - share))
    found = load(tmp_path, np.minimum(COUNTS, level) * gain, MASKS)
    np.testing.assert_array_equal(found.valid, level > COUNTS)
    assert "data.saturation" in said(found)


def test_frames_that_were_scaled_after_clipping_have_their_own_levels(tmp_path):
    raw = np.minimum(COUNTS, 900) / np.reshape([1, 1.1, 3, 7], (4, 1, 1))
    np.testing.assert_array_equal(load(tmp_path, raw, MASKS).valid, COUNTS < 900)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(MASK_KINDS),
    st.sampled_from(["flat", "point", "real", "complex"]),
    st.sampled_from([None, 0.01, 0.3, 3, 1000]),
    st.integers(1, 12),
    st.integers(1, 3),
)
def test_clean_frames_lose_no_pixel(kind, image, photons, count, padding):
    rng = np.random.default_rng(count)
    real = rng.random((12, 12))
    images = {"flat": 1, "point": real == real.max(), "real": real, "complex": real + 1j * real.T}
    frames = measure(images[image], draw_masks(kind, (count, 12, 12), rng), (12 * padding,) * 2)
    raw = rng.poisson(frames * photons / (frames.mean() or 1)) if photons else frames
    valid, notes = np.ones(raw.shape, bool), []
    leave_out_markers(unwrapped(raw, notes), valid, Stated(), DataSource(), notes)
    undo_mosaic(raw.astype(float), valid, notes)
    assert valid.all() and not notes


@pytest.mark.parametrize("stored, saved", [("u2", "u2"), ("u2", "f4"), ("u4", "u4"), ("u1", "u1")])
def test_differences_that_wrapped_around_are_negative_again(tmp_path, stored, saved):
    signed = COUNTS // 30 + np.rint(RNG.normal(0, 3, COUNTS.shape)).astype(int)
    found = load(tmp_path, signed.astype(stored).astype(saved), MASKS)
    np.testing.assert_array_equal(found.intensities, signed)
    assert "wrapped" in said(found)


def test_frames_that_fill_their_type_did_not_wrap(tmp_path):
    for raw in (np.minimum(COUNTS // 3, 255).astype("u1"), np.minimum(COUNTS * 90, 65535)):
        found = load(tmp_path, raw, MASKS)
        np.testing.assert_array_equal(found.intensities, raw * (raw < raw.max()))


@pytest.mark.parametrize("level", [2.9, 3.07, 3.14])
def test_masks_of_one_size_and_two_signs_are_no_phases(tmp_path, level):
    masks = level * RNG.integers(-1, 2, MASKS.shape)
    np.testing.assert_array_equal(load(tmp_path, FRAMES, masks).masks, masks)


@pytest.mark.parametrize(
    "gains", [[[0.1, 1], [1, 0.25]], [[1, 0.1], [0.1, 0]], [[0.6, 1], [1, 0.4]]]
)
def test_a_bayer_mosaic_is_evened_out(tmp_path, gains):
    pattern = np.tile(gains, (20, 24))
    raw = RNG.poisson(pattern * FRAMES * (1e6 / FRAMES.mean()))
    found = load(tmp_path, raw, MASKS)
    used = np.ones(raw.shape, bool) if found.valid is None else found.valid
    assert (used == (pattern > 0.3)).all() and "Bayer" in said(found)
    expected = used * FRAMES * (1e6 / FRAMES.mean())
    assert np.linalg.norm(found.intensities - expected) < 0.003 * np.linalg.norm(expected)
    np.testing.assert_array_equal(load(tmp_path, raw, MASKS, mosaic=False).intensities, raw)


@pytest.mark.parametrize("keys", [{"dark": 100}, {}])
def test_a_frame_with_no_light_over_its_dark_level(tmp_path, keys):
    light = COUNTS * np.reshape([1, 0, 1, 0.04], (4, 1, 1))  # the last is dim, but lit
    found = load(tmp_path, np.rint(light + RNG.normal(100, 3, light.shape)), MASKS, **keys)
    np.testing.assert_array_equal(found.masks, MASKS[[0, 2, 3]])


def test_unsigned_counts_in_a_signed_type(tmp_path):
    counts = (COUNTS * (60_000 / COUNTS.max())).astype("u2")
    np.testing.assert_array_equal(load(tmp_path, counts.view("i2"), MASKS).intensities, counts)
