"""The contract on each device that is there, and what an evaluation moves to and from it."""

import importlib.util
import sys
from functools import partial

import numpy as np
import pytest
from test_contract import (
    LOSSES,
    MODELS,
    ON_DEVICE,
    answers,
    assert_alike,
    bench,
    engine_of,
    masks,
    noise,
    scan,
)

from phaselift_cli import reconstruct
from phaselift_cli.core.native import usable_builds
from phaselift_cli.engines import device as devices
from phaselift_cli.engines.device import Device, device_for
from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.instruments.bilinear.cut_frames import Cut
from phaselift_cli.instruments.bilinear.deautoconvolution import Deautoconvolution
from phaselift_cli.instruments.bilinear.deconvolution import Deconvolution
from phaselift_cli.instruments.bilinear.mri import ParallelMri
from phaselift_cli.instruments.coded.problem import intensities_of
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.detector import Loss

TORCH = []
if importlib.util.find_spec("torch"):
    import torch

    TORCH = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()
OWN = f"C, {usable_builds()[0].lanes} lanes" if usable_builds() else "NumPy"


@pytest.fixture(params=["numpy", "array-api-strict", *(f"torch:{name}" for name in TORCH)])
def device(request):
    if request.param == "array-api-strict":
        return Device(ON_DEVICE(np.zeros(1)), lambda: 2**30)
    engine, _, name = request.param.partition(":")
    return device_for(engine, name or "cpu", 1)


@pytest.mark.parametrize("number, name", list(enumerate(MODELS)))
def test_a_device_answers_as_numpy_does(device, name, number):
    model, p = MODELS[name](np.random.default_rng(3), "F", (18, 21), 1 + number % 2)
    engines = device.engine(engine_of(model, OWN)), engine_of(model)
    assert_alike(*(answers(each, p, LOSSES[number % 3], list(model.blocks)) for each in engines))


@pytest.mark.parametrize("pitch", [None, 3.3], ids=["far", "near"])
def test_a_bench_answers_as_numpy_does(device, pitch):
    model, p = bench(np.random.default_rng(4), pitch)
    free = list(model.blocks.keys() - {"cells", "detail_anchor", "detail_weight"})
    engines = device.engine(engine_of(model)), engine_of(model)
    assert_alike(*(answers(each, p, Loss(), free) for each in engines))


@pytest.mark.parametrize("make", [masks, partial(scan, count=80)], ids=["masks", "scan"])
@pytest.mark.parametrize("fits", [True, False], ids=["held", "streamed"])
def test_an_evaluation_sends_only_parameters_unless_the_frames_do_not_fit(
    monkeypatch, device, make, fits
):
    model, p = make(np.random.default_rng(5), "F", (48, 48), 1)
    monkeypatch.setattr(device, "_free_bytes", lambda: 2**30 * fits)
    engine, sent, send = device.engine(engine_of(model, OWN)), [], device._sent
    first = engine.evaluate(p)
    monkeypatch.setattr(device, "_sent", lambda values: sent.append(values.size) or send(values))
    assert engine.evaluate(p).loss == pytest.approx(first.loss)
    assert first.loss == pytest.approx(engine_of(model).evaluate(p).loss, 1e-4)
    of_parameters = 2 * sum(each.size for each in p.values()) + 100 * model.count
    frames = np.prod(engine.frames.shape)
    assert sum(sent) < of_parameters < 2 * frames if fits else sum(sent) > 2 * frames


@pytest.mark.parametrize("make", [masks, partial(scan, count=80)], ids=["masks", "scan"])
@pytest.mark.parametrize("name", TORCH)
def test_torch_fetches_only_gradients_and_sums(monkeypatch, name, make):
    model, p = make(np.random.default_rng(5), "F", (48, 48), 1)
    engine, fetched = device_for("torch", name, 1).engine(engine_of(model)), []
    fetch = torch.Tensor.numpy
    monkeypatch.setattr(
        torch.Tensor,
        "numpy",
        lambda self, **how: fetched.append(self.numel()) or fetch(self, **how),
    )
    found = engine.evaluate(p, free=list(model.blocks))
    assert (
        0
        < sum(fetched)
        < 2 * sum(each.size for each in (*found.gradients.values(), found.by_frame))
    )


def test_a_device_that_computes_wrongly_is_refused(monkeypatch, device):
    model, p = scan(np.random.default_rng(5), "F", (16, 16), 1)
    device.check(engine_of(model, OWN), p)
    send = device._sent
    monkeypatch.setattr(
        device,
        "_sent",
        lambda values: send(
            np.conj(values)
            if values.dtype.kind == "c" and values.shape[-2:] == p[IMAGE].shape
            else values
        ),
    )
    with pytest.raises(TfprError, match="test batch"):
        device.check(engine_of(model, OWN), p)


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("engine", ["numpy", "torch"][: 1 + bool(TORCH)])
def test_an_engine_solves_as_the_default_does(engine, polish):
    rng = np.random.default_rng(0)
    image, coding = rng.random((20, 24)) + 0.5j, np.exp(2j * np.pi * rng.random((4, 20, 24)))
    frames = intensities_of(image, coding, (40, 48))
    own, other = (
        reconstruct(frames, masks=coding, polish=polish, engine=e) for e in ("auto", engine)
    )
    assert other.verdict == "good" and abs(other.passes - own.passes) <= 0.2 * own.passes
    np.testing.assert_allclose(other.image, own.image, atol=1e-3)


def bilinear(name):
    rng = np.random.default_rng(6)
    coded = {"masks": noise(rng, 2, 6, 7)}
    if name == "mri":
        return ParallelMri({"kspace": noise(rng, 2, 6, 7), "sampling": rng.random((6, 7)) < 0.6})
    if name == "autoconvolution":
        return Deautoconvolution(coded | {"autoconvolutions": noise(rng, 2, 11, 13)})
    blur = coded | {"blurred": noise(rng, 2, 6, 7), "kernel_basis": rng.random((2, 3, 3))}
    return Deconvolution(blur, cut=None if name == "whole" else Cut((1, 1), name))


@pytest.mark.parametrize("name", ["mri", "autoconvolution", "whole", "edge", "constant", "unknown"])
def test_a_bilinear_operator_answers_as_on_the_host(device, name):
    here = (problem := bilinear(name)).operator
    there, rng = problem.on_device(device, "torch")[0].operator, np.random.default_rng(7)
    u, v = (noise(rng, *shape).astype("F") for shape in here.shapes)
    y = noise(rng, *here.forward(u, v).shape).astype("F")
    calls = {"forward": (u.real, v), "adjoint_u": (y, v), "adjoint_v": (y, u)}
    assert_alike(*({n: getattr(op, n)(*a) for n, a in calls.items()} for op in (there, here)), 1e-5)


@pytest.mark.parametrize("name", TORCH)
def test_a_bilinear_problem_is_solved_on_torch(name):
    rng = np.random.default_rng(0)
    image, coding = 1 + rng.random((8, 8)), noise(rng, 3, 8, 8)
    frames = np.fft.ifft2(np.fft.fft2(coding * image, (15, 15)) ** 2)
    keys = {"problem": "deautoconvolution", "engine": "torch", "device": name}
    np.testing.assert_allclose(reconstruct(frames, masks=coding, **keys).image, image, atol=2e-3)


def test_a_missing_device_or_torch_is_named(monkeypatch):
    with pytest.raises(InputError, match="device: cuda needs engine: torch"):
        device_for("numpy", "cuda", 1)
    if TORCH:
        with pytest.raises(InputError, match="cuda:99 is not there"):
            device_for("auto", "cuda:99", 1)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match=r"\[gpu\]"):
        devices._torch.__wrapped__("cuda")
