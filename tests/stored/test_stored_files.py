"""Files that earlier versions wrote must open, and resume, for ever."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from phaselift_cli.io.store.results import read_result

HERE = Path(__file__).parent
CHECKPOINTS = sorted(path.relative_to(HERE).as_posix() for path in HERE.glob("v*/checkpoint_*.h5"))


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(HERE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def error_of(tfpr, result):
    return json.loads(tfpr("evaluate", result, "--json").stdout)["relative_error"]


def test_version_1_opens(tfpr):
    assert len(CHECKPOINTS) >= 2
    assert error_of(tfpr, "v1/result.h5") < 1e-4
    result = read_result(Path("v1/result.h5"))
    assert result.summary["verdict"] == "good"
    assert result.snapshot(10)["vectors"].shape[1:] == (12, 12)
    tfpr("reconstruct", "v1/measurement.h5", "-o", "new.h5")
    assert error_of(tfpr, "new.h5") < 1e-4


@pytest.mark.parametrize("name", [*CHECKPOINTS, "v1/result.h5"])
def test_stored_runs_go_on(tfpr, name):
    before = read_result(Path(name))
    data = Path(name).with_name("measurement.h5")
    options = ["--resume", "--set=solver.iterations=2000"]
    assert "resuming" in tfpr("reconstruct", data, "-o", name, *options).stderr
    after = read_result(Path(name))
    done = len(before.log["residual"])
    assert after.finished
    np.testing.assert_array_equal(after.log["residual"][:done], before.log["residual"])
    assert error_of(tfpr, name) < 1e-4
