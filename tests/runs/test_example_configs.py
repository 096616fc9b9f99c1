import json
from pathlib import Path

import pytest

CONFIGS = Path(__file__).parents[2] / "configs"
# How to simulate data that suit each example, and the error that it must stay under.
EXAMPLES = {
    "demo": ([], 1e-4),
    "long_run": ([], 1e-4),
    "convex": ([], 1e-3),
    "known_noise": (["--noise=0.05"], 0.1),
    "photon_counts": (["--photons=100"], 0.1),
    "real_object": (["--noise=0.05"], 0.1),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_recovers_a_picture(tfpr, here, sample_data, name):
    options, limit = EXAMPLES[name]
    if name != "real_object":
        options = [*options, "--phase", sample_data / "cell.png"]
    tfpr("simulate", sample_data / "camera.png", "--size=24", *options, "-o", "data.h5")
    tfpr("reconstruct", CONFIGS / f"{name}.yaml", "data.h5", "-o", "r.h5")
    assert json.loads(tfpr("evaluate", "r.h5", "--json").stdout)["relative_error_covered"] < limit
