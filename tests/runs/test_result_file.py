import h5py
import numpy as np
import pytest

from phaselift_cli.errors import InputError
from phaselift_cli.io.store.results import Header, read_result, read_state, write_result
from phaselift_cli.workflows.running import history
from phaselift_cli.workflows.running.history import History

IMAGE = np.arange(12).reshape(3, 4) * (1 + 2j)
FACTORS = {"vectors": IMAGE[None], "values": np.array([2.0])}


def write(path, **parts):
    header = Header({"data": "/x/d.h5"}, {"status": "done", "rank": 1}, "/x/d.h5", "abc")
    write_result(path, header, image=IMAGE, factors=FACTORS, **parts)
    return path


def test_state_keeps_values_and_types(tmp_path):
    scalars = {"big": 2**100, "x": 0.1, "inf": float("inf"), "on": True, "word": "é", "list": [1]}
    arrays = {"empty": np.zeros((0, 3), np.complex64), "single": np.float32(0.1), "a": IMAGE}
    state = read_state(write(tmp_path / "r.h5", state={"inner": scalars, "none": {}, **arrays}))
    assert repr(state["inner"]) == repr(scalars)
    assert state["none"] == {}
    for name, array in arrays.items():
        np.testing.assert_array_equal(state[name], array, strict=True)


def test_damage_is_refused_or_harmless(tmp_path):
    path = write(tmp_path / "r.h5", log={"iteration": np.arange(5)})
    whole, chance, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in chance.integers(len(whole), size=120):
        flipped = whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :]
        path.write_bytes(whole[:place] if place % 4 == 0 else flipped)
        try:
            result = read_result(path)
        except InputError as error:
            assert "r.h5" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(result.image, IMAGE)
            assert result.summary == {"status": "done", "rank": 1}
    assert refused > 30


def test_the_unguarded_string_heap_is_never_read(tmp_path):
    path = write(tmp_path / "r.h5")
    path.write_bytes(path.read_bytes().replace(b"GCOL", b"gone"))
    with h5py.File(path) as file, pytest.raises(OSError):
        file.attrs["config"]
    assert read_result(path).config == {"data": "/x/d.h5"}


def test_a_newer_format_is_refused(tmp_path):
    with h5py.File(write(tmp_path / "r.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"version 2 is newer.*upgrade"):
        read_result(tmp_path / "r.h5")


def test_a_small_file_cannot_declare_a_huge_image(tmp_path):
    with h5py.File(write(tmp_path / "r.h5"), "r+") as file:
        del file["image"]
        file.create_dataset("image", (10**6, 10**6), np.complex64, chunks=(64, 64))
    with pytest.raises(InputError, match="does not hold it"):
        read_result(tmp_path / "r.h5")


def test_history_pads_its_log_and_spills_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "SNAPSHOT_BYTES_IN_MEMORY", 500)
    kept = History(tmp_path / "r.h5")
    kept.add_row({"iteration": 1, "values": np.array([3.0, 1.0])})
    kept.add_row({"iteration": 2, "values": np.array([]), "phase": "polish"})
    for iteration in (1, 2, 3):
        kept.add_snapshot(iteration, {"vectors": iteration * IMAGE})
    result = read_result(write(tmp_path / "r.h5", log=kept.log(), snapshots=kept.snapshots()))
    kept.close()
    assert result.log["values"].tolist() == [[3, 1], [0, 0]]
    assert result.log["phase"].tolist() == ["", "polish"]
    for iteration in (1, 2, 3):
        np.testing.assert_array_equal(result.snapshot(iteration)["vectors"], iteration * IMAGE)
