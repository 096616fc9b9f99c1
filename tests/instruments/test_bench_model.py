"""The bench's model, against a padded FFT, the finer simulator and finite differences."""

import numpy as np
import pytest
import scipy.ndimage

from phaselift_cli.models.bench.detail import begin_detail
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.modulator import Commands, Holes
from phaselift_cli.instruments.coded.bench.optics import BenchOptics
from phaselift_cli.instruments.coded.bench.search import CLEAR, find_geometry
from phaselift_cli.instruments.coded.bench.simulation import (
    CELLS,
    Faults,
    bench_frames,
    pixel_means,
)
from phaselift_cli.models.detector import Loss

SHAPE = (16, 20)
FAR = Geometry(SHAPE, (70, 64), (33.3, 30.5), (90.7, 90.7))
NEAR = Geometry(SHAPE, (70, 80), (33.3, 41.5), (30.0, 30.0), pitch=3.3, sine=0.05)
VALUES = {"scale": 1.01, "rotation": 0.7, "stroke": 0.9, "crosstalk": 0.1, "blur": 0.09}


def smooth_image(shape, rng):
    waves = scipy.ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 2.5, 2.5))
    return (1 + waves[0]) * np.exp(4j * waves[1])


def specimen_on_cells(image):
    return scipy.ndimage.zoom(image, CELLS, mode="reflect", grid_mode=True)


def bench(geometry, rng, threads=1, **values):
    shape = (3, *geometry.mask_shape)
    masks = rng.uniform(0.5, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
    everywhere = np.ones(geometry.mask_shape, bool)
    optics = BenchOptics(Commands.of(masks), geometry, Holes(everywhere, ~everywhere), threads)
    optics.values = {name: np.array(value, float) for name, value in values.items()}
    return optics, masks


@pytest.mark.parametrize("shape", [(32, 40), (17, 23)])
def test_points_give_the_padded_fft(shape):
    rng = np.random.default_rng(0)
    optics, masks = bench(Geometry.of_points(SHAPE, shape), rng)
    image = smooth_image(SHAPE, rng)
    expected = np.fft.fftshift(abs(np.fft.fft2(masks * image, shape)) ** 2, (1, 2)).ravel()
    np.testing.assert_allclose(optics.predicted(image), expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("geometry", [FAR, NEAR], ids=["far", "near"])
@pytest.mark.parametrize(("crosstalk", "tolerance"), [(0, 0.005), (0.4, 0.05)])
def test_the_model_agrees_with_the_finer_simulation(geometry, crosstalk, tolerance):
    rng = np.random.default_rng(1)
    compact, values = geometry.compacted(), VALUES | {"crosstalk": crosstalk}
    optics, _ = bench(compact, rng, cells=4, zero_order=[0.2, 0], **values)
    field = specimen_on_cells(smooth_image(SHAPE, rng))
    faults = Faults(**values | {"blur": 0.3}, zero_order=0.04)
    frames = bench_frames(field, optics.commands, geometry, faults, rng)
    expected = np.ravel([compact.binned(frame).mean(axis=-1) for frame in frames])
    found = optics.predicted(pixel_means(field))
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("geometry", [FAR, NEAR], ids=["far", "near"])
def test_every_slope_is_the_derivative_of_the_loss(geometry):
    rng = np.random.default_rng(2)
    optics, _ = bench(geometry, rng, background=[0.3, 0, 0, 0, 0, 0], **VALUES)
    image = smooth_image(SHAPE, rng) / (1 if geometry.pitch else 10)
    data = optics.predicted(image * (1 + 0.3 * smooth_image(SHAPE, rng)))
    optics.values = begin_detail(image, 0.01) | {"cells": np.array(4.0)}
    optics.values = {"detail": 0.03 * np.tile(image, (2, 2)).astype(np.complex64)}
    roles = np.ones(data.size, np.uint8)
    free = optics.parameters.keys() - {"cells", "detail_anchor", "detail_weight"}
    fit = optics.fit(image, data, roles, Loss(), free)

    def loss(change=0, **values):
        before, optics.values = optics.values, values
        value = optics.fit(image + change, data, roles, Loss(), ["detail"]).loss
        optics.values = before
        return value

    change = 1e-2 * smooth_image(SHAPE, rng) * abs(image).mean()
    slope = 2 * np.vdot(fit.gradient, change).real
    assert loss(change) - loss(-change) == pytest.approx(2 * slope, rel=0.01)
    for name in free:
        value, slope = optics.values[name], fit.slopes[name]
        step = 0.5 * optics.parameters[name].step * slope / np.linalg.norm(slope)
        change = loss(**{name: value + step}) - loss(**{name: value - step})
        assert change == pytest.approx(4 * np.vdot(slope, step).real, rel=0.05), name


def test_threads_change_no_bit():
    fits = []
    for threads in (1, 2):
        rng = np.random.default_rng(3)
        optics, _ = bench(FAR, rng, threads)
        ones = np.ones(optics.size, np.float32)
        fits.append(optics.fit(smooth_image(SHAPE, rng), ones, ones, Loss(), ["scale"]))
    np.testing.assert_equal(*fits)


def test_the_search_finds_a_camera_far_from_its_stated_place():
    rng, geometry = np.random.default_rng(4), Geometry((40, 40), (120, 120), (60, 60), (130, 130))
    optics, _ = bench(geometry, rng)
    field, used = specimen_on_cells(smooth_image((40, 40), rng)), np.ones((3, 120, 120), bool)
    faults = Faults(scale=1.06, rotation=-3, offset=12)
    frames = bench_frames(field, optics.commands, geometry, faults, rng)
    clarity, values = find_geometry(optics, frames, used)
    assert clarity > CLEAR
    assert values["scale"] == pytest.approx(1.06, abs=0.015)
    assert values["rotation"] == pytest.approx(-3, abs=0.8)
    assert np.hypot(*values["offset"]) == pytest.approx(12, abs=1.5)
    assert find_geometry(optics, np.roll(frames, 1, axis=0), used).clarity < CLEAR
