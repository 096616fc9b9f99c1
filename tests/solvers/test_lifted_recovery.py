"""The convex method alone, on real pictures."""

import numpy as np
import pytest
from solver_cases import Case, tensor_of

from phaselift_cli.errors import TfprError
from phaselift_cli.solvers.lifted import convex
from phaselift_cli.solvers.lifted.step_sizes import WINDOW, StepSizes


@pytest.mark.parametrize("precondition", [True, False])
def test_l2_reaches_1e4_within_400_passes(precondition):
    case = Case((128, 128))
    run = case.begin(space={"kind": "l2"}, solver={"precondition": precondition}, polish=False)
    assert next(row["passes"] for row in run.steps() if case.error(run.image()) <= 1e-4) <= 400


@pytest.mark.parametrize("precondition", [True, False])
def test_sobolev_fills_the_uncovered_pixels(precondition):
    case = Case((256, 256))
    solver = {"iterations": 100, "precondition": precondition}
    assert case.error(case.truth * case.covered, whole=True) > 0.24
    assert case.error(case.solve(solver=solver, polish=False).image, whole=True) <= 0.05


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize(
    ("shape", "masks", "oversample"),
    [
        ((48, 48), "binary", 2),
        ((37, 53), "rademacher", 2),
        ((64, 21), "gaussian", 1.5),
        ((33, 33), "octanary", 3),
        ((131, 20), "phase", 2),
    ],
)
def test_any_shape_and_mask_converges_untuned(shape, masks, oversample, polish):
    case = Case(shape, masks=masks, oversample=oversample)
    outcome = case.solve(polish=polish)
    assert case.error(outcome.image) < 1e-4
    assert (outcome.rank, outcome.verdict) == (1, "good")
    assert outcome.iterations < 300


@pytest.mark.parametrize(("polish", "noise"), [(True, 0), (False, 0), (True, 0.1), (False, 0.1)])
def test_scaling_the_data_or_masks_changes_only_the_scale(polish, noise):
    case = Case((32, 32), noise=noise)
    options = {"polish": polish, "solver": {"iterations": 150}}
    frames, masks, expected = case.frames, case.masks, case.solve(**options)
    for light, gain in ((1e-12, 1), (1e12, 1), (1, 1e-9)):
        case.frames, case.masks = frames * light, masks * gain
        outcome = case.solve(**options)
        assert outcome.image * gain / light**0.5 == pytest.approx(expected.image, abs=1e-4)
        assert outcome.verdict == expected.verdict


def test_the_fused_iteration_finds_the_same_tensor_in_fewer_passes(monkeypatch):
    case = Case((12, 12), noise=0.1)
    options = {"polish": False, "precision": "double", "solver": {"iterations": 400}}
    options |= {"fidelity": {"kind": "tikhonov", "alpha": 1e4}, "reweighting": False}
    fused = case.solve(**options)
    monkeypatch.setattr(convex, "can_fuse", lambda *_: False)
    plain = case.solve(**options)
    assert fused.rank == plain.rank > 1
    assert tensor_of(fused.factors) == pytest.approx(tensor_of(plain.factors), abs=1e-3)
    assert fused.passes / fused.iterations < 0.85 * plain.passes / plain.iterations


@pytest.mark.parametrize("polish", [True, False])
def test_double_precision_goes_further(polish):
    case = Case((24, 24))
    outcome = case.solve(polish=polish, precision="double", solver={"tolerance": 1e-12})
    assert case.error(outcome.image) < 1e-10


@pytest.mark.parametrize("polish", [True, False])
def test_zero_tolerance_runs_every_iteration_and_stays_put(polish):
    case = Case((24, 24))
    outcome = case.solve(polish=polish, solver={"tolerance": 0, "iterations": 400})
    assert (outcome.iterations, outcome.stop_reason) == (400, "iteration limit")
    assert case.error(outcome.image) < 1e-5


def test_steps_back_off_to_the_safe_ones_while_moves_grow():
    steps = StepSizes()
    steps.bound = 1000.0
    steps.observe(1.0, 1.0)
    assert steps.product > 500 * steps.safe_product
    for count in range(25 * WINDOW):
        steps.observe(1.0 + count, 1.0)
    assert steps.product == steps.safe_product < 1 / steps.bound


def test_steps_that_are_too_long_are_named_as_the_cause():
    case = Case((16, 16))
    outcome = case.solve(polish=False, solver={"tau": 1e3, "sigma": 1e3})
    assert outcome.verdict == "poor"
    assert "solver.tau" in outcome.reasons[0]
    with pytest.raises(TfprError, match=r"diverged.*solver\.tau"):
        case.solve(polish=False, solver={"tau": 1e15, "sigma": 1e15})


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 2), (5, 1)])
def test_the_smallest_images(shape, polish):
    case = Case(np.arange(1.0, np.prod(shape) + 1).reshape(shape), masks="octanary", num_masks=6)
    assert case.error(case.solve(polish=polish).image) < 1e-3


def test_a_certificate_for_one_pixel():
    outcome = Case(np.ones((1, 1)), masks="gaussian").solve(polish=False, certificate=True)
    assert outcome.details["certificate"]["attained"]


def test_a_mask_that_is_next_to_dark():
    case = Case((24, 24), masks="phase")
    case.masks[0] *= 1e-30
    case.frames[0] *= 1e-60
    assert case.error(case.solve().image) < 1e-4


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_flat_patterns_of_a_point_give_a_start_of_its_size(precision):
    case = Case(np.pad([[1.0]], (0, 5)), masks="binary", num_masks=2, seed=1)
    assert case.covered[0, 0] and not case.covered.all()
    assert next(case.begin(precision=precision).steps())["values"].sum() < 10
