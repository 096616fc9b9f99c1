import html
import io
import json
import re

import numpy as np
import pytest
from PIL import Image

from phaselift_cli.io.store.results import read_result
from phaselift_cli.report import maps, plots
from phaselift_cli.report.html import result_page
from phaselift_cli.workflows.evaluate import References, evaluate


def evaluated(made):
    return evaluate(read_result(made.path), References(), snapshots=True)


def test_phase_colours_close_the_circle():
    angles = np.array([[np.pi - 1e-3, 1e-3 - np.pi, 0, np.pi / 2, -np.pi / 2]])
    above, below, *others = maps.phase_map(np.exp(1j * angles)).rgba()[0].astype(int)
    assert np.abs(above - below).max() < 5
    assert all(np.abs(above - other).max() > 50 for other in others)


def test_a_thumbnail_does_not_average_a_wrapping_phase_to_zero():
    wrapping = np.exp(3.14j * np.tile([1, -1], (512, 256)))
    picture = maps.phase_map(wrapping)
    small = np.array(Image.open(io.BytesIO(picture.thumbnail())), dtype=int)
    assert np.abs(small - picture.rgba()[0, 0, :3]).max() < 8


def test_a_weak_phase_object_gets_a_narrower_scale():
    weak = np.exp(1j * np.linspace(-0.1, 0.1, 100).reshape(10, 10))
    assert maps.phase_map(weak).high == np.pi / 16


def test_a_mosaic_keeps_every_frame():
    stack = np.arange(1, 4).reshape(3, 1, 1) * np.ones((3, 1, 2))
    np.testing.assert_array_equal(maps.mosaic(stack), [[1, 1, 2, 2], [3, 3, 0, 0]])


def test_the_curves_are_the_log(make_result, tmp_path):
    residual, values = plots.convergence(evaluated(make_result(tmp_path / "a.h5"))).axes
    drawn = {line.get_label(): line.get_ydata() for line in residual.lines + values.lines}
    np.testing.assert_array_equal(drawn["lifted"], [1, 0.5, 0.25, np.nan])
    np.testing.assert_array_equal(drawn["polish"], [np.nan, np.nan, np.nan, 0.125])
    np.testing.assert_array_equal(drawn["2"], [1, 0.5, np.nan, np.nan])


def test_the_pattern_shown_is_the_worst_and_hides_invalid_pixels(make_result, tmp_path):
    made = make_result(tmp_path / "a.h5")
    fitted = np.abs(np.fft.fft2(made.masks * made.image, s=made.valid.shape[1:])) ** 2
    frame = np.argmax((made.valid * (fitted - made.intensities) ** 2).sum(axis=(1, 2)))
    pattern = evaluated(made).fit.worst
    assert pattern.frame == frame
    np.testing.assert_array_equal(np.isnan(pattern.measured), ~made.valid[frame])
    np.testing.assert_allclose(pattern.fitted, fitted[frame], rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_blank_one_row_result_with_an_awkward_name_is_drawn(make_result, tmp_path):
    empty = {"vectors": np.zeros((0, 1, 5), complex), "values": np.zeros(0)}
    log = {"iteration": np.ones(1, int), "residual": np.zeros(1), "values": np.zeros((1, 1))}
    made = make_result(
        tmp_path / "$\\frac{$ 細胞.h5",
        shape=(1, 5),
        image=np.zeros((1, 5), complex),
        partner=np.ones((3, 2, 2), complex),
        log=log,
        snapshots=[(1, empty)],
    )
    drawn = plots.render_plots(evaluated(made))
    assert len(drawn) == 7
    assert all(np.array(Image.open(io.BytesIO(png))).std() > 0 for png in drawn.values())


def test_a_page_says_why_a_panel_is_missing(make_result, tmp_path):
    made = make_result(tmp_path / "a.h5", log={}, snapshots=[])
    made.data.unlink()
    evaluation = evaluated(made)
    drawn = plots.render_plots(evaluation)
    assert list(drawn) == ["overview"]
    page = result_page(evaluation, drawn)
    assert all(cure in page for cure in ("--truth", "--data", "snapshots.every"))


def test_the_page_of_a_real_run_holds_the_config_that_repeats_it(sample_data, tmp_path, tfpr):
    data, first, second = (tmp_path / name for name in ("a: #é.h5", "first.h5", "second.h5"))
    tfpr("simulate", sample_data / "cell.png", "--size", 16, "--noise", 0.05, "-o", data)
    run = tfpr("reconstruct", data, "-o", first, "--set", "solver.iterations=7", "--json")
    evaluation = evaluate(read_result(first), References())
    assert evaluation.scores.residual == pytest.approx(json.loads(run.stdout)["residual"], 1e-3)

    config = re.search(r'<pre id="config">(.*?)</pre>', result_page(evaluation, {}), re.S)[1]
    (tmp_path / "again.yaml").write_text(html.unescape(config), encoding="utf-8")
    tfpr("reconstruct", tmp_path / "again.yaml", "-o", second)
    np.testing.assert_array_equal(read_result(second).image, evaluation.image)
