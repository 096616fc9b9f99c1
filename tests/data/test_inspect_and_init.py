"""`tfpr inspect` and `tfpr init`."""

import json
import re

import numpy as np
import pytest
import tifffile
from data_builders import centred, counts, save_hdf5, save_pictures, scene

from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.measurements import load_measurement

FRAMES, MASKS = scene()


def facts(tfpr, path):
    return json.loads(tfpr("inspect", path, "--json").stdout)


def test_a_measurement(tmp_path, tfpr):
    frames = counts(FRAMES).astype(np.int32)
    frames[0, 3] = -1
    path = save_hdf5(tmp_path / "scan[bg].h5", intensities=frames, masks=MASKS)
    found, covered = facts(tfpr, path), MASKS.any(axis=0)
    assert found["arrays"][0] == {
        "name": f"{path}:/intensities",
        "shape": [4, 40, 48],
        "type": "int32",
    }
    assert (found["frames"], found["image_shape"], found["invalid_pixels"]) == (4, [20, 24], 48)
    assert found["mask_coverage"] == covered.mean()
    assert found["measurements_per_unknown"] == pytest.approx(
        min(frames.size - 48, len(frames) * np.prod(2 * np.array(covered.shape) - 1))
        / (2 * covered.sum()),
        rel=0.01,
    )
    assert found["mean_intensity"] == pytest.approx(frames[frames >= 0].mean())
    text = tfpr("inspect", path).stdout
    assert "scan[bg].h5" in text and "40×48" in text and "warning: left out 48" in text


def test_warnings_of_scarce_and_mismatched_data(tmp_path, tfpr):
    frames, masks = scene("phase", count=2, frame_shape=(20, 24))
    path = save_hdf5(tmp_path / "a.h5", intensities=frames, masks=masks[::-1])
    warnings = " ".join(facts(tfpr, path)["warnings"])
    assert "only 1 measurements" in warnings and "data.mask_order: [1, 0]" in warnings
    frames, masks = scene("phase")
    assert facts(tfpr, save_hdf5(path, intensities=frames, masks=masks))["warnings"] == []


def test_a_result_and_its_measurement(tmp_path, tfpr, sample_data):
    tfpr("simulate", sample_data / "cell.png", "--size", 12, "--seed", 5, "-o", tmp_path / "a.h5")
    tfpr("reconstruct", tmp_path / "a.h5", "-o", tmp_path / "r.h5", "--set", "solver.iterations=2")
    data, result = facts(tfpr, tmp_path / "a.h5"), facts(tfpr, tmp_path / "r.h5")
    assert (result["kind"], result["image_shape"], result["iterations"]) == ("result", [12, 12], 2)
    assert result["checksum"] == data["checksum"] and data["simulation"]["seed"] == 5
    assert result["warnings"] and "verdict" in tfpr("inspect", tmp_path).stdout


def test_loose_arrays_and_bad_files(tmp_path, tfpr):
    np.savez(tmp_path / "a.npz", **{"x\x1b[2J": [[1, np.nan], [3, 8]]})
    (array,) = facts(tfpr, tmp_path / "a.npz")["arrays"]
    assert [array[key] for key in ("min", "mean", "max", "not_finite")] == [1, 4, 8, 1]
    result = tfpr("inspect", tmp_path / "absent.h5", tmp_path / "a.npz", status=1)
    assert "absent.h5: no such file" in result.stderr
    assert "2×2" in result.stdout and "\x1b" not in result.stdout


@pytest.mark.parametrize("name", ["g.tif", "#a: 'b\" ü🙂.tif", "~g.tif", "100", "null"])
def test_init_writes_a_config_that_loads_the_data(tmp_path, tfpr, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite(name, centred(counts(FRAMES)) + 5, photometric="minisblack")
    save_pictures(tmp_path / "m", np.uint8(255 * MASKS))
    np.save("dark.npy", np.full((40, 48), 5))
    arguments = ("init", name, "--masks", "m/*.png", "--dark", "dark.npy")
    assert tfpr(*arguments, "-o", "sub/c.yaml").stdout == "sub/c.yaml\n"
    (tmp_path / "c.yaml").write_text(tfpr(*arguments).stdout, encoding="utf-8")
    for path in (tmp_path / "sub/c.yaml", tmp_path / "c.yaml"):
        found = load_measurement(load_config(path).data)
        np.testing.assert_array_equal(found.intensities, counts(FRAMES))
        assert facts(tfpr, path)["checksum"] == measurement_checksum(found)
    assert "--force" in tfpr(*arguments, "-o", "c.yaml", status=2).stderr
    assert "is an input" in tfpr(*arguments, "-o", name, "--force", status=2).stderr


def test_init_with_a_glob_that_the_shell_expanded(tmp_path, tfpr):
    files = sorted(save_pictures(tmp_path / "g", counts(FRAMES)).iterdir())
    np.save(tmp_path / "m.npy", MASKS)
    tfpr("init", *files, "--masks", tmp_path / "m.npy", "-o", tmp_path / "c.yaml")
    found = load_measurement(load_config(tmp_path / "c.yaml").data)
    np.testing.assert_array_equal(found.intensities, counts(FRAMES))


def test_init_helps_with_data_that_do_not_load_yet(tmp_path, tfpr):
    np.save(tmp_path / "g.npy", FRAMES[:, :16, :16])
    np.save(tmp_path / "m.npy", MASKS)
    result = tfpr("init", tmp_path / "g.npy", tmp_path / "m.npy")
    assert "data.full_shape" in result.stderr
    # Each line that is commented out is valid when switched on.
    text = re.sub(r"(?m)^( *)# (?= *\w+:(?<!Note:))", r"\1", result.stdout)
    (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
    config = load_config(tmp_path / "c.yaml")
    assert config.data.full_shape == (512, 512) and config.prior.tv
    assert "no such file" in tfpr("init", tmp_path / "absent.tif", status=2).stderr
