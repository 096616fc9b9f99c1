"""A released checkpoint of any stage and solver goes on as the release itself went on."""

import json
import tarfile
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from phaselift_cli.core.state import StateError, Stateful
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.store.results import read_result, read_state
from phaselift_cli.solvers.course import Course
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.workflows.problems import load_problem

V1 = Path(__file__).parent / "v1"
STAGES = json.loads((V1 / "stages.json").read_text())
UNFINISHED = [name for name, stage in STAGES.items() if stage["residuals"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stages")
    with tarfile.open(V1 / "stages.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def restored(folder, name, state=None):
    config = load_config(None, STAGES[name]["keys"])
    problem = load_problem(folder / STAGES[name]["data"], config, 1).problem
    return Reconstruction(problem, config, state=state or read_state(folder / name))


def goes_on_as_stored(folder, name):
    expected = STAGES[name]["residuals"]
    found = [row["residual"] for row in islice(restored(folder, name).steps(), len(expected))]
    # Another vector width rounds otherwise, and ten steps enlarge that.
    return len(found) == len(expected) and np.allclose(found, expected, rtol=2e-3, atol=2e-6)


def test_every_stage_is_stored():
    stages = {name.split(".")[1] for name in STAGES}
    regularising = {f"regularise-{stage}" for stage in ("path", "loose", "final")}
    assert stages == {"lifted", "fit", "reflect", "lifted-again", "polish", "done", *regularising}


@pytest.mark.parametrize("name", UNFINISHED)
def test_the_next_residuals_are_those_of_the_release(folder, name):
    assert goes_on_as_stored(folder, name)


@pytest.mark.parametrize("name", UNFINISHED)
def test_a_dropped_course_is_noticed(folder, name, monkeypatch):
    def forgetful(self, state):
        pass

    for course in Course.__subclasses__():
        monkeypatch.setattr(course, "restore", forgetful, raising=False)
    assert not goes_on_as_stored(folder, name)


@pytest.mark.parametrize("name", ["default.done.h5", "noisy.done.h5", "scarce.reflect.h5"])
def test_the_command_takes_them_up(tfpr, folder, tmp_path, name):
    """So the header, the checksum and the stored config all still hold."""
    before, output = read_result(folder / name), tmp_path / name
    output.write_bytes((folder / name).read_bytes())
    limit = f"--set=solver.iterations={before.summary['iterations'] + 3}"
    run = tfpr("reconstruct", folder / STAGES[name]["data"], "-o", output, "--resume", limit)
    assert "resuming" in run.stderr
    if before.finished:
        after = read_result(output)
        assert after.summary["iterations"] == before.summary["iterations"]
        np.testing.assert_allclose(after.image, before.image, atol=1e-4)


@pytest.mark.parametrize("change", [lambda course: course.pop("left"), lambda c: c.update(odd=1)])
def test_a_state_with_a_key_too_few_or_too_many_is_refused(folder, change):
    state = read_state(folder / "noisy.fit.h5")
    change(state["course"])
    with pytest.raises(StateError):
        restored(folder, "noisy.fit.h5", state)


def test_a_subclass_adds_to_the_arrays_in_data_order():
    class Base(Stateful):
        kept = in_data_order = ("first",)
        first = second = np.ones(2)

    class Derived(Base):
        kept = in_data_order = ("second",)

    assert [value["type"] for value in Derived().state().values()] == ["data", "data"]
