"""Thick specimens under light and X-rays: the model, and what a run makes of it."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from test_scan_recovery import FAR, SCANNER, begin, error_of, problem_of, texture

from phaselift_cli.engines.scan import ScanEngine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.depth import Depth
from phaselift_cli.instruments.ptychography.electrons.twin import twin
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.slices import from_slices, paraxial_lag, slices_of

THICK = FAR.model_copy(update={"thickness": 8e-3})
QUICK = {"calibrate": ("probe",), "modes": 1}


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def frames_of(model, p):
    engine = ScanEngine(model)
    return engine.frames.unpack(engine.predict(p))


def small_scan(rng, count):
    probe, corners = noise(rng, 2, 6, 4), rng.integers(0, 4, (3, 2))
    model = Scan(probe, corners.astype(float), (9, 7), (6, 4), lag=paraxial_lag((6, 4)))
    slices = np.exp(0.3 * noise(rng, count, 9, 7))
    p = model.start | Depth(count, 1.7 * count).around(slices[0])
    return model, p | from_slices(p, slices), slices


@settings(max_examples=8, deadline=None, derandomize=True)
@given(count=st.integers(1, 5), seed=st.integers(0, 99))
def test_the_frames_are_those_of_dense_matrices(count, seed):
    model, p, slices = small_scan(np.random.default_rng(seed), count)
    fourier = np.kron(scipy.linalg.dft(6), scipy.linalg.dft(4))
    squares = np.add.outer(np.fft.fftfreq(6) ** 2, np.fft.fftfreq(4) ** 2).ravel()
    half = np.linalg.inv(fourier) @ np.diag(np.exp(-1j * np.pi * 1.7 / 2 * squares)) @ fourier
    for frame, (row, column) in zip(frames_of(model, p), p["corners"].astype(int), strict=True):
        waves = p["probe"].reshape(2, -1).T
        for each in slices[:, row : row + 6, column : column + 4]:
            waves = half @ np.diag(each.ravel()) @ half @ waves
        np.testing.assert_allclose(frame.ravel(), np.sum(np.abs(fourier @ waves) ** 2, axis=1))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(count=st.integers(1, 5), turn=st.floats(-np.pi, np.pi))
def test_the_slices_multiply_to_any_image_and_share_no_constant_phase(count, turn):
    model, p, _ = small_scan(rng := np.random.default_rng(count), count)
    other = p["image"] * np.exp(0.2 * noise(rng, 9, 7))
    turned = p | {"image": 3 * np.exp(1j * turn) * other}
    np.testing.assert_allclose(slices_of(turned).prod(axis=0), turned["image"], 1e-6)
    plain = frames_of(model, p | {"image": other})
    np.testing.assert_allclose(frames_of(model, turned), 9 * plain, 1e-6)


def test_one_slice_and_its_twin_give_the_same_frames():
    model, p, _ = small_scan(rng := np.random.default_rng(0), 1)
    p |= {"beam_tilts": rng.normal(size=(3, 2)), "beam_defocus": rng.normal(size=(3, 1))}
    np.testing.assert_allclose(frames_of(model, twin(model, p, 1.7)), frames_of(model, p))


@pytest.fixture(scope="module")
def layers():
    """An absorbing layer, and one of phase well behind it."""
    specimen = Specimen(0.7 + 0.1 * texture(0), 0.6 * texture(1), (96, 96))
    recipe = Recipe(photons=1000, frames=100, optics=THICK, faults={"known_probe": 1})
    return dict(SCANNER.simulate(specimen, recipe, [0]).arrays)


@pytest.fixture(scope="module")
def solved(layers):
    return begin(problem_of(layers, THICK), slices=2, **QUICK).complete()


def test_two_layers_part_into_their_slices(layers, solved):
    slices, lit = solved.arrays["slices"], solved.arrays["lit"]
    np.testing.assert_allclose(slices.prod(axis=0), solved.image, 1e-3)
    assert error_of(solved, layers) < 0.08
    upper, lower = np.log(slices[:, lit])
    assert upper.real.std() > 1.5 * lower.real.std() and lower.imag.std() > 1.5 * upper.imag.std()


def test_as_one_slice_they_are_doubted_for_their_thickness(layers):
    found = begin(problem_of(layers), **QUICK).complete()
    assert found.verdict != "good" and "thickness" in " ".join(found.reasons)


def test_a_thin_specimen_in_bright_light_is_not():
    """Slices would take up the detail that the image's grid lacks."""
    shade, phase = (np.tanh(3 * texture(seed)) for seed in (0, 1))
    specimen = Specimen(0.7 + 0.2 * shade, 0.6 * phase, (96, 96))
    recipe = Recipe(photons=1e5, frames=100, optics=FAR, faults={"known_probe": 1})
    arrays = dict(SCANNER.simulate(specimen, recipe, [0]).arrays)
    assert "thickness" not in " ".join(begin(problem_of(arrays), **QUICK).complete().reasons)


def test_a_run_with_slices_resumes_bit_for_bit(layers, solved):
    keys = {"slices": 2} | QUICK
    run = begin(problem_of(layers, THICK), **keys)
    while row := next(run.steps(), None):
        if row["iteration"] % 7 == 0:
            run = begin(problem_of(layers, THICK), run.state(), **keys)
    np.testing.assert_array_equal(run.finish().arrays["slices"], solved.arrays["slices"])


def test_a_result_and_its_gauge_keep_the_frames(layers, solved):
    scan = problem_of(layers, THICK).of_result(solved.image, solved.fitted)
    for each in (scan, with_fixed_gauge(scan)):
        residual = each.amplitude_residual(each.evaluation.amplitude_misfit)
        assert residual == pytest.approx(solved.amplitude_residual, rel=0.02)


@pytest.mark.parametrize(
    ("setup", "keys", "message"),
    [(FAR, {"slices": 3}, "needs optics.thickness"), (THICK, {"polish": False}, "set slices: 1")],
)
def test_slices_that_cannot_be_had_are_refused(layers, setup, keys, message):
    with pytest.raises(InputError, match=message):
        begin(problem_of(layers, setup), **keys)
