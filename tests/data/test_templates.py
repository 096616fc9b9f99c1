"""`tfpr init` writes each instrument's own template."""

import re

import numpy as np
import pytest

from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.measurements import load_measurement


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", np.random.default_rng(0).random((9, 16, 16)))


@pytest.mark.parametrize("problem", REGISTRY)
def test_it_offers_what_the_instrument_needs_and_nothing_it_refuses(tfpr, tmp_path, problem):
    instrument, path = instrument_named(problem), tmp_path / "config.yaml"
    tfpr("init", "frames.npy", "--problem", problem, "-o", path)
    assert load_config(path).problem == problem
    assert not load_config(path).optics.stated()  # an example must not pass for a measured number
    text = re.sub(r"(?m)^( *)# (?= *\w+:(?<!Note:))", r"\1", path.read_text(encoding="utf-8"))
    path.write_text(text, encoding="utf-8")
    config = load_config(path)
    instrument.check(config.optics)
    for name in ("masks", "positions", "angles") if instrument.has_camera else ():
        assert bool(getattr(config.data, name)) == (name in instrument.entries)


def test_the_files_and_numbers_given_choose_the_instrument(tfpr, tmp_path):
    positions = 4.0 * np.indices((3, 3)).reshape(2, -1).T
    np.savetxt("scan.csv", positions, delimiter=",")
    tfpr("init", "frames.npy", "--positions=scan.csv", "--set=optics.pixel=20nm", "-o", "a.yaml")
    config = load_config(tmp_path / "a.yaml")
    assert (config.problem, config.optics.pixel) == ("ptychography", 20e-9)
    assert load_measurement(config.data).arrays["positions"].shape == positions.shape
    stack = tfpr("init", "frames.npy", "--set=optics.defocus_step=2um")
    assert "problem: through-focus" in stack.stdout and "defocus:" not in stack.stdout
    assert "Fill in your own wavelength, pixel" in stack.stdout
    refused = tfpr("init", "frames.npy", "--problem=pupil", "--positions=scan.csv", status=2)
    assert "--positions has no meaning" in refused.stderr
