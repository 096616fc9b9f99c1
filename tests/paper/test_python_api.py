import re
from pathlib import Path

import numpy as np
import pytest
from dense_model import Moduli, TensorOperator, normal

import phaselift_cli
from phaselift_cli import InputError, check_adjoints, retrieve_phase, solve

PAGE = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")


def error(found, truth):
    """Up to a factor of modulus one."""
    turned = found * np.exp(1j * np.angle(np.vdot(found, truth)))
    return np.linalg.norm(turned - truth) / np.linalg.norm(truth)


def bilinear(real=False, count=60):
    return TensorOperator(normal(np.random.default_rng(0), (count, 6, 4), real), ((2, 3), (4,)))


def quadratic(real=False, count=60):
    return Moduli(normal(np.random.default_rng(0), (count, 6), real), (2, 3))


def test_the_documented_examples_recover_their_unknowns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert names["outcome"].verdict == "good" and Path("scan.png").stat().st_size > 10_000
    retrieved, calibrated, unscrambled = map(names.get, ("retrieved", "calibrated", "unscrambled"))
    assert error(retrieved.image, names["image"]) < 1e-4
    assert error(unscrambled.image, names["signal"]) < 1e-4
    product = np.outer(calibrated.image, calibrated.partner)
    np.testing.assert_allclose(product, np.outer(names["signal"], names["gains"]), atol=1e-3)
    assert retrieved.verdict == calibrated.verdict == unscrambled.verdict == "good"


def test_every_public_name_is_documented():
    for name in phaselift_cli.__all__:
        assert getattr(phaselift_cli, name).__name__ == name
        assert f"`{name}" in PAGE


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("real", [True, False])
def test_operators_are_solved_at_any_scale(real, scale, polish):
    rng = np.random.default_rng(1)
    u, v = normal(rng, (2, 3), real), normal(rng, 4, real)
    found = solve(bilinear(real), scale * bilinear(real).forward(u, v), polish=polish)
    np.testing.assert_allclose(
        np.outer(found.image / scale, found.partner), np.outer(u, v), atol=1e-3
    )
    found = solve(quadratic(real), scale * quadratic(real).forward(u), polish=polish)
    assert found.partner is None
    assert error(found.image / scale**0.5, u) < 1e-3


def test_too_few_measurements_are_called_poor_although_they_fit():
    operator, rng = bilinear(count=7), np.random.default_rng(1)
    found = solve(operator, operator.forward(normal(rng, 6), normal(rng, 4)))
    assert found.residual < 1e-3
    assert found.verdict == "poor"


@pytest.mark.parametrize(
    ("make", "method", "fault", "message"),
    [
        (bilinear, "adjoint_u", lambda f: lambda y, v: f(y, v.conj()), "adjoint_u does not match"),
        (bilinear, "adjoint_v", lambda f: lambda y, u: 1.01 * f(y, u), "adjoint_v does not match"),
        (bilinear, "adjoint_u", lambda f: lambda y, v: f(y, v).ravel(), "adjoint_u gives shape"),
        (bilinear, "forward", lambda f: lambda u, v: f(u, v.conj()), "not linear in v"),
        (bilinear, "forward", lambda f: lambda u, v: 0 * f(u, v), "only zeros"),
        (bilinear, "shapes", lambda shapes: shapes[0], "needs an attribute `shapes`"),
        (quadratic, "adjoint", lambda f: lambda y, u: 2 * f(y, u), "adjoint does not match"),
        (quadratic, "forward", lambda f: lambda u: f(u) ** 0.5, "not linear in u u"),
    ],
)
def test_the_check_names_the_method_at_fault(make, method, fault, message):
    operator = make()
    assert check_adjoints(operator) < 1e-12
    setattr(operator, method, fault(getattr(operator, method)))
    with pytest.raises(InputError, match=message):
        check_adjoints(operator)
    with pytest.raises(InputError, match=message):
        solve(operator, np.ones(60))


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (np.ones(59), {}, r"shape \(59,\), but the model \(60,\)"),
        (np.zeros(60), {}, "all zero"),
        (np.full(60, np.nan), {}, "not finite"),
        (np.full(60, 1j), {}, "data are complex"),
        ("text", {}, "expected an array of numbers"),
        (np.ones(60), {"polsh": False}, "did you mean polish"),
        (np.ones(60), {"solver": {"iterations": 0}}, "solver.iterations"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, settings, message):
    with pytest.raises(InputError, match=message):
        solve(quadratic(), data, **settings)


def test_frames_that_do_not_fit_the_masks_are_refused():
    with pytest.raises(InputError, match="one mask for each frame"):
        retrieve_phase(np.ones((3, 8, 8)), np.ones((2, 4, 4)))
