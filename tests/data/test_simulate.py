"""`tfpr simulate`, against the model written with numpy."""

import json
import shutil

import h5py
import numpy as np
import pytest
from data_builders import measure, natural, picture
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from phaselift_cli.cli import simulate as command
from phaselift_cli.instruments.coded.masks import MASK_KINDS, draw_masks
from phaselift_cli.instruments.coded.simulation import simulate
from phaselift_cli.instruments.simulation import resized


def arrays(path):
    with h5py.File(path) as file:
        return file["intensities"][()], file["masks"][()], file["truth"][()]


@pytest.fixture
def images(tmp_path):
    (tmp_path / "imgs").mkdir()
    paths = [tmp_path / "imgs" / name for name in ("a 1.png", "b[2].tif", "é.png")]
    for path, name in zip(paths, ("camera", "cell", "retina"), strict=True):
        Image.fromarray(np.uint8(255 * picture(name, (9, 14)))).save(path)
    return paths


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(MASK_KINDS), st.integers(3, 12), st.integers(3, 12), st.integers(10, 30))
def test_frames_follow_the_model(kind, rows, columns, tenths):
    image = natural((rows, columns))
    frames, masks = simulate(image, masks=kind, num_masks=3, oversample=tenths / 10)
    shape = (-(-rows * tenths // 10), -(-columns * tenths // 10))
    np.testing.assert_allclose(frames, measure(image, masks, shape), atol=1e-11)


@pytest.mark.parametrize("kind", MASK_KINDS)
def test_masks_have_their_stated_moments(kind):
    masks = draw_masks(kind, (4, 100, 100), np.random.default_rng(0))
    expected = {"rademacher": (0, 1, 2), "gaussian": (0, 1, 3), "binary": (0.5, 0.5, 0.5)}
    expected |= {"phase": (0, 1, 1), "octanary": (0, 1, 2)}
    moments = masks.mean(), np.mean(abs(masks) ** 2), np.mean(abs(masks) ** 4)
    np.testing.assert_allclose(moments, expected[kind], rtol=0.05, atol=0.02)
    assert command.MASK_KINDS == MASK_KINDS


def test_noise_has_its_norm_and_leaves_the_masks_alone():
    clean, noisy = (simulate(natural((16, 16)), noise=noise, seed=3) for noise in (0, 0.05))
    np.testing.assert_array_equal(clean.masks, noisy.masks)
    error = np.linalg.norm(noisy.intensities - clean.intensities)
    assert error / np.linalg.norm(clean.intensities) == pytest.approx(0.05)


def test_photons_are_poisson_counts_of_the_stored_truth(tmp_path, tfpr, sample_data):
    path = tmp_path / "a.h5"
    tfpr("simulate", sample_data / "camera.png", "--size", 64, "--photons", 10, "-o", path)
    frames, masks, truth = arrays(path)
    means = measure(truth, masks, (128, 128))
    assert frames.dtype.kind == "i" and means.mean() == pytest.approx(10)
    assert np.mean((frames - means) ** 2) == pytest.approx(10, rel=0.03)


def test_amplitude_and_phase(tmp_path, tfpr, images):
    output = tfpr("simulate", images[0], "--phase", images[1], "-o", tmp_path / "a.h5").stdout
    frames, masks, truth = arrays(output.strip())
    np.testing.assert_allclose(truth, natural((9, 14)), atol=1e-12)
    np.testing.assert_allclose(frames, measure(truth, masks, (18, 28)), atol=1e-11)
    tfpr("simulate", images[0], "--phase", images[1], "--size", "5x7", "-o", tmp_path / "b.h5")
    assert arrays(tmp_path / "b.h5")[0].shape == (4, 10, 14)


def test_resizing_crops_the_middle_and_keeps_the_scale():
    ramp = 1e-60j * np.tile(np.arange(40.0), (20, 1))
    np.testing.assert_allclose(resized(ramp, (10, 10))[3] * 1e60, 1j * np.arange(10.5, 30, 2), 1e-5)


def test_an_items_data_depend_on_its_seed_and_name_alone(tmp_path, tfpr, images):
    def run(folder, *arguments, stdin=None):
        output = tfpr("simulate", *arguments, "--noise", 0.1, "-o", tmp_path / folder, stdin=stdin)
        return [arrays(line)[0].tobytes() for line in output.stdout.splitlines()]

    first = run("one", images[0].parent)
    assert run("two", "-", stdin="\0".join(map(str, images[::-1]))) == first[::-1]
    assert run("alone.h5", images[1]) == [first[1]]
    assert not set(run("three", *images, "--seed", 1)) & set(first)
    assert len({arrays(path)[1].tobytes() for path in (tmp_path / "one").iterdir()}) == 3


def test_equal_names_from_different_folders_keep_apart(tmp_path, tfpr, images):
    twin = shutil.copy(images[2], tmp_path / images[0].name)
    together = tfpr("simulate", images[0], twin, "-o", tmp_path / "x").stdout.splitlines()
    apart = [
        tfpr("simulate", path, "-o", f"{tmp_path}/y/", "--force").stdout.strip()
        for path in (images[0], twin)
    ]
    for one, other in (together, apart):
        assert not np.array_equal(arrays(one)[2], arrays(other)[2])


def test_outputs_need_force_and_inputs_are_never_replaced(tmp_path, tfpr, images):
    path = tmp_path / "a.h5"
    tfpr("simulate", images[0], "-o", path)
    before = path.read_bytes(), path.stat().st_ino
    assert "--force" in tfpr("simulate", images[0], "-o", path, status=2).stderr
    assert tfpr("simulate", images[0], "-o", path, "--resume").stdout == f"{path}\n"
    other = tfpr("simulate", images[0], "-o", path, "--resume", "--seed", 1, status=2)
    assert "other options" in other.stderr
    for inputs in ([path], [f"{path}:/truth"], [images[0], "--phase", path]):
        assert "is an input" in tfpr("simulate", *inputs, "-o", path, "--force", status=2).stderr
    assert (path.read_bytes(), path.stat().st_ino) == before
    tfpr("simulate", images[1], "-o", path, "--force")
    assert path.read_bytes() != before[0]


def test_one_bad_item_does_not_stop_the_rest(tmp_path, tfpr, images):
    images[1].write_text("no picture")
    result = tfpr("simulate", *images, "-o", tmp_path / "out", "--json", status=1)
    statuses = [json.loads(line)["status"] for line in result.stdout.splitlines()]
    assert statuses == ["done", "failed", "done"]
    assert "1 of 3 items failed" in result.stderr and "b[2].tif" in result.stderr


@pytest.mark.parametrize(
    "option, value, cause",
    [
        ("--oversample", 0.5, "--oversample"),
        ("--oversample", 1e5, "limit"),
        ("--noise", "nan", "finite"),
        ("--photons", 0, "--photons"),
        ("--photons", 1e30, "too many photons"),
        ("--photons", 1e-9, "no photon"),
        ("--num-masks", 10**6, "limit"),
        ("--size", 10**6, "limit"),
        ("--size", 0, "not a size"),
        ("--phase", "absent.png", "absent.png: no such file"),
    ],
)
def test_bad_options(tmp_path, tfpr, images, option, value, cause):
    result = tfpr("simulate", images[0], option, value, "-o", tmp_path / "a.h5", status=2)
    assert cause in result.stderr and not (tmp_path / "a.h5").exists()
