"""The time left is shown where it is known, and a run says which engine it has."""

import re

import pytest

from phaselift_cli.core import native
from phaselift_cli.workflows.running import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "FIRST_PLAIN_PAUSE", 0)
    return now


def foretold(durations, clock, capsys, skipped=0):
    """Each time that was shown, over the time that was truly left."""
    line, ratios = progress.Progress(True, len(durations)), []
    for done, duration in enumerate(durations, start=1):
        clock[0] += duration
        line.count(True, was_skipped=done <= skipped)
        if shown := re.search(r"about ([\d.]+) (s|min) left", capsys.readouterr().err):
            ratios.append(float(shown[1]) * {"s": 1, "min": 60}[shown[2]] / sum(durations[done:]))
    return ratios


def test_a_steady_batch_foretells_its_end_even_after_skipped_items(clock, capsys):
    ratios = foretold([0.01] * 10 + [5, 7, 6, 4] * 5, clock, capsys, skipped=10)
    assert len(ratios) == 16 and min(ratios) > 0.5 and max(ratios) < 2


def test_a_batch_whose_items_grow_or_end_together_foretells_nothing(clock, capsys):
    assert not foretold([1.5**at for at in range(12)], clock, capsys)
    assert not foretold([30, 0, 0, 0, 0, 0], clock, capsys)


def test_a_run_that_stops_when_it_has_converged_shows_the_time_so_far(tfpr, measure, monkeypatch):
    monkeypatch.setattr(progress, "FIRST_PLAIN_PAUSE", 0)
    measure()
    told = tfpr("reconstruct", "data.h5").stderr
    assert told.count(" so far") > 5 and " left" not in told


def test_the_engine_is_named_and_its_absence_is_said_once(tfpr, measure, monkeypatch):
    for name in "ab":
        measure(f"in/{name}.h5")
    if native.best_kernels():
        assert "engine: native" in tfpr("--version").stdout
        assert "kernels" not in tfpr("reconstruct", "in/a.h5", "-o", "a.h5").stderr
    monkeypatch.setattr(native, "usable_builds", list)
    assert tfpr("--version").stdout.endswith("engine: numpy (no compiled kernels)\n")
    assert tfpr("reconstruct", "in", "-o", "out").stderr.count("without the compiled kernels") == 1
