"""Oblong frames give a scan's image oblong pixels, in the result and in all that is made of it."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import phaselift_cli

HEIGHT, WIDTH = 1e-10 * 3 / 75e-6 / np.array([16, 24])


def near(*sides):
    return pytest.approx(sides, rel=1e-5, abs=0)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("oblong") / "r.h5"
    optics = {"wavelength": 1e-10, "distance": 3, "detector_pixel": 75e-6}
    frames, at = rng.poisson(50, (9, 16, 24)), 3.0 * np.indices((3, 3)).reshape(2, -1).T
    brief = {"solver": {"iterations": 2}, "progress": False}
    phaselift_cli.reconstruct(frames, positions=at, optics=optics, **brief).save(path)
    return path


def test_every_export_has_both_sides(result, tfpr, tmp_path):
    options = "--export", tmp_path, "--format=tiff,ome-tiff,png,mat,cxi", "--stack"
    scores = json.loads(tfpr("evaluate", result, *options, tmp_path / "s.tif", "--json").stdout)
    assert (scores["pixel_size"] ** 2, scores["pixel_aspect"]) == near(HEIGHT * WIDTH, 1.5)
    assert "250 nm high, 166.7 nm wide" in tfpr("evaluate", result).stdout
    for name in ("r_phase.tif", "r_probe_amplitude.tif", "s.tif"):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert file.pages[0].resolution == near(1e-6 / WIDTH, 1e-6 / HEIGHT)
    with tifffile.TiffFile(tmp_path / "r.ome.tif") as file:
        stated = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (stated["PhysicalSizeY"], stated["PhysicalSizeX"]) == near(1e6 * HEIGHT, 1e6 * WIDTH)
    with Image.open(tmp_path / "r_phase.png") as file:
        assert file.info["dpi"] == near(0.0254 / WIDTH, 0.0254 / HEIGHT)
    stated = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    assert (stated["pixel_height"], stated["pixel_width"]) == near(HEIGHT, WIDTH)
    with h5py.File(tmp_path / "r.cxi") as file:
        sides = tuple(file[f"entry_1/image_1/{axis}_pixel_size"][()] for axis in "yx")
    assert sides == near(HEIGHT, WIDTH)


def test_a_map_is_drawn_to_scale(result):
    axes = phaselift_cli.load(result).plot().axes[0]
    label, bar = axes.artists[0].get_child().get_children()
    length, unit = label.get_text().split()
    metres = float(length) * {"nm": 1e-9, "µm": 1e-6}[unit]
    assert (axes.get_aspect(), bar.get_children()[0].get_width()) == near(1.5, metres / WIDTH)
