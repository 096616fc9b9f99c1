"""The bench's model, against a padded FFT, the finer simulator and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

from phaselift_cli.engines.array import Engine
from phaselift_cli.instruments.coded.bench.search import CLEAR, find_geometry
from phaselift_cli.instruments.coded.bench.simulation import (
    CELLS,
    Faults,
    bench_frames,
    pixel_means,
)
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.bench.detail import begin_detail
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Holes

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
    model = BenchModel(Commands.of(masks), geometry, Holes(everywhere, ~everywhere))
    p = model.start | {name: np.array(value, float) for name, value in values.items()}
    return Engine(model, threads), p, masks


def holding(engine, data):
    return engine.derive(replace(engine.frames, data=data, roles=np.ones(data.size, np.uint8)))


@pytest.mark.parametrize("shape", [(32, 40), (17, 23)])
def test_points_give_the_padded_fft(shape):
    rng = np.random.default_rng(0)
    engine, p, masks = bench(Geometry.of_points(SHAPE, shape), rng)
    image = smooth_image(SHAPE, rng)
    expected = np.fft.fftshift(abs(np.fft.fft2(masks * image, shape)) ** 2, (1, 2)).ravel()
    np.testing.assert_allclose(
        engine.predict(p | {IMAGE: image}), expected, atol=1e-5 * expected.max()
    )


@pytest.mark.parametrize("geometry", [FAR, NEAR], ids=["far", "near"])
@pytest.mark.parametrize(("crosstalk", "tolerance"), [(0, 0.005), (0.4, 0.05)])
def test_the_model_agrees_with_the_finer_simulation(geometry, crosstalk, tolerance):
    rng = np.random.default_rng(1)
    compact, values = geometry.compacted(), VALUES | {"crosstalk": crosstalk}
    engine, p, _ = bench(compact, rng, cells=4, zero_order=[0.2, 0], **values)
    field = specimen_on_cells(smooth_image(SHAPE, rng))
    faults = Faults(**values | {"blur": 0.3}, zero_order=0.04)
    frames = bench_frames(field, engine.model.commands, geometry, faults, rng)
    expected = np.ravel([compact.binned(frame).mean(axis=-1) for frame in frames])
    found = engine.predict(p | {IMAGE: pixel_means(field)})
    assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("geometry", [FAR, NEAR], ids=["far", "near"])
def test_every_gradient_is_the_derivative_of_the_loss(geometry):
    rng = np.random.default_rng(2)
    engine, p, _ = bench(geometry, rng, background=[0.3, 0, 0, 0, 0, 0], **VALUES)
    image = smooth_image(SHAPE, rng) / (1 if geometry.pitch else 10)
    other = image * (1 + 0.3 * smooth_image(SHAPE, rng))
    engine, blocks = holding(engine, engine.predict(p | {IMAGE: other})), engine.model.blocks
    p |= begin_detail(image, 0.01) | {"cells": np.array(4.0), IMAGE: image}
    p["detail"] = 0.03 * np.tile(image, (2, 2)).astype(np.complex64)
    free = blocks.keys() - {"cells", "detail_anchor", "detail_weight"}
    gradients = engine.evaluate(p, free=free).gradients

    def rise(name, step):
        more, less = (engine.evaluate(p | {name: p[name] + s * step}).loss for s in (1, -1))
        return (more - less) / (4 * np.vdot(gradients[name], step).real)

    assert rise(IMAGE, 1e-2 * smooth_image(SHAPE, rng) * abs(image).mean()) == pytest.approx(
        1, 0.01
    )
    for name in free:
        step = 0.5 * blocks[name].step * gradients[name] / np.linalg.norm(gradients[name])
        assert rise(name, step) == pytest.approx(1, 0.05), name


def test_threads_change_no_bit():
    fits = []
    for threads in (1, 2):
        engine, p, _ = bench(FAR, rng := np.random.default_rng(3), threads)
        engine = holding(engine, np.ones(engine.frames.size, np.float32))
        fits.append(engine.evaluate(p | {IMAGE: smooth_image(SHAPE, rng)}, free=["scale"]))
    np.testing.assert_equal(*fits)


def test_the_search_finds_a_camera_far_from_its_stated_place():
    rng, geometry = np.random.default_rng(4), Geometry((40, 40), (120, 120), (60, 60), (130, 130))
    engine, p, _ = bench(geometry, rng)
    field, used = specimen_on_cells(smooth_image((40, 40), rng)), np.ones((3, 120, 120), bool)
    faults = Faults(scale=1.06, rotation=-3, offset=12)
    frames = bench_frames(field, engine.model.commands, geometry, faults, rng)
    clarity, values = find_geometry(engine.model, p, frames, used)
    assert clarity > CLEAR
    assert values["scale"] == pytest.approx(1.06, abs=0.015)
    assert values["rotation"] == pytest.approx(-3, abs=0.8)
    assert np.hypot(*values["offset"]) == pytest.approx(12, abs=1.5)
    assert find_geometry(engine.model, p, np.roll(frames, 1, axis=0), used).clarity < CLEAR
