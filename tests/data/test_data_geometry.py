"""Zero frequency, flips, transposes, crops and the order of masks."""

import json
import re
from itertools import product

import numpy as np
import pytest
from data_builders import (
    centred,
    load,
    measure,
    natural,
    picture,
    refusal,
    said,
    save_hdf5,
    save_own,
    scene,
)

from phaselift_cli.instruments.coded.advice import likely_mismatch
from phaselift_cli.instruments.coded.masks import MASK_KINDS, draw_masks
from phaselift_cli.io.measurements import load_measurement

UNDO = {"none": np.s_[:], "vertical": np.s_[:, ::-1], "horizontal": np.s_[:, :, ::-1]}
UNDO["both"] = np.s_[:, ::-1, ::-1]


def stored(frames, transpose, flip):
    frames = frames[UNDO[flip]]
    return frames.swapaxes(1, 2) if transpose else frames


@pytest.mark.parametrize("kind", MASK_KINDS)
@pytest.mark.parametrize("frame_shape", [(41, 47), (40, 48), (21, 25)])
def test_centred_patterns_equal_corner_ones(tmp_path, kind, frame_shape):
    frames, masks = scene(kind, frame_shape=frame_shape)
    for setting in ("auto", "center"):
        found = load(tmp_path, centred(frames), masks, zero_frequency=setting)
        np.testing.assert_array_equal(found.intensities, frames)
        assert ("centre" in said(found)) == (setting == "auto")


def test_a_strong_phase_does_not_pass_for_an_off_centre_beam(tmp_path):
    image = picture("cell", (32, 32)) * np.exp(2j * np.pi * picture("camera", (32, 32)))
    masks = draw_masks("phase", (4, 32, 32), np.random.default_rng(0))
    found = load(tmp_path, centred(frames := measure(image, masks, (64, 64))), masks)
    np.testing.assert_array_equal(found.intensities, frames)
    assert "though the light is centred on" in said(found)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_an_off_centre_beam_is_found_in_noisy_frames(tmp_path, scale):
    frames, masks = scene("rademacher")
    frames = scale * np.random.default_rng(0).poisson(2 * frames / frames.mean())
    found = load(tmp_path, np.roll(frames, (17, 29), (1, 2)), masks / scale)
    np.testing.assert_array_equal(found.intensities, frames)
    assert "[17, 29]" in said(found) and "data.zero_frequency" in said(found)


@pytest.mark.parametrize("kind", MASK_KINDS)
def test_clean_corner_data_are_never_moved_or_blamed(tmp_path, kind):
    rng = np.random.default_rng(3)
    for size, padding, count in product((4, 9, 32), (1, 2), (1, 4)):
        rows, columns = np.indices((size, size))
        points = np.zeros((size, size))
        points[1, 1] = points[3, 3] = 1
        for image in (
            rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)),
            natural((size, size)),
            (rows + columns) % 2,
            points,
        ):
            masks = draw_masks(kind, (count, size, size), rng)
            frames = measure(image, masks, (size * padding,) * 2)
            if frames.any(axis=(1, 2)).all():
                found = load(tmp_path, frames, masks)
                np.testing.assert_array_equal(found.intensities, frames)
                assert image is points or likely_mismatch(frames, masks, None) is None


def test_tilted_objects_keep_their_tilt(tmp_path):
    masks = scene("phase")[1]
    rows, columns = np.indices((20, 24))
    frames = measure(natural((20, 24)) * np.exp(0.9j * rows), masks, (40, 48))
    found = load(tmp_path, frames, masks)
    np.testing.assert_array_equal(found.intensities, frames)
    assert "data.zero_frequency" in said(found)
    # At the highest frequency, only a file's own word tells a tilt from a centred pattern.
    frames = measure(natural((20, 24)) * (-1) ** (rows + columns), masks, (40, 48))
    save_own(tmp_path / "own.h5", frames, masks)
    np.testing.assert_array_equal(load_measurement(tmp_path / "own.h5").intensities, frames)


def test_frames_without_a_sign_of_the_beam_name_the_key(tmp_path):
    masks = scene("phase")[1]
    frames = measure(np.random.default_rng(0).normal(size=(20, 24)), masks, (40, 48))
    assert "assumed the corner; data.zero_frequency" in said(load(tmp_path, centred(frames), masks))


@pytest.mark.parametrize("transpose, flip", list(product((False, True), UNDO)))
def test_flips_and_transposes_are_undone(tmp_path, transpose, flip):
    frames, masks = scene("phase")
    raw = stored(np.roll(frames, (17, 29), (1, 2)), transpose, flip)
    beam = tuple(np.argwhere(raw[0] == frames[0, 0, 0])[0].tolist())
    for setting in ("auto", beam):
        found = load(tmp_path, raw, masks, transpose=transpose, flip=flip, zero_frequency=setting)
        np.testing.assert_array_equal(found.intensities, frames)
        assert (str(list(beam)) in said(found)) == (setting == "auto")


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("transpose, flip", list(product((False, True), UNDO))[1:])
@pytest.mark.parametrize("kind", ["phase", "rademacher", "binary"])
def test_the_advice_on_orientation_restores_the_frames(tmp_path, kind, transpose, flip, is_centred):
    frames, masks = scene(kind, shape=(24, 24), frame_shape=(48, 48))
    raw = stored(centred(frames) if is_centred else frames, transpose, flip)
    found = load(tmp_path, raw, masks)
    advice = likely_mismatch(found.intensities, found.masks, None)
    if kind != "phase" and (transpose, flip) == (False, "both"):
        assert "flip" not in str(advice)  # with real masks, the conjugate object gives these data
    else:
        keys = dict(re.findall(r"data\.(\w+): (\w+)", advice))
        np.testing.assert_array_equal(load(tmp_path, raw, masks, **keys).intensities, frames)


@pytest.mark.parametrize("kind", MASK_KINDS)
@pytest.mark.parametrize("order", [[1, 0, 2, 3], [2, 0, 3, 1]])
def test_the_advice_on_order_restores_the_masks(tmp_path, kind, order):
    frames, masks = scene(kind)
    found = load(tmp_path, centred(frames), masks[order])
    advice = likely_mismatch(found.intensities, found.masks, None)
    advised = json.loads(re.search(r"data.mask_order: (\[.*\])", advice)[1])
    np.testing.assert_array_equal(
        load(tmp_path, frames, masks[order], mask_order=advised).masks, masks
    )


def test_advice_on_shifts_and_exposures():
    frames, masks = scene("phase")
    advice = likely_mismatch(np.roll(frames, (5, -7), (1, 2)), masks, None)
    assert "5 rows and -7 columns" in advice and "data.zero_frequency" in advice
    frames[2] *= 3
    assert "[1, 1, 3, 1]: set data.exposure" in likely_mismatch(frames, masks, None)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda frames: frames[:, ::-1], "data.flip"),
        (lambda frames: frames.swapaxes(1, 2), "data.transpose"),
        (lambda frames: frames[::-1], "data.mask_order"),
    ],
)
def test_mismatched_frames_get_a_poor_verdict_with_the_cause(tmp_path, tfpr, spoil, cause):
    frames, masks = scene("rademacher", shape=(24, 24), frame_shape=(48, 48))
    path = save_hdf5(tmp_path / "a.h5", intensities=spoil(frames), masks=masks)
    output = tfpr("reconstruct", path, "--json", "--set", "solver.iterations=60").stdout
    assert json.loads(output)["verdict"] == "poor" and cause in output


@pytest.mark.parametrize("window", [np.s_[:, 11:29, 13:35], np.s_[:, 4:30, 16:47]])
def test_a_cropping_detector_is_embedded_as_invalid_pixels(tmp_path, window):
    frames, masks = scene("phase")
    seen = np.zeros(frames.shape, bool)
    seen[window] = True
    found = load(tmp_path, centred(frames)[window], masks, full_shape=(40, 48))
    np.testing.assert_array_equal(centred(found.valid), seen)
    np.testing.assert_array_equal(found.intensities, frames * found.valid)


def test_geometry_that_cannot_be(tmp_path):
    frames, masks = scene()
    assert "outside" in refusal(load, tmp_path, frames, masks, zero_frequency=(40, 0))
    assert "smaller than the frames" in refusal(load, tmp_path, frames, masks, full_shape=(30, 50))
    assert "data.full_shape" in refusal(load, tmp_path, frames[:, :18, :18], masks)
    assert "data.transpose" in refusal(load, tmp_path, frames[:, :24, :20], masks)
    assert "from 0 to 3" in refusal(load, tmp_path, frames, masks, mask_order=(1, 2, 3, 4))
    assert "limit" in refusal(load, tmp_path, frames, masks, full_shape=(10**6, 10**6))
