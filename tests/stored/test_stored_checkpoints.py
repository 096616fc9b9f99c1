"""A released checkpoint of any instrument, step and solver goes on from its estimate."""

import json
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from phaselift_cli.core.state import Stateful
from phaselift_cli.io.store.results import read_result

HERE = Path(__file__).parent
FIRST = json.loads((HERE / "v1" / "stages.json").read_text())
SECOND = json.loads((HERE / "v2" / "runs.json").read_text())
with tarfile.open(HERE / "v2" / "runs.tar.xz") as archive:
    RUNS = {f"v2/{n}": SECOND[n.split(".")[0]] for n in archive.getnames() if n.count(".") == 2}
RUNS |= {f"v1/{name}": run for name, run in FIRST.items()}
CONVEX = [name for name in FIRST if "polish=false" in FIRST[name]["keys"]]
UNFINISHED = [name for name in RUNS if ".done." not in name]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for name in ("v1/stages.tar.xz", "v2/runs.tar.xz"):
        with tarfile.open(HERE / name) as archive:
            archive.extractall(folder / name[:2], filter="data")
    return folder


@pytest.fixture
def resume(tfpr, folder, tmp_path):
    def run(name, *keys, change=lambda file: None, status=0):
        output = Path(shutil.copy(folder / name, tmp_path / "result.h5"))
        with h5py.File(output, "r+") as file:
            change(file)
        options = (f"--set={key}" for key in (*RUNS[name]["keys"], *keys))
        data = folder / name[:2] / RUNS[name]["data"]
        done = tfpr("reconstruct", data, "-o", output, "--resume", *options, status=status)
        return done.stderr, read_result(output)

    return run


def test_every_stage_and_instrument_is_stored(folder):
    stages = {name.split(".")[1] for name in FIRST}
    regularising = {f"regularise-{stage}" for stage in ("path", "loose", "final")}
    assert stages == {"lifted", "fit", "reflect", "lifted-again", "polish", "done", *regularising}
    problems = {read_result(folder / f"v2/{name}.done.h5").summary["problem"] for name in SECOND}
    assert len(problems) == 8


@pytest.mark.parametrize("name", [name for name in UNFINISHED if name.startswith("v2")])
def test_it_keeps_its_log_and_ends_as_the_release_did(folder, resume, name):
    before, (said, after) = read_result(folder / name), resume(name)
    assert "resuming" in said and after.finished
    for column, values in before.log.items():
        kept = after.log[column][tuple(map(slice, values.shape))]
        np.testing.assert_array_equal(kept, values, column)
    assert set(before.snapshot_iterations) <= set(after.snapshot_iterations)
    released = read_result(folder / f"{name.split('.')[0]}.done.h5").summary
    figure = "amplitude_residual" if released["amplitude_residual"] else "residual"
    assert after.summary[figure] < 1.1 * released[figure] + 1e-4
    assert after.summary["verdict"] != "poor" or released["verdict"] == "poor"


@pytest.mark.parametrize("name", [name for name in UNFINISHED if name[3:] not in CONVEX])
def test_it_goes_on_from_its_estimate(folder, resume, name):
    before = read_result(folder / name)
    done = before.summary["iterations"]
    after = resume(name, f"solver.iterations={done + 1}")[1]
    assert after.summary["iterations"] == len(after.log["residual"]) == done + 1
    if before.summary["rank"] > 1:  # it takes the strongest component
        match = abs(np.vdot(after.image, before.image))
        assert match > 0.95 * np.linalg.norm(after.image) * np.linalg.norm(before.image)
    else:
        figure = "amplitude_residual" if "amplitude_residual" in before.log else "residual"
        assert after.log[figure][-1] < 1.5 * before.log[figure][-1] + 1e-5


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_run_keeps_its_dual_variable(folder, resume, name):
    expected = FIRST[name]["residuals"]
    limit = read_result(folder / "v1" / name).summary["iterations"] + len(expected)
    found = resume(f"v1/{name}", f"solver.iterations={limit}")[1].log["residual"][-1]
    assert found < 1.5 * expected[-1]


@pytest.mark.parametrize("name", [name for name in RUNS if name not in UNFINISHED])
def test_a_result_is_scored_as_it_was_and_needs_no_more_work(tfpr, folder, resume, name):
    before = read_result(folder / name)
    scores = json.loads(tfpr("evaluate", folder / name, "--json").stdout)
    assert scores["residual"] == pytest.approx(before.summary["residual"], rel=0.03, abs=1e-5)
    np.testing.assert_array_equal(resume(name)[1].image, before.image)


def test_a_state_that_is_not_whole_is_refused(resume):
    said = resume("v2/convex.middle.h5", change=lambda file: file["state"].clear(), status=2)[0]
    assert "its state is not whole" in said


def test_a_subclass_adds_to_the_arrays_in_data_order():
    class Base(Stateful):
        kept = in_data_order = ("first",)
        first = second = np.ones(2)

    class Derived(Base):
        kept = in_data_order = ("second",)

    assert [value["type"] for value in Derived().state().values()] == ["data", "data"]
