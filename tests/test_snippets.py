"""Every piece of a config in the manual, and every key that a message names, starts a run.

A page or a module about one instrument is held to that instrument. Any other may fit any.
"""

import ast
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from ruamel.yaml import YAML

from phaselift_cli import reconstruct
from phaselift_cli.errors import InputError
from phaselift_cli.io.config.keys import all_keys, dotted, section_at
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.workflows.problems import load_problem

ROOT = Path(__file__).parents[1]
KEYS = {".".join(key) for key in all_keys()}
LEAVES = {".".join(key) for key in all_keys() if section_at(key) is None}

NO_CONFIGS = ("type: data",)  # a checkpoint's mark

FRAMES = {"data.intensities": "frames.tif"}
MASKS = FRAMES | {"data.masks": "masks.npy"}
LENS = {"optics.wavelength": "532 nm", "optics.pixel": "1.6 um", "optics.na": 0.1}
CAMERA = {"optics.wavelength": "633 nm", "optics.detector_pixel": "24 um"}
CAMERA |= {"optics.distance": "30 mm"}
STACK = FRAMES | LENS | {"optics.defocus": ["-20 um", 0, "20 um", "40 um"]}
SCAN = FRAMES | CAMERA | {"data.positions": "positions.csv"}
RASTER = {"optics.scan_step": "0.5 Å", "optics.detector_angle": "4 mrad"}
RIGS = {
    "coded": MASKS,
    "bench": MASKS | CAMERA | {"optics.pixel": "32 um"},
    "through.focus": STACK,
    "pupil": STACK | {"problem": "pupil"},
    "fourier.ptychography": FRAMES | LENS | {"data.angles": "angles.csv"},
    "ptychography": SCAN | {"data.probe": "probe.npy"},
    "electrons": FRAMES | {"optics.voltage": "200 kV", "optics.semiangle": "20 mrad"} | RASTER,
    "cdi": {"data.intensities": "pattern.npy", "problem": "cdi"},
    "bilinear": {"data.intensities": "blurred.npz"},
}
FRAME_COUNTS = {"fourier.ptychography": 25, "ptychography": 9, "electrons": 9}
# What a user would write where a message names a key without a value
EXAMPLES = {
    "data.angle_unit": "sine",
    "data.beamstop": 2,
    "data.bin": 2,
    "data.channel": "grey",
    "data.crop": 24,
    "data.crop_center": [16, 16],
    "data.dark": 1,
    "data.exposure": "exposures.txt",
    "data.flat": "flat.tif",
    "data.flip": "vertical",
    "data.frame_axis": "first",
    "data.full_shape": [64, 64],
    "data.gain": 580,
    "data.gaps": [-1],
    "data.ignore": ["dark"],
    "data.led_shape": 5,
    "data.mask_2pi": 256,
    "data.mask_order": [1, 0, 2, 3],
    "data.mask_type": "phase",
    "data.mosaic": False,
    "data.position_unit": "px",
    "data.saturation": 4000,
    "data.scan_shape": 3,
    "data.transpose": True,
    "data.valid": "good_pixels.png",
    "data.values": "amplitudes",
    "data.zero_frequency": [16, 16],
    "checkpoint.keep": True,
    "fidelity.alpha": 1,
    "fidelity.kind": "poisson",
    "fidelity.noise": 0.05,
    "optics.bandwidth": "20 nm",
    "optics.condenser_na": 0.05,
    "optics.defocus": "5 mm",
    "optics.defocus_step": "20 um",
    "optics.detector_angle": "0.8 mrad",
    "optics.detector_aspect": 1.5,
    "optics.energy": "2 eV",
    "optics.focus_distance": "20 mm",
    "optics.index": 1.33,
    "optics.magnification": 4,
    "optics.pixel": "25 um",
    "optics.propagation": "far",
    "optics.scan_mirrored": True,
    "optics.scan_rotation": 180,
    "optics.scan_scale": 1.02,
    "optics.spectrum": ["620 nm", "640 nm"],
    "optics.thickness": "50 Å",
    "optics.spectrum_weights": [1, 2],
    "prior.phase": "positive",
    "prior.real": True,
    "prior.support": "area.png",
    "prior.tv": True,
    "solver.algorithm": "admm",
    "solver.iterations": 2000,
    "solver.max_rank": 2,
    "solver.sigma": 1e-3,
    "solver.steps": "safe",
    "solver.tau": 1e-3,
    "solver.theta": 0.5,
    "solver.tolerance": 1e-4,
    "thresholding.method": "dense",
}
# Keys that mean something only beside others. None takes a key away.
COMPANIONS = {
    "data.crop_center": {"data.crop": 24},
    "data.mask_2pi": {"data.masks": "levels.npy"},
    "data.mask_type": {"data.masks": "levels.npy", "data.mask_2pi": 256},
    "data.led_pitch": {"data.angles": None, "optics.pixel": None},
    "data.led_shape": {"data.led_pitch": "4 mm", "optics.distance": "80 mm", "data.angles": None},
    "fidelity.alpha": {"fidelity.kind": "tikhonov"},
    "fidelity.noise": {"fidelity.kind": "ball"},
    "optics.defocus": {"data.probe": None},
    "optics.defocus_step": {"optics.defocus": None},
    "optics.energy": {"optics.wavelength": None},
    "optics.focus_distance": {"optics.propagation": "near"},
    "optics.magnification": {"optics.detector_pixel": "6.4 um", "optics.pixel": None},
    "optics.spectrum_weights": {"optics.spectrum": ["620 nm", "640 nm"]},
    "solver.algorithm": {"fidelity.kind": "tikhonov", "fidelity.alpha": 1},
}


def rigs_for(path):
    name = path.relative_to(ROOT).as_posix().replace("lensless", "bench")
    own = [rig for rig in RIGS if re.search(rf"instruments/(\w+/)?{rig}", name)]
    is_any_scan = own == ["ptychography"]
    return tuple([*own, "electrons"] if is_any_scan else own[-1:] or RIGS)


def full_keys(text):
    """A piece of YAML by dotted keys, as `--set` takes them. Empty if it is no config."""
    tree = YAML(typ="safe").load(text)
    values = dict(dotted(tree)) if isinstance(tree, dict) else {}
    sections = ("", "data.", "optics.")
    return {next((s + k for s in sections if s + k in KEYS), k): v for k, v in values.items()}


def snippets():
    for page in sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")]):
        text = page.read_text(encoding="utf-8")
        for block in re.findall(r"(?ms)^```yaml\n(.*?)^```", text):
            if not block.startswith("# config.yaml"):  # test_manual.py takes those to a figure
                yield rigs_for(page), block
        prose = re.sub(r"(?ms)^```.*?^```", "", text).replace("\n", " ")
        for span in re.findall(r"`([^`]+)`", prose):
            if re.match(r"[a-z_.0-9]+: \S", span) and span not in NO_CONFIGS:
                yield rigs_for(page), span


def named_keys():
    for path in sorted(ROOT.glob("phaselift_cli/**/*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            is_text = isinstance(node, ast.Constant) and " " in str(node.value)
            if is_text and not re.search("has no meaning|belongs to", str(node.value)):
                sections = "data|optics|solver|prior|fidelity|thresholding|checkpoint"
                for key in re.findall(rf"(?<![\w./])(?:{sections})\.[a-z]\w+", str(node.value)):
                    if key != "data.h5":
                        yield rigs_for(path), key


def write_files(count, side):
    rng, radii = np.random.default_rng(0), np.hypot(*np.indices((32, 32)) - 16)
    light = rng.poisson(20 + 900 * np.exp(-(radii**2) / 20), (count, 32, 32)).astype("u2")
    tifffile.imwrite("frames.tif", light, photometric="minisblack")
    for name, level in (("dark.tif", 1), ("flat.tif", 100)):
        tifffile.imwrite(name, rng.poisson(level, (32, 32)).astype("u2"))
    Image.fromarray(radii < 20).save("good_pixels.png")
    Image.fromarray(radii[12:20, 12:20] < 4).save("area.png")
    levels = rng.integers(256, size=(4, 8, 8), dtype=np.uint8)
    np.save("masks.npy", masks := np.exp(2j * np.pi * levels / 256))
    np.save("levels.npy", levels)
    os.mkdir("masks")
    for at, mask in enumerate(levels):
        Image.fromarray(mask).resize((side, side)).save(f"masks/{at}.png")
    with h5py.File("measured.h5", "w") as file:
        file.update(intensities=light[:4], masks=masks)
    np.savez(
        "blurred.npz", blurred=light[:4, :10, :10], masks=masks, kernel_support=np.ones((3, 3))
    )
    np.save("pattern.npy", rng.poisson(100 * np.abs(np.fft.fftshift(np.fft.fft2(radii < 4))) ** 2))
    np.save("probe.npy", np.exp(-(radii**2) / 50 + 0j))
    np.savetxt("exposures.txt", 1 + np.arange(count) % 2)
    grid = np.indices((int(count**0.5),) * 2).reshape(2, -1).T
    for name, values in (("positions", 3 * grid), ("scan", 2 * grid), ("angles", grid / 20 - 0.1)):
        np.savetxt(f"{name}.csv", values, delimiter=",")


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Starts a run on the first instrument that takes the keys."""
    folders = {}

    def on_one(rig, values, monkeypatch):
        is_new = rig not in folders
        monkeypatch.chdir(folders.setdefault(rig, is_new and tmp_path_factory.mktemp("rig")))
        if is_new:
            write_files(FRAME_COUNTS.get(rig, 4), 64 if rig == "bench" else 16)
        merged = dict(RIGS[rig])
        for key in values:
            merged |= COMPANIONS.get(key, {})
        merged |= values
        if "calibration" in values:
            brief = {"solver.iterations": 1, "progress": False}
            reconstruct("frames.tif", **RIGS[rig], **brief).save(values["calibration"])
        config = load_config(None, values={k: v for k, v in merged.items() if v is not None})
        loaded = load_problem(config.source_for(), config, threads=1)
        run = Reconstruction(loaded.problem, loaded.plan, config)
        if not re.search(
            "ptychography|electrons", rig
        ):  # whose first iteration follows a long search
            assert np.isfinite(next(run.steps())["residual"])

    def on_any(rigs, values_for, monkeypatch):
        refusals = []
        for rig in rigs:
            try:
                return on_one(rig, values_for(rig), monkeypatch)
            except InputError as error:
                refusals.append(f"{rig}: {error}")
        pytest.fail("\n".join(refusals))

    return on_any


def label(value):
    return "any" if value == tuple(RIGS) else " ".join("".join(value).split())[:50]


@pytest.mark.parametrize(("rigs", "text"), dict.fromkeys(snippets()), ids=label)
def test_a_snippet_runs(start, rigs, text, monkeypatch):
    values = full_keys(text)
    assert values and values.keys() <= KEYS
    start(rigs, lambda _: values, monkeypatch)


@pytest.mark.parametrize(("rigs", "key"), dict.fromkeys(named_keys()), ids=label)
def test_a_key_that_a_message_names_runs(start, rigs, key, monkeypatch):
    assert key in LEAVES

    def values_for(rig):
        if (value := RIGS[rig].get(key, EXAMPLES.get(key))) is None:
            raise InputError(f"add a value for {key} to EXAMPLES")
        return {key: value}

    start(rigs, values_for, monkeypatch)
