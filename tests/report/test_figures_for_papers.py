"""A cell on a faulty bench, from its frames to files with lengths. Other readers open them."""

import json
import re
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image, ImageSequence

from benchmarks.series import acquire, cell
from phaselift_cli.io.store.exports import export_picture
from phaselift_cli.io.store.picture import Picture
from phaselift_cli.report.figures import map_row
from phaselift_cli.report.maps import amplitude_map

SIZE = 32


@pytest.fixture(scope="module")
def folder(tfpr, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cell"), np.random.default_rng(0)
    for name, time in enumerate((0.9, 0.95, 1)):
        acquire(folder / f"{name}.h5", SIZE, time, 1000, rng)
    tfpr("reconstruct", folder, "--series", "-o", folder / "out", "--threads=1")
    return folder


def pages(path):
    with Image.open(path) as tiff:
        tags = dict(tiff.tag_v2)
        return np.array([np.array(page) for page in ImageSequence.Iterator(tiff)]), tags


def imagej(tags):
    return dict(line.split("=") for line in tags[270].split())


def ome(tags):
    pixels = ElementTree.fromstring(tags[270].encode("latin-1")).find(".//{*}Pixels")
    return pixels.attrib, [each.get("Name") for each in pixels.findall("{*}Channel")]


def test_a_cell_of_nine_radians_is_exported_with_its_lengths(tfpr, folder, tmp_path):
    options = "--export", tmp_path, "--format=tiff,ome-tiff,png,mat,cxi", "--flatten=curvature"
    scores = json.loads(tfpr("evaluate", folder / "out/2.h5", *options, "--json").stdout)
    assert scores["ambiguities"] == "a complex factor, a tilt and a defocus"
    truth = cell(SIZE, 1)[1]
    [phase], tags = pages(tmp_path / "2_unwrapped.tif")
    assert np.abs(phase - truth).max() < 0.4
    assert (imagej(tags)["unit"], imagej(tags)["vunit"]) == ("um", "rad")
    assert 1 / float(tags[282]) == 1 / float(tags[283]) == pytest.approx(32)
    np.testing.assert_allclose(pages(tmp_path / "2_opl.tif")[0][0], phase * 633 / (2 * np.pi), 1e-5)

    planes, tags = pages(tmp_path / "2.ome.tif")
    pixels, channels = ome(tags)
    assert (float(pixels["PhysicalSizeY"]), pixels["PhysicalSizeYUnit"]) == (32, "µm")
    np.testing.assert_array_equal(planes[channels.index("unwrapped phase (rad)")], phase)
    with Image.open(tmp_path / "2_phase.png") as png:
        assert 0.0254 / png.info["dpi"][0] == pytest.approx(32e-6)
    assert scipy.io.loadmat(tmp_path / "2.mat")["pixel_size"] == 32e-6
    with h5py.File(tmp_path / "2.cxi") as cxi:
        assert cxi["entry_1/image_1/image_size"][:2] == pytest.approx(SIZE * 32e-6)
        assert cxi["entry_1/image_1/source_1/energy"][()] == pytest.approx(3.138e-19, 1e-3, 0)


@pytest.mark.parametrize("size", [1.2345e-11, 178.66e-9, 0.03])
def test_any_pixel_size_fits_a_tiff(size, tmp_path):
    export_picture(Picture(np.ones((2, 3), complex), None, size), tmp_path / "a", ["tiff", "png"])
    assert 1e-6 / float(pages(tmp_path / "a_phase.tif")[1][282]) == pytest.approx(size, 1e-6, 0)


def test_a_reference_is_divided_out(tfpr, folder, tmp_path):
    first, last = folder / "out/0.h5", folder / "out/2.h5"
    tfpr("evaluate", last, "--reference", first, "--export", tmp_path)
    expected = cell(SIZE, 1)[1] - cell(SIZE, 0.9)[1]
    assert np.abs(pages(tmp_path / "2_unwrapped.tif")[0] - expected).max() < 0.15
    assert np.median(pages(tmp_path / "2_amplitude.tif")[0]) == pytest.approx(1, abs=0.1)
    np.save(tmp_path / "small.npy", np.ones((3, 3)))
    options = "--reference", tmp_path / "small.npy", "--export", tmp_path / "other"
    assert "small.npy is" in tfpr("evaluate", last, *options, status=2).stderr
    np.savez(tmp_path / "blank.npz", intensities=np.ones((2, 9, 9)), truth=np.ones((SIZE, SIZE)))
    options = "--export", tmp_path / "third", "--reference"
    assert (
        "measurement" in tfpr("evaluate", last, *options, tmp_path / "blank.npz", status=2).stderr
    )
    tfpr("evaluate", last, *options, f"{tmp_path}/blank.npz:truth")
    assert "--export" in tfpr("evaluate", "--flatten", last, status=2).stderr


def test_a_stack_has_a_time_axis_in_the_order_of_the_series(tfpr, folder, tmp_path):
    shuffled = [folder / f"out/{name}.h5" for name in (2, 0, 1)]
    for name in ("a.tif", "a.ome.tif"):
        options = "--stack", tmp_path / name, "--interval=2.5", "--flatten=curvature"
        tfpr("evaluate", *shuffled, *options)
    planes, tags = pages(tmp_path / "a.tif")
    assert {"frames": "3", "channels": "4", "finterval": "2.5"}.items() <= imagej(tags).items()
    assert "slices" not in imagej(tags)
    truths = [cell(SIZE, time)[1] for time in (0.9, 0.95, 1)]
    assert np.abs(planes[2::4] - truths).max() < 0.4
    assert (np.diff(planes[2::4].mean(axis=(1, 2))) > 0).all()
    same, tags = pages(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(same, planes)
    assert [ome(tags)[0][key] for key in ("SizeT", "SizeZ", "TimeIncrement")] == ["3", "1", "2.5"]
    assert "TIFF" in tfpr("evaluate", *shuffled, "--stack", tmp_path / "a.h5", status=2).stderr


def test_the_report_of_a_series_runs_in_time(tfpr, folder, tmp_path):
    tfpr("evaluate", *(folder / f"out/{n}.h5" for n in (2, 0, 1)), "--report", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert re.findall(r'<img id="(\w+)"', page) == ["film", "trend"]
    assert re.findall(r"(\d)\.h5</div>", page) == ["0", "1", "2"]


def test_a_scale_bar_spans_its_pixels_in_a_map_that_is_shrunk():
    axes = map_row([amplitude_map(np.ones((10, 1600))).sized(2e-6)]).axes[0]
    label, bar = axes.artists[0].get_child().get_children()
    assert (label.get_text(), np.ptp(axes.get_xlim())) == ("1 mm", 1600)
    assert bar.get_children()[0].get_width() == pytest.approx(500)
