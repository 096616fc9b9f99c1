"""Partially coherent and broadband light, from `simulate` to the report."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.instruments.coded.bench.setup import condensed

CAMERA = Path(__file__).parents[2] / "sample_data" / "camera.png"
SMALL = (CAMERA, "--size", 16, "--masks", "phase", "-o", "data.h5")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scores(tfpr, *options):
    return json.loads(tfpr("evaluate", "data.result.h5", "--json", *options).stdout)


def test_modes_are_scored_exported_and_drawn(tfpr):
    tfpr("simulate", *SMALL, "--num-masks", 8, "--modes", "0.2,0.8")
    tfpr("reconstruct", "data.h5", "--set=calibrate=none")
    found = scores(tfpr, "--export", "out", "--format", "npy", "--report", "page.html")
    assert found["rank"] == 2
    assert max(found["tensor_error"], found["relative_error"], found["residual"]) < 1e-4
    assert "80.0%" in Path("page.html").read_text()
    modes = np.load("out/data.result_modes.npy")
    with h5py.File("data.h5") as file:
        assert abs(modes) == pytest.approx(abs(file["truth_modes"][()]), abs=1e-3)
    np.save("truth.npy", modes * np.sqrt([1, 2])[:, None, None])
    expected = 0.2 / np.hypot(0.8, 0.4)
    assert scores(tfpr, "--truth", "truth.npy")["tensor_error"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--modes", "0.5"], "a count, or several weights"),
        (["--modes", "2", "--coherence", "5"], "leave out --modes"),
        (["--coherence", "0.5"], "more than 128 modes"),
        (["--set", "optics.bandwidth=400 nm"], "from optics.wavelength"),
        (["--set", "optics.spectrum_weights=[1, 2]"], "one value for each"),
    ],
)
def test_light_that_makes_no_sense_is_refused(tfpr, options, message):
    assert message in tfpr("simulate", *SMALL, *options, status=2).stderr


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(8, 128))
def test_a_few_lines_smear_a_fringe_as_the_whole_spectrum_does(seed, pixels):
    weights = np.random.default_rng(seed).random(60)
    whole = tuple(zip(np.linspace(0.97, 1.03, 60), weights / weights.sum(), strict=True))
    few = condensed(whole, pixels)

    def fringe(lines):  # of two points half the masks apart, at the pattern's edge
        return sum(share * np.exp(0.5j * np.pi * pixels / ratio) for ratio, share in lines)

    assert len(few) <= 10
    assert fringe(few) == pytest.approx(fringe(whole), abs=1e-3)


def test_a_stated_spectrum_explains_what_one_wavelength_cannot(tfpr):
    spectrum = ["--set=optics.spectrum=[600 nm, 660 nm]", "--set=optics.spectrum_weights=[1, 2]"]
    tfpr("simulate", *SMALL, "--set=optics.distance=20 mm", *spectrum)
    run = ("reconstruct", "data.h5", "--force", "--set=calibrate=none", "--set=modes=1")
    tfpr(*run)
    stated = scores(tfpr)
    tfpr(*run, "--set=optics.spectrum=[633 nm]", "--set=optics.spectrum_weights=[1]")
    assert stated["residual"] < scores(tfpr)["residual"] / 3
    assert stated["relative_error"] < 0.08
