import csv
import json

import numpy as np
import pytest
from PIL import Image

from phaselift_cli.instruments.coded.instrument import Coded
from phaselift_cli.report import sweep as statistics
from phaselift_cli.report.sweep_plot import render_sweep, sweep_figure

ONE_POINT = ("--size", 8, "--masks", "phase", "--num-masks", 3, "--trials", 1)


@pytest.fixture
def picture(sample_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return sample_data / "microaneurysms.png"


def table(path="sweep.csv"):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_tells_enough_masks_from_too_few(picture, tfpr):
    np.save("rough.npy", np.random.default_rng(0).normal(size=(12, 12, 2)) @ [1, 1j])
    grid = ("--masks", "phase", "--num-masks", "8,1", "--oversample", 1, "--noise", "0.5,0")
    options = ("--size", 12, "--trials", 2, "--set", "solver.iterations=150", "-o", "out")
    run = tfpr("sweep", "rough.npy", *grid, *options)
    assert run.stdout.split() == ["out/sweep.csv", "out/sweep.png"]
    rows = table("out/sweep.csv")
    rates = [(row["noise"], row["num_masks"], row["success_rate"]) for row in rows]
    assert rates == [
        ("0.0", "1", "0.0"),
        ("0.0", "8", "1.0"),
        ("0.5", "1", "0.0"),
        ("0.5", "8", "0.0"),
    ]
    with Image.open("out/sweep.png") as plot:
        assert np.array(plot).std() > 0


@pytest.mark.parametrize("noise", [("--noise", 0.1), ("--photons", 20)])
def test_a_trial_is_the_three_commands(picture, sample_data, tfpr, noise):
    data = (picture, "--phase", sample_data / "cell.png", "--size", "10x14", "--seed", 3, *noise)
    masks, settings = ("--masks", "binary", "--num-masks", 3), ("--set", "solver.iterations=30")
    tfpr("simulate", *data, *masks, "-o", "data.h5")
    tfpr("reconstruct", "data.h5", *settings, "-o", "result.h5")
    scores = json.loads(tfpr("evaluate", "result.h5", "--json").stdout)
    run = tfpr("sweep", *data, *masks, "--num-masks", 2, *settings, "--trials", 1, "--json")
    _, row = map(json.loads, run.stdout.splitlines())
    assert row["median_error"] == pytest.approx(scores["relative_error"], rel=1e-3)
    assert row["worst_error_covered"] == pytest.approx(scores["relative_error_covered"], rel=1e-3)


def test_statistics_count_a_broken_trial_against_the_rate():
    trials = [statistics.Trial(2 * error, error, 0.5, "good", 10) for error in (0.01, 0.05, 0.3)]
    experiment = statistics.Experiment("phase", 2, 0.0, None)
    row = statistics.summarise(experiment, [*trials, None], max_error=0.05)
    assert (row.trials, row.failed, row.success_rate, row.good_rate) == (4, 1, 0.5, 0.75)
    assert (row.median_error_covered, row.worst_error_covered, row.median_error) == (0.05, 0.3, 0.1)


def test_a_failed_run_does_not_stop_the_rest(picture, tfpr):
    np.save("point.npy", np.pad([[1.0]], (0, 5)))  # one binary mask hides it half the time
    grid = ("--size", 6, "--masks", "binary", "--num-masks", 1, "--trials", 8)
    run = tfpr("sweep", "point.npy", *grid, "--set", "solver.iterations=5", status=1)
    [row] = table()
    assert 0 < int(row["failed"]) < int(row["trials"]) == 8
    assert run.stderr.count("no light passes") == int(row["failed"])


def test_an_interrupted_sweep_keeps_its_finished_rows(picture, tfpr, tmp_path, monkeypatch):
    simulate = Coded.simulate

    def until_five_masks(self, specimen, recipe, seed):
        if recipe.num_masks == 5:
            raise KeyboardInterrupt
        return simulate(self, specimen, recipe, seed)

    monkeypatch.setattr(Coded, "simulate", until_five_masks)
    tfpr("sweep", picture, *ONE_POINT, "--num-masks", "4-6", status=130)
    assert [row["num_masks"] for row in table()] == ["3", "4"]
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--trials", 10**30], "the limit is 10,000"),
        (["--num-masks", "1-900", "--trials", 20], "18,000 runs"),
        (["--num-masks", 10**6], "too large"),
        (["--size", 10**6], "too large"),
        (["--size", 2048, "--trials", 1000], "detector pixels"),
        (["--size", 1024, "--set", "memory=200MB"], "of memory"),
        (["--noise", ",".join(str(level / 100) for level in range(13))], "13 levels"),
        (["--noise", "nan"], "finite"),
        (["--noise", "0,05"], "decimal point"),
        (["--photons", "1e300"], "too many"),
        (["--masks", "phase,gauss"], "gauss"),
        (["--set", "solver.iteration=3"], "solver.iterations"),
        (["--set", "prior.support=s.png"], "s.png"),
        (["--size", 256, "--set", "thresholding.method=dense"], "dense"),
        (["-o", "plan.png"], ".csv"),
        (["-o", "-"], ".csv"),
        (["gone.png"], "gone.png"),
    ],
)
def test_what_cannot_work_is_refused_before_any_output(picture, tfpr, tmp_path, arguments, cause):
    assert cause in tfpr("sweep", picture, *ONE_POINT, *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_plot_replaces_neither_the_picture_nor_an_earlier_one(picture, tfpr, tmp_path):
    (tmp_path / "sweep.png").write_bytes(picture.read_bytes())
    assert "never replaced" in tfpr("sweep", "sweep.png", *ONE_POINT, "--force", status=2).stderr
    assert "--force" in tfpr("sweep", picture, *ONE_POINT, status=2).stderr
    assert (tmp_path / "sweep.png").read_bytes() == picture.read_bytes()


def grid_rows(counts, noises):
    return [
        statistics.Tested("phase", count, noise, None, 10, count / 10, 1, noise + 1 / count, 1, 1)
        for noise in noises
        for count in counts
    ]


def test_the_longer_axis_of_the_grid_runs_along_x():
    top, _, bottom, _ = sweep_figure(grid_rows([1, 2, 4], [0, 0.5]), 0.05).axes
    assert top.get_title() == "clean"
    np.testing.assert_allclose(top.lines[0].get_xydata(), [[1, 0.1], [2, 0.2], [4, 0.4]])
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), [1, 0.5, 0.25])

    top, bottom = sweep_figure(grid_rows([2], [0, 0.1, 0.5]), 0.05).axes
    assert top.get_title() == "2 masks"
    assert [tick.get_text() for tick in bottom.get_xticklabels()][1] == "10% noise"
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), [0.5, 0.6, 1])


@pytest.mark.filterwarnings("error")
def test_a_point_where_every_trial_failed_is_drawn():
    row = statistics.summarise(statistics.Experiment("phase", 1, 0.0, 1.0), [None], 0.05)
    assert render_sweep([row], 0.05).startswith(b"\x89PNG")


def test_jobs_and_resume_give_the_rows_of_one_plain_sweep(picture, tfpr, monkeypatch):
    options = (picture, "--size=8", "--masks=phase", "--trials=2")
    tfpr("sweep", *options, "--num-masks=3-5", "-o", "plain.csv")
    tfpr("sweep", *options, "--num-masks=3,5", "--jobs=2")
    counts, simulate = [], Coded.simulate

    def counted(self, specimen, recipe, seed):
        counts.append(recipe.num_masks)
        return simulate(self, specimen, recipe, seed)

    monkeypatch.setattr(Coded, "simulate", counted)
    tfpr("sweep", *options, "--num-masks=3-5", "--resume")
    assert counts == [4, 4] and table() == table("plain.csv")
    assert "other pictures" in tfpr("sweep", *options, "--seed=1", "--resume", status=2).stderr
    assert table() == table("plain.csv")


def test_a_support_makes_up_for_a_mask(picture, tfpr):
    np.save("rough.npy", np.random.default_rng(0).normal(size=(12, 12, 2)) @ [1, 1j])
    np.save("support.npy", np.pad(np.ones((12, 12)), 6))
    options = ("rough.npy", "--size=12", "--masks=phase", "--num-masks=2", "--oversample=1")
    options += ("--trials=2", "--set=solver.iterations=150")
    tfpr("sweep", *options, "-o", "without.csv")
    tfpr("sweep", *options, "--support=support.npy")
    assert table("without.csv")[0]["success_rate"] == "0.0"
    assert (table()[0]["success_rate"], table()[0]["coverage"]) == ("1.0", "1.0")
