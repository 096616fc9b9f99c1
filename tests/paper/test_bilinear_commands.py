import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.signal import convolve2d

from phaselift_cli.io.store.results import read_result
from phaselift_cli.workflows.evaluate import References, evaluate

ROOT = Path(__file__).parents[2]
PROBLEMS = ["deconvolution", "deautoconvolution", "mri"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def simulated(tfpr, sample_data):
    def make(problem, *options, size=24):
        options = *options, f"--problem={problem}", f"--size={size}"
        tfpr("simulate", sample_data / "camera.png", *options, "-o", "data.h5")

    return make


@pytest.fixture
def scores(tfpr):
    def run(*settings, data="data.h5"):
        tfpr("reconstruct", data, "-o", "r.h5", "--force", *(f"--set={s}" for s in settings))
        return json.loads(tfpr("evaluate", "r.h5", "--json").stdout)

    return run


def save(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def load(path):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in file}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_an_example_recovers_its_128_pixel_picture(tfpr, problem):
    lines = (ROOT / "configs" / f"{problem}.yaml").read_text(encoding="utf-8").splitlines()
    for words in (shlex.split(line[1:]) for line in lines if line.startswith("#   tfpr")):
        tfpr(*(ROOT / word if "/" in word else word for word in words[1:]))
    found = json.loads(tfpr("evaluate", "result.h5", "--json").stdout)
    assert read_result(Path("result.h5")).image.shape == (128, 128)
    assert found["relative_error"] < 1e-3
    assert found["verdict"] == "good"


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_resumed_run_equals_an_unbroken_one(tfpr, simulated, problem):
    simulated(problem, "--noise=0.01", size="20x25")
    tfpr("reconstruct", "data.h5", "-o", "whole.h5", "--set=solver.iterations=45")
    for count in (12, 36, 45):  # in the lifted phase, and in the polish
        tfpr("reconstruct", "data.h5", "-o", "r.h5", "--resume", f"--set=solver.iterations={count}")
    whole, resumed = read_result(Path("whole.h5")), read_result(Path("r.h5"))
    assert set(whole.log["phase"]) == {"lifted", "polish"}
    np.testing.assert_array_equal(resumed.log["residual"], whole.log["residual"])
    np.testing.assert_array_equal(resumed.image, whole.image)
    np.testing.assert_array_equal(resumed.partner, whole.partner)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_inspect_dry_run_and_export(tfpr, simulated, problem):
    simulated(problem)
    facts = json.loads(tfpr("inspect", "data.h5", "--json").stdout)
    assert (facts["problem"], facts["image_shape"]) == (problem, [24, 24])
    assert facts["measurements_per_unknown"] > 2
    assert ("coils" in facts["simulation"]) == (problem == "mri")
    assert "24×24" in tfpr("reconstruct", "data.h5", "-o", "r.h5", "--dry-run").output
    assert not Path("r.h5").exists()
    tfpr("reconstruct", "data.h5", "-o", "r.h5", "--set=solver.iterations=10")
    tfpr("evaluate", "r.h5", "--export=out", "--format=tiff,png,npy,mat,cxi")
    np.testing.assert_array_equal(np.load("out/r_partner.npy"), read_result(Path("r.h5")).partner)
    assert json.loads(tfpr("inspect", "r.h5", "--json").stdout)["kind"] == "result"


def test_the_report_shows_the_coils(tfpr, simulated):
    simulated("mri")
    tfpr("reconstruct", "data.h5", "-o", "r.h5", "--set=solver.iterations=10", "--set=snapshots=5")
    tfpr("evaluate", "r.h5", "--report=r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert 'id="partner"' in page and 'id="snapshots"' in page


def test_snapshots_have_the_images_scale(simulated, scores):
    simulated("deconvolution", "--masks=phase")
    scores("snapshots=10")
    shown = evaluate(read_result(Path("r.h5")), References(), snapshots=True)
    np.testing.assert_allclose(shown.snapshots[max(shown.snapshots)], shown.shown, atol=0.01)


@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_the_convex_method_alone_recovers_ample_data(simulated, scores, problem):
    simulated(problem, "--masks=phase", "--num-masks=8", size=16)
    assert scores("polish=false", "solver.iterations=200")["relative_error"] < 1e-3


def test_subspaces_take_the_place_of_masks(scores):
    rng = np.random.default_rng(0)
    images, kernels = rng.normal(size=(40, 20, 20)), rng.normal(size=(6, 5, 5))
    image, kernel = (np.tensordot(rng.normal(size=len(b)), b, 1) for b in (images, kernels))
    arrays = {"image_basis": images, "kernel_basis": kernels, "truth": image}
    save("data.h5", arrays | {"blurred": convolve2d(image, kernel)})
    found = scores()
    assert found["relative_error"] < 1e-4
    assert found["verdict"] == "good"


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        ("deconvolution", ["--masks=none"]),
        ("deconvolution", ["--masks=gaussian", "--num-masks=1"]),
        ("deautoconvolution", ["--masks=none", "--noise=0.01"]),
        ("mri", ["--coils=2", "--acceleration=4"]),
        ("mri", ["--acceleration=8"]),
    ],
)
def test_a_failure_is_not_called_good(simulated, scores, problem, options):
    simulated(problem, *options, size=32)
    found = scores("solver.iterations=200")
    assert found["relative_error_covered"] > 0.02
    assert found["verdict"] != "good" and found["reasons"]


@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_masks_in_the_wrong_order_are_called_poor(simulated, scores, problem):
    simulated(problem, "--masks=phase")
    arrays = load("data.h5")
    save("data.h5", arrays | {"masks": np.roll(arrays["masks"], 1, axis=0)})
    assert scores("solver.iterations=100")["verdict"] == "poor"


def test_npz_and_mat_files_and_other_units_give_the_same_image(simulated, scores):
    simulated("deconvolution", "--masks=phase")
    arrays = load("data.h5")
    np.savez("data.npz", **arrays)
    scipy.io.savemat(
        "data.mat", {k: np.moveaxis(a, 0, -1) if a.ndim == 3 else a for k, a in arrays.items()}
    )
    save("tiny.h5", arrays | {"blurred": 1e-20 * arrays["blurred"]})
    for name, scale in (("data.npz", 1), ("data.mat", 1), ("tiny.h5", 1e-20)):
        scores(data=name)
        np.testing.assert_allclose(
            read_result(Path("r.h5")).image / scale, arrays["truth"], atol=1e-3
        )


@pytest.mark.parametrize(
    ("problem", "name", "change", "cause"),
    [
        ("deconvolution", "kernel_support", None, "needs one of the arrays kernel_support"),
        ("deconvolution", "masks", lambda a: a[1:], "one mask for each frame"),
        ("deconvolution", "blurred", lambda a: a * np.nan, "NaN or infinite"),
        ("deautoconvolution", "autoconvolutions", lambda a: a[:, :9], "larger than the frames"),
        ("mri", "sampling", lambda a: a[1:], "rows and columns must agree"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tfpr, simulated, problem, name, change, cause):
    simulated(problem)
    arrays = load("data.h5")
    values = arrays.pop(name)
    save("data.h5", arrays | ({name: change(values)} if change else {}))
    message = tfpr("reconstruct", "data.h5", "-o", "r.h5", status=2).stderr
    assert "data.h5" in message and cause in message
    assert not Path("r.h5").exists()


@pytest.mark.parametrize("setting", ["fidelity=poisson", "prior.tv=true", "prior.real=true"])
def test_a_setting_without_meaning_is_refused(tfpr, simulated, setting):
    simulated("mri")
    message = tfpr("reconstruct", "data.h5", "-o", "r.h5", "--set", setting, status=2).stderr
    assert setting.split("=")[0] in message


def test_an_option_of_another_problem_is_refused(tfpr, sample_data):
    options = "--problem=mri", "--kernel-size=5", "-o", "data.h5"
    message = tfpr("simulate", sample_data / "camera.png", *options, status=2).stderr
    assert "--kernel-size belongs to --problem deconvolution" in message


@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_the_certificate_allows_for_filled_pixels(simulated, scores, problem):
    simulated(problem)
    scores("certificate=true")
    assert read_result(Path("r.h5")).summary["details"]["certificate"]["attained"]


@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_the_certificate_holds_at_the_solution_only(simulated, scores, problem):
    simulated(problem, "--masks=phase", "--num-masks=8", size=16)
    for iterations, is_attained in ((1000, True), (2, False)):
        scores("certificate=true", "space=l2", f"solver.iterations={iterations}")
        found = read_result(Path("r.h5")).summary["details"]["certificate"]
        assert found["attained"] == is_attained
    # The truth is feasible, so no lower bound may lie above its nuclear norm.
    arrays = load("data.h5")
    factors = arrays["truth"], arrays.get("truth_partner", arrays["truth"])
    assert 0 < found["lower_bound"] <= 1.001 * np.prod([np.linalg.norm(x) for x in factors])
