"""The reference pages say what the code does."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from data_builders import natural
from PIL import Image

from phaselift_cli.cli.simulate import command as simulate
from phaselift_cli.io import limits
from phaselift_cli.io.config.keys import accepted_by, all_keys, section_at
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.config.schema import Config, DataSource
from phaselift_cli.io.store.results import read_result

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE, OWN_DATA, SIMULATE = (
    (DOCS / f"{name}.md").read_text(encoding="utf-8") for name in ("config", "own-data", "simulate")
)
BILINEAR_KEYS = ("problem", "kernel", "kernel_size", "coils", "acceleration")
ROWS = re.findall(r"(?m)^\| `([a-z0-9_.]+)` \| (.+?) \| (.+) \|$", REFERENCE)


def test_the_reference_lists_exactly_the_keys():
    keys = [".".join(key) for key in all_keys() if section_at(key) is None]
    assert sorted(key for key, _, _ in ROWS) == sorted(keys)


@pytest.mark.parametrize(("key", "default", "text"), ROWS, ids=[row[0] for row in ROWS])
def test_a_key_has_its_default_and_all_its_choices(key, default, text):
    stated = load_config(None, [f"{key}={default.strip('`').replace('—', 'null')}"])
    assert stated == (Config(data=DataSource()) if key.startswith("data.") else Config())
    for choice in accepted_by(tuple(key.split("."))):
        assert not isinstance(choice, str) or f"`{choice}`" in default + text


def test_every_limit_is_stated():
    stated = re.findall(r"(?m)\| ([\d,]+)\b.*\|$", REFERENCE.partition("## Limits")[2])
    actual = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(stated) == sorted(actual)


def test_every_option_of_simulate_is_described():
    options = {
        each.opts[0] for each in simulate.params if each.name not in ("images", *BILINEAR_KEYS)
    }
    assert set(re.findall(r"(?m)^\| `(-[-a-z]+)`", SIMULATE)) == options | {"--problem"}


def test_the_config_for_own_data_recovers_an_image(tfpr, tmp_path):
    rng, truth = np.random.default_rng(0), natural((32, 32))
    levels = rng.integers(256, size=(4, 32, 32), dtype=np.uint8)
    fields = np.fft.fft2(np.exp(2j * np.pi * levels / 256) * truth, (64, 64))
    light = np.fft.fftshift(np.abs(fields) ** 2, axes=(1, 2))
    gain = 60_000 / light.max()
    light[:, 30:35, 30:35] = 0
    alive, dark = rng.random((64, 64)) > 0.05, rng.integers(90, 110, (64, 64), np.uint16)
    frames = np.rint((gain * light + dark) * alive).astype(np.uint16)
    tifffile.imwrite(tmp_path / "frames.tif", frames, photometric="minisblack")
    tifffile.imwrite(tmp_path / "dark.tif", dark)
    Image.fromarray(alive).save(tmp_path / "good_pixels.png")
    (tmp_path / "masks").mkdir()
    for number, mask in enumerate(levels, start=8):
        Image.fromarray(mask).save(tmp_path / "masks" / f"{number}.png")
    (tmp_path / "config.yaml").write_text(re.search(r"(?s)```yaml\n(.*?)```", OWN_DATA)[1])
    tfpr("reconstruct", tmp_path / "config.yaml")
    image = read_result(tmp_path / "config.result.h5").image / gain**0.5
    aligned = image * np.exp(1j * np.angle(np.vdot(image, truth)))
    assert np.linalg.norm(aligned - truth) < 1e-3 * np.linalg.norm(truth)
