"""Configs as people type them, and a place and cause for each mistake."""

from pathlib import Path

import pytest
from data_builders import refusal

from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import Config, DataSource

TEXT = """\
data:
  intensities: frames.tif
  masks: masks/*.png   # a glob
  zero_frequency: center
output: out/result.h5
space: {kind: l2}
fidelity: {kind: tikhonov, alpha: 1e-3}
solver:
  algorithm: primal-dual
  iterations: 1e3
  tolerance: 1e-5
reweighting: false
"""


@pytest.fixture
def read(tmp_path):
    def read(text, *overrides):
        (tmp_path / "c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "c.yaml", overrides)

    return read


def test_values_and_paths(read, tmp_path):
    config = read(TEXT)
    assert config.data == DataSource(
        intensities=tmp_path / "frames.tif", masks=tmp_path / "masks/*.png", zero_frequency="center"
    )
    assert config.output == tmp_path / "out/result.h5"
    assert (config.fidelity.alpha, config.solver.tolerance) == (0.001, 1e-5)
    assert repr(config.solver.iterations) == "1000" and config.reweighting is False
    assert read("data: ~/a.h5").data == Path.home() / "a.h5"
    assert read("data: 2024").data == tmp_path / "2024"
    assert read("") == read("# nothing\n") == load_config(None) == Config()
    assert Config.model_validate(config.model_dump(mode="json")) == config


@pytest.mark.parametrize(
    "variant",
    [
        b"\xef\xbb\xbf" + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.replace("a glob", "café").encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n  ", "\n\t"),
        f"---\n{TEXT}...\n",
        TEXT.replace("solver", "Solver").replace("l2", "L2").replace("false", "OFF"),
        TEXT.replace("zero_frequency: center", "zero-frequency: Centre"),
        TEXT.replace("primal-dual", "primal_dual").replace("1e3", "'1000'"),
        TEXT.replace("out/", "out\\").replace("{kind: l2}", "l2"),
        TEXT.replace("space: {kind: l2}", "space.kind: “l2”"),
    ],
)
def test_other_ways_to_type_the_same(read, variant):
    assert read(variant) == read(TEXT)


@pytest.mark.parametrize(
    "text, line, cause",
    [
        ("polish: true\nsolver:\n  iteratons: 5", 3, "nearest key is solver.iterations"),
        ("iterations: 5", 1, "nearest key is solver.iterations"),
        ("polish: true\npolish: false", 2, "duplicate key polish; see line 1"),
        ("solver:\n  tau: 1\n  Tau: 2", 3, "duplicate key solver.tau; see line 2"),
        ("solver.tau: 1\nsolver:\n  sigma: 2", 2, "duplicate key solver"),
        (
            "solver:\n  tau: 1\n  sigma: 1\nsolver.sigma: 2",
            4,
            "duplicate key solver.sigma; see line 3",
        ),
        ("solver:\n  tolerance: .nan", 2, "solver.tolerance"),
        ("solver:\n  tolerance: nan", 2, "finite"),
        ("solver:\n  iterations: true", 2, "solver.iterations: should be a valid integer"),
        ("solver:\n  iterations: 2.5", 2, "integer"),
        ("solver:\n  iterations: 1,000", 2, "'1,000'"),
        ("solver: {iterations: 1,000}", 1, "unknown key '000'"),
        ("solver:\n  iterations: 0", 2, "greater than or equal to 1"),
        ("solver:\n  iterations:", 2, "missing"),
        ("solver:\n  algorithm: fsita", 2, "did you mean fista?"),
        ("solver: [1]", 1, "'key: value'"),
        ("\nspace: {mu: [1, 2]}", 2, "too few"),
        ("space: {mu: [1, -2, 1]}", 1, "greater than or equal to 0"),
        ("\nfidelity: {kind: tikhonov}", 2, "needs alpha"),
        ("reweighting: {strength: 2}", 1, "reweighting.strength: should be less than 1"),
        ("polish: maybe", 1, "boolean"),
        ("memory: 4", 1, "4GiB"),
        ("data:\n  masks: *.png", 2, "quotes"),
        ('data: "C:\\data\\a.h5"', 1, "single quotes"),
        ("data:\n  flip: sideways", 2, "'vertical'"),
        ("data:\n  zero_frequency: [1, 2, 3]", 2, "too many"),
        ("data:\n  exposure: [1, 0]", 2, "greater than 0"),
        ("data:\n  exposure: 1, 2", 2, "[brackets]"),
        ("data:\n  beamstop: -3", 2, "greater than 0"),
        ("data:\n  flip: both\n\t\tdark: 3", 3, "not tabs"),
        ("data:\n  exposure: [1, 2ms]", 2, "should be a valid number, not '2ms'"),
        ("data:\n  dark: 99,5", 2, "is no number"),
        ("data:\n  dark: nan", 2, "finite"),
        ("data:\n  mask_2pi: 0", 1, "cannot be 0"),
        ("data: !!python/name:os.getcwd", 1, "tag"),
        ("polish: true\n---\npolish: false", 3, "second document"),
        ("solver: {iterations: 5\n", 2, "not valid YAML"),
        ("- a\n- b", 1, "'key: value'"),
        ("a: " + "[" * 5000, 1, "nested too deeply"),
    ],
)
def test_a_mistake_gets_its_place_and_cause(read, text, line, cause):
    message = refusal(read, text)
    assert f"c.yaml, line {line}: " in message and cause in message


def test_all_wrong_values_are_listed_at_once(read):
    assert len(refusal(read, "polish: 3\nprecision: half").splitlines()) == 2


def test_files_that_are_no_config(read, tmp_path):
    assert "limit" in refusal(read, "#" * 300_000)
    assert "25,000 values" in refusal(read, "[" + "1," * 30_000)
    assert "not a text file" in refusal(read, b"\x89HDF\0\0")
    assert "cannot be read" in refusal(load_config, tmp_path / "absent.yaml")


def test_an_alias_bomb_is_never_expanded(read):
    levels = [f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(30)]
    assert "nested list" in refusal(read, f"space:\n  mu: [&a0 1, {', '.join(levels)}]")
    assert read("solver: {tau: &step 2, sigma: *step}").solver.sigma == 2


def test_overrides(read, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    config = read(TEXT, "solver.iterations=5", "space.mu=[1,2,3]", "reweighting.every=3")
    assert (config.solver.iterations, config.solver.tolerance) == (5, 1e-5)
    assert (config.space.mu, config.reweighting.every) == ((1, 2, 3), 3)
    config = read("data: a.h5", "data.dark=d.tif", "memory=2GiB")
    assert config.data == DataSource(intensities=tmp_path / "a.h5", dark=tmp_path / "here/d.tif")
    assert config.memory == 2**31
    assert "--set solver.theta=x: solver.theta" in refusal(read, TEXT, "solver.theta=x")
    assert "KEY=VALUE" in refusal(read, TEXT, "polish")


def test_a_mapping_without_frames_applies_to_each_input(read, tmp_path):
    config = read("data: {masks: m.npy, dark: 100}")
    assert config.source_for() is None
    expected = DataSource(intensities=Path("x.tif"), masks=tmp_path / "m.npy", dark=100)
    assert config.source_for(Path("x.tif")) == expected


def test_number_bases_merges_and_surrogate_pairs(read):
    data = read("data: {gaps: [0xFFFF, -0x1], saturation: 0o17}").data
    assert (data.gaps, data.saturation) == ((65535, -1), 15)
    solver = read("solver: {<<: [{seed: 2, max_rank: 3}, {max_rank: 4}], seed: 1}").solver
    assert (solver.seed, solver.max_rank) == (1, 3)
    assert "<< needs a mapping" in refusal(read, "solver: {<<: 5}")
    assert read('{"data": "\\ud83d\\ude00.h5"}').data.name == "\U0001f600.h5"


@pytest.mark.parametrize("indents", [("\t", "\t"), ("  ", "\t"), ("\t", "    ")])
def test_a_tab_indents_as_far_as_its_neighbours_spaces(tmp_path, indents):
    (path := tmp_path / "c.yaml").write_text("data:\n{}flip: both\n{}dark: 3".format(*indents))
    assert load_config(path).data.model_dump(exclude_defaults=True) == {"flip": "both", "dark": 3}
