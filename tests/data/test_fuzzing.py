"""Damaged files and configs load rightly or are refused. TFPR_FUZZ=100 runs 100 times as many."""

import faulthandler
import os
import random

import numpy as np
import pytest
import test_data_formats as formats
from data_builders import counts, scene
from test_config_reading import TEXT

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.config.keys import all_keys
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.workflows.inspect import inspect

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCALE = int(os.environ.get("TFPR_FUZZ", "1"))
WITH_CHECKSUMS = ("own", "npz", "npz_frames_last", "globs")
UNITS = ("pm", "nm", "um", "mm", "m", "eV")
WORDS = [
    *"[]{},:#&*!|>'\"%@-?~\t\n\\ \0é\u2028",
    *("&a ", "*a", "<<: ", "!!binary ", "--- ", "%YAML 1.3\n", "? ", "- ", "null", "true", "auto"),
    *("1e999", "-1", "0", "0x1F", ".inf", "9" * 5000, "[]", "{}", "[1, 2]", "[a]", "''", "~x/y"),
    *(" nm", "µm", " keV", "°", "×10^", "e-999", "0,5", "1 000", "−4", "] um", ";", "633", "1e-7"),
]


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(120 * SCALE, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def damaged(content, rng):
    """The content cut short, or with a few bytes changed; mostly in the headers."""
    if rng.random() < 0.25:
        return content[: rng.randrange(len(content))]
    spoilt = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(min(len(content), rng.choice([300, 3000, len(content)])))
        spoilt[at] = rng.choice([0, 255, rng.randrange(256), spoilt[at] ^ 1 << rng.randrange(8)])
    return bytes(spoilt)


@pytest.mark.parametrize("save", formats.WAYS)
def test_damaged_data_files(tmp_path, save):
    frames, masks = scene(shape=(16, 16), frame_shape=(18, 20))
    source = DataSource(**save(tmp_path, counts(frames), masks))
    clean, rng, refused = load_measurement(source), random.Random(save.__name__), 0
    for _ in range(25 * SCALE):
        path = rng.choice(source_files(source))
        content = path.read_bytes()
        path.write_bytes(spoilt := damaged(content, rng))
        try:
            found = load_measurement(source)
            # Without a checksum, a changed value cannot be told from a measured one.
            is_noticeable = len(spoilt) < len(content) or save.__name__ in WITH_CHECKSUMS
            if is_noticeable and measurement_checksum(found) != measurement_checksum(clean):
                assert "left out" in " ".join(found.notes)
                assert np.isin(found.intensities, [0, *clean.intensities.flat]).all()
            assert np.isfinite(found.intensities).all() and np.isfinite(found.masks).all()
            inspect(path)
        except InputError as error:
            assert str(tmp_path) in str(error)
            refused += 1
        path.write_bytes(content)
    assert refused


def test_damaged_configs(tmp_path):
    rng, path, keys = random.Random(0), tmp_path / "c.yaml", list(map(".".join, all_keys()))
    outcomes = set()
    for _ in range(400 * SCALE):
        text, overrides = TEXT, []
        value = "".join(rng.choices(WORDS, k=rng.choice([1, 1, 2, 3])))
        at = rng.randrange(len(text))
        match rng.randrange(4):
            case 0:
                text = text[:at] + value + text[at + rng.randrange(9) :]
            case 1:
                text = f"{rng.choice(keys)}: {value}\n"
            case 2:
                overrides = [f"{rng.choice(keys)}={value}"]
            case 3:
                text = damaged(text.encode(), rng).decode("latin-1")
        path.write_text(text, encoding="utf-8")
        try:
            config = load_config(path, overrides)
            assert Config.model_validate(config.model_dump(mode="json")) == config
            outcomes.add("read")
        except InputError as error:
            assert str(error).startswith((str(path), "--set"))
            outcomes.add("refused")
    assert len(outcomes) == 2


def test_damaged_results(tmp_path, tfpr):
    frames, masks = scene(shape=(6, 6), frame_shape=(12, 12))
    data, path = formats.own(tmp_path, frames, masks)["intensities"], tmp_path / "r.h5"
    tfpr("reconstruct", data, "-o", path, "--set", "solver.iterations=2")
    clean, content, rng = inspect(path), path.read_bytes(), random.Random(0)
    for _ in range(25 * SCALE):
        path.write_bytes(damaged(content, rng))
        try:
            assert inspect(path)["residual"] == clean["residual"]
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("problem", REGISTRY)
def test_any_optics_give_a_plan_or_a_message(tmp_path, tfpr, sample_data, problem):
    path, rng = tmp_path / "a.h5", random.Random(problem)
    tfpr("simulate", sample_data / "cell.png", "--problem", problem, "--size", 48, "-o", path)
    keys = [".".join(key) for key in all_keys(("optics",))]
    bench = ["optics.wavelength=633nm", "optics.pixel=32um", "optics.detector_pixel=6um"]
    bench = [*bench, "optics.distance=0.15"] if problem == "masked-fourier" else []
    for _ in range(12 * SCALE):
        number = f"{rng.choice('+++-')}{10 ** rng.uniform(-4, 4):.3g}"
        value = rng.choice([number, f"{number} {rng.choice(UNITS)}", f"[0, {number} um]", "near"])
        settings = [f"--set={each}" for each in (*bench, f"{rng.choice(keys)}={value}")]
        result = tfpr("reconstruct", path, "--dry-run", *settings, status=None)
        assert result.exit_code == 0 or (result.exit_code == 2 and "error: " in result.stderr)
