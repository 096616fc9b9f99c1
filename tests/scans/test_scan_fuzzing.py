"""Damaged scans load or are refused. TFPR_FUZZ=100 runs 100 times as many."""

import os
import random

import numpy as np
import pytest
import scan_files as files

from phaselift_cli.errors import InputError
from phaselift_cli.io.config.schema import DataSource
from phaselift_cli.io.measurements import load_measurement, source_files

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


@pytest.mark.parametrize("save", files.WAYS)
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
