import io
import os
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.cli.console import iter_inputs
from phaselift_cli.cli.main import expanded, main, regrouped
from phaselift_cli.errors import InputError
from phaselift_cli.workflows.running.batch import plan_items

NAMES = st.text("aA1 .é\n[=", min_size=1, max_size=3).map(lambda stem: f"x{stem}.h5")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("pqr"), NAMES), max_size=12))
def test_distinct_inputs_never_share_an_output(pairs):
    inputs = [Path(folder, name) for folder, name in pairs]
    items = list(plan_items(inputs, Path("no-such-folder"), folder=True))
    assert [item.input for item in items] == list(dict.fromkeys(inputs))
    assert len({str(item.output).casefold() for item in items}) == len(items)
    assert not any("\n" in str(item.output) for item in items)


@pytest.mark.parametrize(
    ("stdin", "names"),
    [
        (b"a b.h5\n[c].h5\n", ["a b.h5", "[c].h5"]),
        (b"\xef\xbb\xbfa.h5\r\n\r\nb.h5", ["a.h5", "b.h5"]),
        (b"a.h5\rb.h5\r", ["a.h5", "b.h5"]),
        (b"a.h5\rb.h5\nc.h5\r\n", ["a.h5", "b.h5", "c.h5"]),
        ("é.h5\r\nb.h5\r\n".encode("utf-16"), ["é.h5", "b.h5"]),
        (b' "here.h5" \nhere.h5  \n', ["here.h5", "here.h5"]),
        (b"a\nb.h5\0c.h5\0", ["a\nb.h5", "c.h5"]),
        (b"caf\xe9.h5\n", [os.fsdecode(b"caf\xe9.h5")]),
    ],
)
def test_paths_from_stdin(monkeypatch, here, stdin, names):
    (here / "here.h5").touch()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
    assert list(iter_inputs(["-"], [".h5"])) == list(map(Path, names))


def test_a_file_piped_in_place_of_its_name_is_refused(tfpr, sample_data):
    picture = (sample_data / "cell.png").read_bytes()
    told = tfpr("simulate", "-", "-o", "data", stdin=picture, status=2).stderr
    assert told.count("\n") == 1 and "- reads paths" in told


def test_a_folder_gives_its_files_in_natural_order(tmp_path):
    for name in ("s10.h5", "s2.H5", "._s2.h5", "notes.md", "s2.result.h5"):
        (tmp_path / name).touch()
    found = iter_inputs([str(tmp_path)], [".h5"], skip=(".result.h5",))
    assert [path.name for path in found] == ["s2.H5", "s10.h5"]
    with pytest.raises(InputError, match="no input files"):
        list(iter_inputs([str(tmp_path)], [".tif"]))


def test_a_result_outlives_its_input_and_follows_one_that_moves(tfpr, measure, error_of, here):
    monday, tuesday = measure("mon/scan.h5", seed=1), measure("tue/scan.h5", seed=2)
    tfpr("reconstruct", "mon/scan.h5", "-o", "out/")
    (here / "mon").rename("archive")
    other = tfpr("reconstruct", "tue/scan.h5", "-o", "out/", "--resume", "--force").stdout.strip()
    assert error_of("out/scan.h5", monday) < 1e-3 and error_of(other, tuesday) < 1e-3
    moved = tfpr("reconstruct", "archive/scan.h5", "-o", "out/", "--resume", "--json").stdout
    assert '"skipped": true' in moved and len(os.listdir("out")) == 2


def test_a_line_break_in_a_name_forges_no_line(tfpr, here):
    (here / "bad\nverdict: good.h5").write_text("text")
    assert tfpr("reconstruct", "bad\nverdict: good.h5", status=2).stderr.count("\n") == 1


def test_without_a_shell_patterns_expand_except_in_options(here):
    for name in ("m10.png", "m2.png"):
        (here / name).touch()
    words = expanded(["*.png", "--masks", "*.png", "*.tif"], main.get_command(None, "init"))
    assert words == ["m2.png", "m10.png", "--masks", "*.png", "*.tif"]


def test_a_pattern_that_the_shell_expanded_stays_with_its_option(here):
    for name in ("m1.png", "m10.png", "g1.png"):
        (here / name).touch()
    words = regrouped(["--masks", "m1.png", "m10.png", "g1.png"], main.get_command(None, "init"))
    assert words == ["--masks", "m1.png", "--masks", "m10.png", "g1.png"]
