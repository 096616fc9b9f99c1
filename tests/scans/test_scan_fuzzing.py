"""Damaged scans load or are refused. TFPR_FUZZ=100 runs 100 times as many."""

import os
import random

import numpy as np
import pytest
import scan_files as files

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.workflows.problems import load_problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCALE = int(os.environ.get("TFPR_FUZZ", "1"))
WORDS = [*",;\t\n \"'#[]()-+.e\0µ°", "nan", "1e999", "9" * 400, "x", "um", "(px)", "1,5", "\n\n"]


def is_loaded(source, folder):
    try:
        found = load_measurement(source)
    except InputError as error:
        assert str(folder) in str(error)
        return False
    assert all(np.isfinite(each).all() for each in found.arrays.values())
    assert len(found.arrays["positions"]) == len(found.intensities)
    return True


@pytest.mark.parametrize("save", files.WAYS + files.VARIATIONS * (SCALE > 1))
def test_damaged_scan_files(tmp_path, save):
    source, rng = DataSource(**save(tmp_path)), random.Random(save.__name__)
    for _ in range(8 * SCALE):
        content = (path := rng.choice(source_files(source))).read_bytes()
        spoilt = bytearray(content)
        for _ in range(rng.choice([1, 4])):
            spoilt[rng.randrange(len(content))] = rng.choice([0, 127, 255, rng.randrange(256)])
        path.write_bytes(spoilt)
        is_loaded(source, tmp_path)
        path.write_bytes(content)


def test_mistyped_tables(tmp_path):
    source, rng = DataSource(**files.tiff_and_csv(tmp_path)), random.Random(0)
    clean, outcomes = source.positions.read_text(), set()
    for _ in range(150 * SCALE):
        at = rng.randrange(rng.choice([9, len(clean)]))
        typed = "".join(rng.choices(WORDS, k=rng.choice([1, 2, 4])))
        source.positions.write_text(clean[:at] + typed + clean[at + rng.randrange(60) :], "utf-8")
        outcomes.add(is_loaded(source, tmp_path))
    assert outcomes == {False, True}


def test_mistyped_angles_units_and_optics(tmp_path):
    """As far as the problem, which is where the angles meet the optics."""
    rng, outcomes = random.Random(0), set()
    np.save(tmp_path / "a.npy", files.FRAMES)
    clean = "kx,ky\n" + "".join(f"{x:.4f},{y:.4f}\n" for y, x in files.POSITIONS / 70)
    numbers = ["0", "1e-9", "0.05", "1.3", "90", "1e4", "-1"]
    values = [*numbers, "deg", "mm", "px", "Å", "true", "1 nm", "3 um", "5 cm"]
    keys = [f"optics.{key}" for key in ("pixel", "na", "index", "distance", "wavelength")]
    keys += ["data.angle_unit", "optics.scan_rotation", "optics.scan_scale", "optics.scan_mirrored"]
    usual = ["optics.wavelength=532nm", "optics.pixel=2um", "optics.na=0.1"]
    usual += [f"data.intensities={tmp_path / 'a.npy'}", f"data.angles={tmp_path / 'a.csv'}"]
    for _ in range(60 * SCALE):
        at, typed = rng.randrange(len(clean)), rng.choice(["", "", *WORDS, *numbers])
        (tmp_path / "a.csv").write_text(clean[:at] + typed + clean[at:], "utf-8")
        changes = [f"{key}={rng.choice(values)}" for key in rng.sample(keys, rng.randrange(3))]
        try:
            config = load_config(None, [*usual, *changes])
            problem = load_problem(config.source_for(), config, 1).problem
            assert np.isfinite(problem.first_image()).all()
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert len(outcomes) == 2
