"""A scan's report and exports hold its probe, and take no scale from its unlit border."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

from phaselift_cli.io.store.exports import export_picture
from phaselift_cli.io.store.results import read_result
from phaselift_cli.report.plots import overview_maps
from phaselift_cli.workflows.evaluate import References, evaluate
from phaselift_cli.workflows.presenting import Presenter


def solved(tfpr, sample_data, folder, problem):
    pictures = sample_data / "camera.png", "--phase", sample_data / "cell.png"
    tfpr("simulate", *pictures, "--size=48", f"--problem={problem}", "-o", folder / "a.h5")
    keys = "--set=solver.iterations=30", "--set=snapshots.every=10"
    tfpr("reconstruct", folder / "a.h5", "-o", folder / "r.h5", *keys)
    return read_result(folder / "r.h5")


@pytest.fixture(scope="module")
def result(tfpr, sample_data, tmp_path_factory):
    return solved(tfpr, sample_data, tmp_path_factory.mktemp("scan"), "ptychography")


def test_the_report_and_the_exports_hold_the_probe(tfpr, result, tmp_path):
    outputs = "--report", tmp_path / "r.html", "--export", tmp_path, "--format", "npy"
    tfpr("evaluate", result.path, *outputs)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "each incoherent mode" in page and "over the lit region" in page
    assert np.array_equal(np.load(tmp_path / "r_probe.npy"), result.arrays["probe"])


def test_a_microscopes_report_holds_the_pupil_and_the_angles(tfpr, sample_data, tmp_path):
    path = solved(tfpr, sample_data, tmp_path, "fourier-ptychography").path
    tfpr("evaluate", path, "--plots", tmp_path)
    assert {"r_probe.png", "r_angles.png"} <= {each.name for each in tmp_path.iterdir()}


def test_the_unlit_border_sets_no_scale_and_no_score(result, tmp_path):
    lit = result.arrays["lit"]
    assert 0.1 < lit.mean() < 0.9
    wild = replace(result, image=np.where(lit, result.image, 1e4j))
    plain, spoilt = (evaluate(each, References()) for each in (result, wild))
    for score in ("relative_error", "psnr", "ssim"):
        assert getattr(spoilt.scores, score) == pytest.approx(getattr(plain.scores, score))
    for truth in (True, False):
        shown = (each if truth else replace(each, comparison=None) for each in (plain, spoilt))
        for one, other in zip(*map(overview_maps, shown), strict=True):
            assert other.high == pytest.approx(one.high) and np.isnan(other.values[~lit]).all()
    export_picture(Presenter(None, None, None).picture(spoilt), tmp_path / "r", ["png", "tiff"])
    brightest = pytest.approx(np.abs(result.image[lit]).max())
    with Image.open(tmp_path / "r_amplitude.png") as png:
        assert float(png.text["white"]) == brightest
    with tifffile.TiffFile(tmp_path / "r_amplitude.tif") as tiff:
        assert tiff.imagej_metadata["max"] == brightest
