"""The scan's operations against their formulas, and the compiled sweep against the plain one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.native import usable_builds
from phaselift_cli.instruments.ptychography.moves import shuffled
from phaselift_cli.models.detector import Loss, LossKind
from phaselift_cli.models.scan import Scan, ScanOptics, Steps
from phaselift_cli.models.scan_compiled import CompiledScan
from phaselift_cli.engines.planes import runs_of
from phaselift_cli.models.coverage import brightness, spread

EVERYTHING = ("probe", "positions", "gains", "background")


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_case(seed, window, modes, is_near, shifts_probe, dtype, frames=7):
    rng = np.random.default_rng(seed)
    image_shape = (window[0] + 9, window[1] + 6)
    frame_shape = (window[0] - 3, window[1] - 2) if is_near else window
    transfer = np.exp(1j * rng.uniform(0, 6, window)) if is_near else None
    probe = (noise(rng, modes, *window) / np.prod(window)).astype(dtype)
    positions = rng.uniform(-1, (10, 7), (frames, 2))
    scan = Scan(probe, positions, image_shape, frame_shape, transfer, shifts_probe)
    values = {"gains": rng.uniform(0.5, 2, frames), "background": rng.random(frame_shape)}
    counts = rng.integers(0, 40, (frames, *frame_shape)).astype(np.uint16)
    roles = rng.integers(0, 3, (3, *frame_shape)).astype(np.uint8)
    return scan, values, noise(rng, *image_shape).astype(dtype), counts, roles


def fit_of(optics, values, image, counts, roles, loss):
    optics.values, optics.count_unit = values, 0.25
    return optics.fit(image, *map(optics.layout.pack, (counts, roles)), loss, EVERYTHING)


def assert_close(actual, expected, tolerance=2e-4):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def test_whole_positions_give_the_documented_frames():
    rng = np.random.default_rng(0)
    probe, image = noise(rng, 2, 8, 6), noise(rng, 15, 14)
    positions = rng.integers(0, 8, (5, 2))
    optics = ScanOptics(Scan(probe, positions.astype(float), image.shape, (8, 6)))
    waves = [probe * image[r : r + 8, c : c + 6] for r, c in positions]
    expected = np.sum(np.abs(np.fft.fft2(waves)) ** 2, axis=1)
    assert_close(optics.layout.unpack(optics.predicted(image)), expected, 1e-12)


@pytest.mark.parametrize("shifts_probe", [False, True])
def test_fractional_positions_match_a_continuous_specimen(shifts_probe):
    def specimen(rows, columns):
        return np.exp(1j * np.sin(0.4 * rows + 0.1 * columns)) + 0.3 * np.cos(0.5 * columns)

    rows, columns = np.indices((32, 32))
    probe = np.exp(-((rows - 15) ** 2 + (columns - 17) ** 2) * (0.04 - 0.02j))
    positions = np.random.default_rng(0).uniform(5, 12, (6, 2))
    optics = ScanOptics(Scan(probe[None], positions, (50, 50), (32, 32), None, shifts_probe))
    waves = [probe * specimen(rows + r, columns + c) for r, c in positions]
    frames = optics.layout.unpack(optics.predicted(specimen(*np.indices((50, 50)))))
    assert_close(frames, np.abs(np.fft.fft2(waves)) ** 2, 2e-3)


@pytest.mark.parametrize("is_near", [False, True])
@pytest.mark.parametrize("shifts_probe", [False, True])
def test_gradients_are_the_slopes_of_the_loss(is_near, shifts_probe):
    scan, values, image, *measured = random_case(1, (8, 10), 2, is_near, shifts_probe, complex)
    values |= {"probe": scan.probe, "positions": scan.positions, "image": image}

    def fit_at(values):
        return fit_of(ScanOptics(scan), values, values["image"], *measured, Loss())

    fit, rng = fit_at(values), np.random.default_rng(2)
    for name, gradient in (fit.slopes | {"image": fit.gradient}).items():
        change = 1e-6 * noise(rng, *gradient.shape)
        change = change if np.iscomplexobj(gradient) else change.real
        more, less = (fit_at(values | {name: values[name] + s * change}).loss for s in (1, -1))
        assert (more - less) / 2 == pytest.approx(2 * np.vdot(gradient, change).real, rel=1e-4)


@pytest.mark.parametrize("kernels", usable_builds(), ids=lambda build: str(build.lanes))
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    window=st.tuples(st.integers(4, 36), st.integers(4, 36)),
    modes=st.integers(1, 3),
    is_near=st.booleans(),
    shifts_probe=st.booleans(),
    kind=st.sampled_from(LossKind),
)
def test_compiled_sweep_equals_the_plain_one(kernels, window, modes, is_near, shifts_probe, kind):
    scan, values, image, counts, roles = random_case(3, window, modes, is_near, shifts_probe, "F")
    steps = Steps(3, 0.3, 0.2)
    answers = []
    for optics in ScanOptics(scan), CompiledScan(scan, 1, kernels):
        fit, pack = (
            fit_of(optics, values, image, counts, roles, Loss(kind, 0.5)),
            optics.layout.pack,
        )
        answer = [fit.gradient, np.array(fit[1:5]), *fit.slopes.values()]
        answer += [optics.layout.unpack(optics.predicted(image))]
        answer += [optics.normal(image, pack(counts.astype("f")))]
        order = np.array([4, 0, 6, 2, 1, 5, 3])
        answer += optics.epoch(image, pack(counts.astype("f")), pack(roles), order, steps)
        # An epoch must leave nothing in the margins.
        answer += [fit_of(optics, values, image, counts, roles, Loss()).gradient]
        answers.append([*answer, optics.values["probe"] - scan.probe])
    for plain, compiled in zip(*answers, strict=True):
        assert_close(compiled, plain)


@pytest.mark.parametrize("kernels", usable_builds()[:1])
def test_threads_change_no_bit(kernels):
    scan, values, image, counts, roles = random_case(4, (32, 32), 2, False, True, "F", frames=300)
    steps = Steps(8, 0.3, 0.2)
    answers = []
    for threads in (1, 3):
        optics = CompiledScan(scan, threads, kernels)
        fit = fit_of(optics, values, image, counts, roles, Loss())
        moved = optics.epoch(
            image, *map(optics.layout.pack, (counts, roles)), np.arange(300), steps
        )
        answers.append([fit.gradient, *fit.slopes.values(), *moved, optics.values["probe"]])
    for one, three in zip(*answers, strict=True):
        np.testing.assert_array_equal(one, three)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(frames=st.integers(1, 3000), batch=st.integers(2, 32), rows=st.integers(1, 500))
def test_runs_and_batches_visit_each_frame_once(frames, batch, rows):
    rng = np.random.default_rng(0)
    corners = rng.integers(0, (rows, 50), (frames, 2)).astype(float)
    runs = runs_of(corners)
    visited = np.concatenate(np.split(runs.order[: runs.bounds[-1]], runs.bounds[1:-1]))
    assert runs.bounds[0] == 0 and np.all(np.diff(runs.bounds) > 0)
    assert sorted(visited) == sorted(shuffled(corners, batch, rng)) == [*range(frames)]


def test_the_coverage_is_the_light_that_each_pixel_sends_to_the_detector():
    rng, shape = np.random.default_rng(0), (9, 8)
    probe, corners = noise(rng, 2, 4, 5), rng.integers(0, 4, (6, 2)).astype(float)
    optics = ScanOptics(Scan(probe, corners, shape, (4, 5)))
    light = [optics.predicted(point.reshape(shape) + 0j).sum() for point in np.eye(72)]
    assert_close(spread(brightness(probe), corners, shape).ravel(), light, 1e-12)
