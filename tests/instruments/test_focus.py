"""Through-focus and pupil data as a lab would bring them, against simulators of their own."""

import json

import h5py
import numpy as np
import pytest
from focus_cases import NOLL, bead_stack, error, specimen, stack, under_condenser

from phaselift_cli.instruments.matching import matched

DISTANCES = [-20, -8, 0, 8, 20]
FOCUS = {"wavelength": "500 nm", "pixel": "0.5 µm", "na": 0.45}
FOCUS["defocus"] = [f"{z} um" for z in DISTANCES]
BEAD = {"wavelength": "520 nm", "pixel": "130 nm", "na": 0.8, "defocus_step": "400 nm"}


@pytest.fixture
def run(tfpr, tmp_path):
    def reconstruct(frames, optics, status=0, data=None, **keys):
        data = {"intensities": frames} | (data or {})
        for key, value in data.items():
            if isinstance(value, np.ndarray):
                np.save(tmp_path / f"{key}.npy", value)
                data[key] = f"{key}.npy"
        config = {"data": data, "optics": optics, "output": "result.h5", **keys}
        (tmp_path / "config.json").write_text(json.dumps(config))
        done = tfpr("reconstruct", tmp_path / "config.json", "--json", "--force", status=status)
        if status:
            return done.stderr
        with h5py.File(tmp_path / "result.h5") as file:
            return file["image"][()], json.loads(done.stdout), dict(file.attrs)

    return reconstruct


def counted(frames, photons=5000):
    return np.random.default_rng(0).poisson(frames * (photons / frames.mean()))


@pytest.mark.parametrize("kind", ["blobs", "bead", "camera+cell", "wide"])
def test_a_thick_object_comes_back(run, kind):
    frames, truth = stack(specimen(kind, 48, radians=4), DISTANCES)
    image, record, attributes = run(counted(frames), FOCUS)
    assert error(image, truth) < 0.04
    assert record["problem"] == "through-focus" and attributes["pixel_size"] == 0.5e-6
    assert 0.004 < record["amplitude_residual"] < 0.02  # photon noise alone gives 0.007


def test_three_frames_whose_noise_the_fit_follows_are_doubted(run):
    distances = [-20, 0, 20]
    frames, _ = stack(specimen("camera+cell", 32, radians=2), distances)
    optics = {"wavelength": "500 nm", "pixel": "0.5 µm", "defocus": [f"{z} um" for z in distances]}
    _, record, _ = run(counted(frames, 3000), optics)
    assert record["amplitude_residual"] < 0.003  # the noise alone is 0.009
    assert record["verdict"] == "uncertain" and "held-out" in " ".join(record["reasons"])


def test_each_frames_gain_shift_and_distance_are_found(run):
    gains = np.array([1.1, 0.92, 1, 1.04, 0.94])
    shifts = [(0.8, -0.3), (-0.5, 0.6), (0, 0), (-0.5, 0.6), (0.8, -0.3)]
    actual = [-18, -8, 0, 8, 22]
    frames, truth = stack(specimen("wide", 48, radians=4), actual, shifts=shifts)
    image, record, _ = run(counted(frames * gains[:, None, None]), FOCUS)
    found = record["details"]["calibration"]
    np.testing.assert_allclose(found["gains"], gains, atol=0.01)
    np.testing.assert_allclose(np.array(found["defocus"]) * 1e6, actual, atol=0.5)
    # A trend along z is a tilt of the field as well, so only the rest is certain.
    np.testing.assert_allclose(
        np.add(found["shifts"], found["shifts"][::-1]) / 2, shifts, atol=0.05
    )
    assert error(matched(image, truth, "tilt"), truth) < 0.05


def test_a_stated_condenser_gives_the_specimen(run):
    distances = [-12, -4, 0, 4, 12]
    frames, truth = under_condenser(specimen("blobs", 40, radians=2)[::2, ::2], distances, 0.3)
    optics = FOCUS | {"na": 0.4, "defocus": [f"{z} um" for z in distances]}
    stated, record, _ = run(counted(frames, 20000), optics | {"condenser_na": 0.3})
    assert error(matched(stated, truth, "tilt"), truth) < 0.04
    assert record["amplitude_residual"] < 0.004  # the noise alone is 0.0035


def test_a_steady_drift_leaves_no_tilt_and_is_told_of(run):
    shifts = [(0, 0.03 * z) for z in DISTANCES]
    frames, truth = stack(specimen("bead", 48, radians=2), DISTANCES, shifts=shifts)
    image, record, _ = run(counted(frames), FOCUS)
    assert error(image, truth) < 0.1 and "frames drift" in " ".join(record["reasons"])
    np.testing.assert_allclose(record["details"]["calibration"]["shifts"], shifts, atol=0.1)


def test_a_changing_magnification_leaves_no_curvature_and_is_told_of(run):
    field = specimen("bead", 48, radians=2)
    y, x = (np.indices(field.shape) - (len(field) - 1) / 2) / 8  # in µm
    frames, _ = stack(field * np.exp(2j * np.pi * (x**2 + y**2) / 600), DISTANCES)
    image, record, _ = run(counted(frames), FOCUS)
    assert error(image, stack(field, [0])[1]) < 0.08
    found = record["details"]["calibration"]["magnification"]
    np.testing.assert_allclose(found, 1 + np.divide(DISTANCES, 600), atol=0.003)
    assert "magnification changes" in " ".join(record["reasons"])


@pytest.mark.parametrize(("word", "radians"), [("positive", 3), ("negative", -3)])
def test_a_one_sided_phase_has_a_flat_background_under_uneven_light(run, word, radians):
    frames, truth = stack(specimen("bead", 48, radians), DISTANCES)
    y, x = np.indices(truth.shape) / 48
    frames *= 1 + 2e-4 * np.multiply.outer(DISTANCES, np.cos(5 * y) * np.sin(4 * x))
    plain, held = (run(counted(frames, 500), FOCUS, prior={"phase": w})[0] for w in (None, word))
    assert error(held, truth) < min(0.07, 0.7 * error(plain, truth))


def test_a_one_sided_phase_of_a_pupil_is_refused(run):
    frames = bead_stack({4: 0.1}, [-0.4, 0, 0.4], 24, fine=1)
    said = run(frames, BEAD, status=2, problem="pupil", prior={"phase": "positive"})
    assert "prior.phase needs" in said


def test_a_flat_a_dark_and_amplitudes_give_the_clean_result(run):
    frames = 100 * stack(specimen("camera+cell", 24, radians=2), DISTANCES)[0]
    flat = 1 + 0.5 * np.cos(np.arange(24) * np.pi / 4) * np.ones((24, 1))
    short = {"solver": {"iterations": 10}}
    clean, *_ = run(frames, FOCUS, **short)
    lit, *_ = run(frames * flat + 7, FOCUS, data={"flat": 300 * flat + 7, "dark": 7}, **short)
    roots, *_ = run(frames**0.5, FOCUS, data={"values": "amplitudes"}, **short)
    np.testing.assert_allclose([lit, roots], [clean, clean], atol=1e-2)


def test_an_empty_frame_takes_its_distance_with_it(run):
    frames, truth = stack(specimen("camera+cell", 32, radians=2), [-16, -8, 0, 8, 16])
    frames[1] = 0
    image, *_ = run(counted(frames), FOCUS | {"defocus": None, "defocus_step": "8 um"})
    assert error(image, truth) < 0.04


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"wavelength": 633}, "optics.wavelength: 633 would be metres"),
        ({"wavelength": None}, "optics.wavelength, or optics.energy, is missing"),
        ({"pixel": "-1 um"}, "optics.pixel: -1 um is impossible"),
        ({"defocus": DISTANCES}, "optics.defocus: -20 would be metres"),
        ({"defocus": ["0", "1 um"]}, "5 frames, but optics.defocus has values for 2"),
        ({"defocus": ["1 um"] * 5}, "different distances"),
        ({"na": 1.4}, "optics.na 1.4 is impossible"),
        ({"distance": "1 m"}, "optics.distance belongs to one hologram"),
    ],
)
def test_a_wrong_length_is_named(run, change, words):
    frames = np.random.default_rng(0).random((5, 16, 16))
    assert words in run(frames, FOCUS | change, status=2)


@pytest.mark.parametrize(
    "change", [{"pixel": "2 um"}, {"defocus": ["-2 mm", 0, "1 mm", "2 mm", "3 mm"]}]
)
def test_coarse_sampling_is_named(run, change):
    frames = np.random.default_rng(0).random((5, 16, 16))
    _, record, _ = run(frames, FOCUS | change, solver={"iterations": 2})
    assert any("sampling is too coarse" in each for each in record["warnings"])


@pytest.mark.parametrize("pixel", [0.13, 0.25])
def test_a_bead_gives_its_zernike_terms_centre_and_background(run, pixel):
    terms = dict(zip(NOLL, np.random.default_rng(1).normal(0, 0.2, len(NOLL)), strict=True))
    frames = bead_stack(terms, 0.4 * np.arange(-4, 5), 64, pixel=pixel, centre=(3.3, -5.6), fine=2)
    optics = BEAD | {"pixel": f"{pixel} um"}
    _, record, _ = run(counted(frames + frames.mean() / 10), optics, problem="pupil")
    found, calibration = record["details"]["zernike"], record["details"]["calibration"]
    for index in range(2, 38):
        assert found[str(index)] == pytest.approx(terms.get(index, 0), abs=0.02), index
    np.testing.assert_allclose(calibration["centre"], [35.3, 26.4], atol=0.05)
    assert calibration["background"] == pytest.approx(5000 / 11, rel=0.05)


def test_the_pupil_gives_the_frames_by_the_documented_formula(run):
    f = np.fft.fftshift(np.fft.fftfreq(32, 0.13))
    squares = f[:, None] ** 2 + f**2
    pupil = 50 * (squares < (0.8 / 0.52) ** 2) * np.exp(0.3j * f[:, None] * f + 0.2j * f**2)
    kz = 2 * np.pi * np.sqrt(np.maximum(0.52**-2 - squares, 0))
    fields = np.fft.ifft2(pupil * np.exp(0.4j * kz * np.arange(-2, 3)[:, None, None]))
    frames = np.fft.fftshift(abs(fields) ** 2, axes=(1, 2))
    image, *_ = run(frames, BEAD, problem="pupil")
    turned = image * np.exp(1j * np.angle(np.vdot(image, pupil)))
    assert np.linalg.norm(turned - pupil) < 0.01 * np.linalg.norm(pupil)


def test_the_bars_of_a_pupil_hold_the_samples_that_its_rim_cuts(run, tmp_path):
    frames = bead_stack({}, 0.4 * np.arange(-3, 4), 48, fine=2)
    image, *_ = run(counted(frames), BEAD, problem="pupil")
    with h5py.File(tmp_path / "result.h5") as file:
        bars, lit = file["uncertainty"][()], image != 0
    radii, level = np.hypot(*(np.indices(image.shape) - 24)) / (48 * 0.2), abs(image[24, 24])
    truth = level * np.exp(-0.3 * radii**2) * (radii <= 1)
    is_held = np.abs(np.abs(image) - truth) <= 2 * bars
    assert is_held[lit & (radii > 0.9)].mean() > 0.95 and bars[24, 24] < 0.1 * level


def test_modes_of_a_pupil_are_refused(run):
    frames = bead_stack({4: 0.1}, [-0.4, 0, 0.4], 24, fine=1)
    assert "a pupil has no modes" in run(frames, BEAD, status=2, problem="pupil", modes=2)
