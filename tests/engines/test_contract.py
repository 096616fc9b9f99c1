"""What every engine owes every model. NumPy in double precision is held to finite differences
and to an adjoint identity, and all others to NumPy."""

from functools import partial

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.core.native import usable_builds
from phaselift_cli.engines.array import Engine
from phaselift_cli.engines.frames import LeftOut
from phaselift_cli.engines.masks import NativeMasks
from phaselift_cli.engines.native_scan import NativeScan
from phaselift_cli.engines.scan import Rates, ScanEngine
from phaselift_cli.models.base import IMAGE, Block
from phaselift_cli.models.bench.detail import begin_detail
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Holes
from phaselift_cli.models.detector import Loss, LossKind, background_block, gains_block
from phaselift_cli.models.masks import BLUR_BLOCK, Masks
from phaselift_cli.models.scan import Scan

# NumPy cannot read this device's arrays, so any that leaks to the host is an error.
ON_DEVICE = partial(strict.asarray, device=strict.Device("device1"))
LOSSES = [Loss(kind, 0.5) for kind in LossKind]


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def masks(rng, kind, shape, modes, has_camera=False, is_plain=False, kernels=1):
    count, arrays = 3, (noise(rng, 3 * kernels, *shape) / np.prod(shape) ** 0.5).astype(kind)
    image = noise(rng, *[modes] * (modes > 1), *shape).astype(kind)
    if is_plain:
        return Masks(arrays, (shape[0] + 3, 2 * shape[1])), {IMAGE: image}
    blocks = {"gains": gains_block(count), "shared": Block(np.zeros((1, 1)), 0.1)}
    blocks["own"] = Block(np.zeros((count, 2)), 0.1, by_frame=True)
    blocks |= {"blur": BLUR_BLOCK, "background": background_block(2)} if has_camera else {}
    model = Masks(
        arrays,
        shape,
        blocks,
        phases={"own": rng.random((2, *shape)), "shared": rng.random((1, *shape))},
        in_fourier_plane=True,
        finer=1 + has_camera,
        kernels=kernels,
        background_shapes=rng.random((2, *shape)).astype(arrays.real.dtype),
    )
    moved = {name: each + 0.2 + 0.2 * rng.random(each.shape) for name, each in model.start.items()}
    return model, moved | {IMAGE: image}


def scan(
    rng, kind, shape, modes, is_near=False, shifts_probe=False, count=7, varies=False, slices=1
):
    image_shape = (shape[0] + 9, shape[1] + 6)
    frame_shape = (shape[0] - 3, shape[1] - 2) if is_near else shape
    transfer = np.exp(1j * rng.uniform(0, 6, shape)) if is_near else None
    probe = (noise(rng, modes, *shape) / np.prod(shape) ** 0.5).astype(kind)
    positions = rng.uniform(-1, (10, 7), (count, 2))
    lag = rng.uniform(0, 6, shape) if slices > 1 else None
    model = Scan(probe, positions, image_shape, frame_shape, transfer, shifts_probe, lag=lag)
    values = {"gains": rng.uniform(0.5, 2, count), "background": rng.random(frame_shape)}
    if varies:
        values |= {
            "beam_tilts": rng.normal(size=(count, 2)),
            "beam_defocus": rng.random((count, 1)),
        }
    image = noise(rng, *image_shape).astype(kind)
    if slices > 1:  # whose product is not the image
        *stack, rest = np.exp(0.25 * noise(rng, slices + 1, *image_shape)).astype(kind)
        values |= {"slices": np.array(stack), "slice_spacing": np.array(0.7)}
        image = 2 * rest * np.prod(stack, axis=0)
    return model, model.start | values | {IMAGE: image}


def bench(rng, pitch=None):
    shape, more = (8, 10), {"pitch": pitch, "sine": 0.05} if pitch else {}
    geometry = Geometry(shape, (30, 34), (14.3, 17.5), (15.0 if pitch else 40.7,) * 2, **more)
    everywhere = np.ones(shape, bool)
    commands = Commands.of(np.exp(2j * np.pi * rng.random((2, *shape))))
    model = BenchModel(commands, geometry, Holes(everywhere, ~everywhere))
    image = (1 + 0.2 * noise(rng, *shape)).astype("F")
    values = {"cells": 4, "scale": 1.01, "rotation": 0.7, "crosstalk": 0.1, "blur": 0.09}
    p = model.start | begin_detail(image, 0.01) | {n: np.array(v, float) for n, v in values.items()}
    return model, p | {IMAGE: image, "detail": 0.03 * np.tile(image, (2, 2))}


MODELS = {
    "plain masks": partial(masks, is_plain=True),
    "masks with phases": masks,
    "masks with a camera": partial(masks, has_camera=True),
    "masks with kernels": partial(masks, kernels=3),
    "far scan": scan,
    "far scan, probe shifted": partial(scan, shifts_probe=True),
    "far scan, varying beam": partial(scan, shifts_probe=True, varies=True),
    "near scan": partial(scan, is_near=True),
    "near scan, probe shifted": partial(scan, is_near=True, shifts_probe=True),
    "thick far scan": partial(scan, slices=3),
    "thick far scan, varying beam": partial(scan, shifts_probe=True, varies=True, slices=4),
    "thick near scan": partial(scan, is_near=True, slices=2),
}
ENGINES = {"array-api-strict": None} | {f"C, {b.lanes} lanes": b for b in usable_builds()}


def engine_of(model, name="NumPy", threads=1):
    """With the same frames each time, of which some pixels are unused and some held out."""
    is_scan, rng = isinstance(model, Scan), np.random.default_rng(0)
    if kernels := ENGINES.get(name):
        engine = (NativeScan if is_scan else NativeMasks)(model, threads, kernels)
    else:
        put = np.asarray if name == "NumPy" else ON_DEVICE
        engine = (ScanEngine if is_scan else Engine)(model, threads, put)
    shape = (model.count, *model.frame_shape)
    counts = rng.integers(0, 40, shape).astype(np.uint16 if is_scan else float)
    engine = engine.holding(counts, rng.random(shape) < 0.9)
    left_out = LeftOut(values=np.array([3, 40]), pixels=np.array([5]))
    return engine.derive(engine.frames.without(left_out, np.array(0.5)).holding_out(0))


def answers(engine, p, loss, free):
    frames, found = engine.frames, engine.evaluate(p, loss, free)
    weights = np.random.default_rng(1).random(frames.shape).astype(frames.real_type)
    all_ = found.gradients | {"sums": found.by_frame, "frames": frames.unpack(engine.predict(p))}
    all_["normal"] = engine.normal(p, frames.layout.pack(weights))
    if isinstance(engine, ScanEngine):
        order = np.random.default_rng(2).permutation(frames.count)
        moved, met = engine.epoch(p, order, Rates(3, 0.3, 0.2))
        names = p.keys() & {IMAGE, "probe", "slices"}
        all_ |= {f"rPIE's {name}": moved[name] - p[name] for name in names}
        all_ |= {"rPIE's sums": met.by_frame, "rPIE's gains": met.gradients["gains"]}
        all_["after rPIE"] = engine.evaluate(p).gradients[IMAGE]  # nothing stays in the margins
    return all_


def assert_alike(found, expected, tolerance=2e-3):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert np.linalg.norm(found[name] - value) <= tolerance * np.linalg.norm(value), name


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_gradients_are_the_derivatives_of_the_loss(model, loss):
    model, p = MODELS[model](rng := np.random.default_rng(1), "D", (8, 10), 2)
    engine = engine_of(model)
    gradients = engine.evaluate(p, loss, list(model.blocks)).gradients
    assert gradients.keys() == {IMAGE, *model.blocks}
    for name, gradient in sorted(gradients.items()):
        change = 1e-6 * np.asarray(noise(rng, *p[name].shape))
        change = change if np.iscomplexobj(p[name]) else change.real
        more, less = (engine.evaluate(p | {name: p[name] + s * change}, loss).loss for s in (1, -1))
        assert (more - less) / 2 == pytest.approx(2 * np.vdot(gradient, change).real, 1e-4), name


@pytest.mark.parametrize("model", MODELS)
def test_the_lifted_operator_has_its_adjoint(model):
    model, p = MODELS[model](rng := np.random.default_rng(2), "D", (8, 10), 1)
    engine = engine_of(model)
    lifted, weights = np.zeros(engine.frames.size), rng.normal(size=engine.frames.size)
    engine.lift(p, 1.0, lifted)
    assert np.vdot(p[IMAGE], engine.normal(p, weights)) == pytest.approx(weights @ lifted)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ENGINES)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(5, 36), st.integers(5, 36)),
    modes=st.integers(1, 3),
    loss=st.sampled_from(LOSSES),
)
def test_an_engine_answers_as_numpy_does(name, model, shape, modes, loss):
    model, p = MODELS[model](np.random.default_rng(3), "F", shape, modes)
    engines = engine_of(model, name), engine_of(model)
    assert_alike(*(answers(each, p, loss, list(model.blocks)) for each in engines))


@pytest.mark.parametrize("pitch", [None, 3.3], ids=["far", "near"])
def test_a_bench_runs_on_another_device(pitch):
    model, p = bench(np.random.default_rng(4), pitch)
    free = list(model.blocks.keys() - {"cells", "detail_anchor", "detail_weight"})
    engines = engine_of(model, "array-api-strict"), engine_of(model)
    assert_alike(*(answers(each, p, Loss(), free) for each in engines))


@pytest.mark.parametrize("name", ["NumPy", *list(ENGINES)[1:2]])
@pytest.mark.parametrize(
    "make",
    [masks, partial(scan, count=60, varies=True), partial(scan, count=60, slices=2)],
    ids=["masks", "scan", "thick scan"],
)
def test_threads_change_no_bit_and_no_parameter(name, make):
    model, p = make(np.random.default_rng(5), "F", (272, 256) if make is masks else (64, 64), 2)
    for array in p.values():
        array.flags.writeable = False
    found = (answers(engine_of(model, name, n), p, Loss(), list(model.blocks)) for n in (1, 3))
    assert_alike(*found, 0)
