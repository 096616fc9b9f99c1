import numpy as np
import pytest

from benchmarks import paper, paper_runs
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.workflows.problems import load_problem


@pytest.fixture
def bench(tmp_path, monkeypatch, tfpr):
    """Runs the commands in this process, which spares their start."""
    monkeypatch.setattr(paper_runs, "tfpr", lambda *arguments: tfpr(*arguments).exit_code)
    return paper_runs.Bench(tmp_path, iterations=110)


def test_the_first_experiment_comes_to_rank_one_and_sooner_with_reweighting(bench):
    data = bench.simulate("1", "cell.png", 16, "--num-masks=8")
    plain = bench.reconstruct("plain", "1_lanczos", data)
    reweighted = bench.reconstruct("reweighted", "1_reweighted", data)
    assert 1 < reweighted.rank_one_from < plain.rank_one_from
    assert plain.log["rank"].max() > 5  # no rank limit has done it

    config = load_config(paper_runs.CONFIGS / "1_lanczos.yaml")
    problem = load_problem(data, config, 1).problem
    bound = problem.squared_norm_bound() * (problem.data_scale / problem.tensor_scale) ** 2
    assert problem.covered.all()
    assert config.solver.tau * config.solver.sigma * bound < 1

    short = paper_runs.Bench(bench.folder, iterations=6).reconstruct("dense", "1_dense", data)
    np.testing.assert_allclose(short.log["residual"], plain.log["residual"][:6], rtol=1e-7)


@pytest.mark.parametrize("path", sorted(paper_runs.CONFIGS.iterdir()), ids=lambda path: path.stem)
def test_the_configs_run_the_convex_method_alone(path):
    config = load_config(path)
    assert not config.polish and not config.solver.precondition


def test_a_trial_writes_its_tables_and_figures(tmp_path):
    paper.main(["--large", "--size=16", "--iterations=3", f"--output={tmp_path}"])
    last_row = (tmp_path / "experiment_3.md").read_text(encoding="utf-8").splitlines()[-1]
    iterations, _, gibibytes = last_row.strip("| ").split(" | ")
    assert iterations == "3" and 0.01 < float(gibibytes) < 16
    for name in ("pictures", "curves"):
        assert (tmp_path / f"experiment_3_{name}.png").read_bytes().startswith(b"\x89PNG")
