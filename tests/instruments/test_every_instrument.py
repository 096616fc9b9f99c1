"""Each row of the registry works in every command."""

import json

import h5py
import numpy as np
import pytest

from phaselift_cli import load, reconstruct
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.store.results import read_result
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.workflows.problems import load_problem

CAMERAS = [name for name in REGISTRY if instrument_named(name).has_camera]


def specimen(name, sample_data):
    """A cdi frame is four times as wide, and a disc so small is hardly told from its twin."""
    picture, size = ("camera", 12) if name == "cdi" else ("retina", 48 if name in CAMERAS else 16)
    return sample_data / f"{picture}.png", "--phase", sample_data / "cell.png", f"--size={size}"


@pytest.fixture(scope="module", params=CAMERAS)
def data(request, tfpr, sample_data, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.h5"
    options = "--photons=3000", f"--problem={request.param}"
    tfpr("simulate", *specimen(request.param, sample_data), *options, "-o", path)
    return path


@pytest.mark.parametrize("name", REGISTRY)
def test_python_and_the_command_give_the_same_image(name, tfpr, sample_data, tmp_path):
    path = tmp_path / "data.h5"
    tfpr("simulate", *specimen(name, sample_data), "--noise=0.01", f"--problem={name}", "-o", path)
    tfpr("reconstruct", path, "-o", tmp_path / "a.h5", "--set=solver.iterations=60", "--threads=1")
    with h5py.File(path) as file:
        first, *others = (each for each in instrument_named(name).entries if each in file)
        frames, arrays = file[first][()], {each: file[each][()] for each in others}
        arrays |= {"problem": name, "optics": json.loads(file.attrs.get("optics", "{}"))}
    for data, keywords in ((path, {}), (frames, arrays)):
        found = reconstruct(data, solver={"iterations": 60}, progress=False, **keywords)
        np.testing.assert_array_equal(found.image, load(tmp_path / "a.h5").image)
    found.save(tmp_path / "b.h5")
    assert load(tmp_path / "b.h5").plot().axes


def test_it_is_inspected_solved_and_scored(tfpr, data, tmp_path):
    facts = json.loads(tfpr("inspect", data, "--json").stdout)
    config, result = tmp_path / "config.yaml", tmp_path / "result.h5"
    tfpr("init", data, "-o", config)
    record = json.loads(tfpr("reconstruct", config, "-o", result, "--json").stdout)
    scores = json.loads(tfpr("evaluate", result, "--json").stdout)
    stored = read_result(result)
    assert record["problem"] == facts["problem"] and scores["measurement_status"] == "found"
    assert list(stored.image.shape) == pytest.approx(facts["image_shape"], abs=2)  # of a scan
    assert scores["residual"] == pytest.approx(record["residual"], rel=0.02)
    assert (scores["relative_error_covered"] or scores["relative_error"]) < 0.25
    assert stored.log["amplitude_residual"][-1] < 0.5 * stored.log["amplitude_residual"][0]


def test_the_convex_method_and_the_certificate_run(tfpr, data, tmp_path):
    keys = ("polish=false", "calibrate=none", "certificate=true", "solver.iterations=8")
    with h5py.File(data) as file:
        keys += (f"data.probe={data}:/truth_probe",) * ("truth_probe" in file)
    done = tfpr(
        "reconstruct", data, "-o", tmp_path / "a.h5", "--json", *(f"--set={k}" for k in keys)
    )
    certificate = json.loads(done.stdout)["details"]["certificate"]
    assert set(read_result(tmp_path / "a.h5").log["phase"]) == {"lifted"}
    assert certificate["objective"] > 0 and np.isfinite(certificate["lower_bound"])


def test_a_run_goes_on_from_any_step_as_if_it_had_not_stopped(data):
    config = load_config(None, ["solver.iterations=100"])

    def solver(state=None):
        loaded = load_problem(data, config, 1)
        return Reconstruction(loaded.problem, loaded.plan, config, state=state)

    whole = [row["residual"] for row in solver().steps()]
    pieces, part = [], solver()
    while rows := [row["residual"] for _, row in zip(range(13), part.steps(), strict=False)]:
        pieces, part = pieces + rows, solver(part.state())
    assert pieces == whole
