"""The model of a scan against its formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.planes import runs_of
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.coverage import brightness, overlaid
from phaselift_cli.models.scan import Scan
from phaselift_cli.solvers.polish.rpie import shuffled


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def frames_of(scan, image):
    return Engine(scan).predict(scan.start | {IMAGE: image}).reshape(-1, *scan.frame_shape)


def assert_close(actual, expected, tolerance=2e-4):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def test_whole_positions_give_the_documented_frames():
    rng = np.random.default_rng(0)
    probe, image = noise(rng, 2, 8, 6), noise(rng, 15, 14)
    positions = rng.integers(0, 8, (5, 2))
    scan = Scan(probe, positions.astype(float), image.shape, (8, 6))
    waves = [probe * image[r : r + 8, c : c + 6] for r, c in positions]
    expected = np.sum(np.abs(np.fft.fft2(waves)) ** 2, axis=1)
    assert_close(frames_of(scan, image), expected, 1e-12)


@pytest.mark.parametrize("shifts_probe", [False, True])
def test_fractional_positions_match_a_continuous_specimen(shifts_probe):
    def specimen(rows, columns):
        return np.exp(1j * np.sin(0.4 * rows + 0.1 * columns)) + 0.3 * np.cos(0.5 * columns)

    rows, columns = np.indices((32, 32))
    probe = np.exp(-((rows - 15) ** 2 + (columns - 17) ** 2) * (0.04 - 0.02j))
    positions = np.random.default_rng(0).uniform(5, 12, (6, 2))
    scan = Scan(probe[None], positions, (50, 50), (32, 32), None, shifts_probe)
    waves = [probe * specimen(rows + r, columns + c) for r, c in positions]
    frames = frames_of(scan, specimen(*np.indices((50, 50))))
    assert_close(frames, np.abs(np.fft.fft2(waves)) ** 2, 2e-3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(frames=st.integers(1, 3000), batch=st.integers(2, 32), rows=st.integers(1, 500))
def test_runs_and_batches_visit_each_frame_once(frames, batch, rows):
    rng = np.random.default_rng(0)
    corners = rng.integers(0, (rows, 50), (frames, 2)).astype(float)
    runs = runs_of(corners, 1 << 20)
    visited = np.concatenate(np.split(runs.order[: runs.bounds[-1]], runs.bounds[1:-1]))
    assert runs.bounds[0] == 0 and np.all(np.diff(runs.bounds) > 0)
    assert sorted(visited) == sorted(shuffled(corners, batch, rng)) == [*range(frames)]


def test_the_coverage_is_the_light_that_each_pixel_sends_to_the_detector():
    rng, shape = np.random.default_rng(0), (9, 8)
    probe, corners = noise(rng, 2, 4, 5), rng.integers(0, 4, (6, 2)).astype(float)
    scan = Scan(probe, corners, shape, (4, 5))
    light = [frames_of(scan, point.reshape(shape) + 0j).sum() for point in np.eye(72)]
    assert_close(overlaid(brightness(probe), corners, shape).ravel(), light, 1e-12)
