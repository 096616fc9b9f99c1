"""HDF5's traps, the limits on size, and the first version of the format."""

import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from data_builders import centred, load, measure, refusal, save_hdf5, save_own, scene

from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.readers.kinds import open_file
from phaselift_cli.io.store.measurement_file import problem_in, write_measurement

FRAMES, MASKS = scene()


def test_a_stored_file_of_version_one_opens():
    found = load_measurement(Path(__file__).parent / "measurement_v1.h5")
    assert np.argwhere(~found.valid).tolist() == [[1, 2, 3]]
    expected = measure(found.truth, found.masks, (12, 16)) * found.valid
    np.testing.assert_allclose(found.intensities, expected, atol=1e-10)
    assert (
        measurement_checksum(found)
        == "795f2973c603a58b575f6358608a8f91fb0e988019729981d8c791ff8e902b5e"
    )


def test_a_newer_version_and_other_kinds_of_file_are_refused(tmp_path):
    save_own(path := tmp_path / "a.h5", FRAMES, MASKS)
    assert problem_in(open_file(path)) == "masked-fourier"
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    assert "version 3 is newer" in refusal(load_measurement, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = "tfpr-result"
    assert "is a result" in refusal(load_measurement, path)
    write_measurement(path, "other", {"values": FRAMES})
    assert problem_in(open_file(path)) == "other" and "problem 'other'" in refusal(
        load_measurement, path
    )


def test_a_virtual_dataset_needs_all_its_sources(tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, float)
    for number, frame in enumerate(FRAMES):
        save_hdf5(tmp_path / f"part{number}.h5", frame=frame)
        layout[number] = h5py.VirtualSource(f"part{number}.h5", "frame", frame.shape)
    with h5py.File(path := save_hdf5(tmp_path / "a.h5", masks=MASKS), "r+") as file:
        file.create_virtual_dataset("intensities", layout)
    np.testing.assert_array_equal(load_measurement(path).intensities, FRAMES)
    save_hdf5(tmp_path / "part2.h5", renamed=FRAMES[2])
    assert "part2.h5:frame is missing" in refusal(load_measurement, path)
    (tmp_path / "part2.h5").unlink()
    assert "part2.h5:frame is missing" in refusal(load_measurement, path)


def test_a_virtual_dataset_of_itself_is_refused(tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, float)
    layout[:] = h5py.VirtualSource(".", "intensities", FRAMES.shape)
    with h5py.File(path := save_hdf5(tmp_path / "a.h5", masks=MASKS), "r+") as file:
        file.create_virtual_dataset("intensities", layout)
    assert "loop" in refusal(load_measurement, path)


def test_a_dangling_link_names_its_target(tmp_path):
    path = save_hdf5(tmp_path / "a.h5", masks=MASKS, intensities=h5py.ExternalLink("b.h5", "/g"))
    assert "links to b.h5:/g" in refusal(load_measurement, path)
    save_hdf5(tmp_path / "b.h5", g=FRAMES)
    np.testing.assert_array_equal(load_measurement(path).intensities, FRAMES)
    for target in ("/gone", "/valid"):
        save_hdf5(path, masks=MASKS, intensities=FRAMES, valid=h5py.SoftLink(target))
        assert f"links to {target}" in refusal(load_measurement, path)


def test_a_missing_filter_is_named_with_the_cure(tmp_path):
    with h5py.File(path := save_hdf5(tmp_path / "a.h5", masks=MASKS), "r+") as file:
        file.create_dataset(
            "intensities", FRAMES.shape, "f4", compression=511, allow_unknown_filter=True
        )
    message = refusal(load_measurement, path)
    assert "filter 511" in message and "pip install hdf5plugin" in message


def test_a_file_that_a_viewer_holds_open_still_loads(tmp_path):
    save_own(path := tmp_path / "a.h5", FRAMES, MASKS)
    hold = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as viewer:
        viewer.stdout.readline()
        np.testing.assert_array_equal(load_measurement(path).intensities, FRAMES)


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(4, 10**6, 10**6), (4, 8000, 8000), (20_000, 40, 48)])
def test_a_small_file_that_declares_a_huge_array_is_refused_first(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("intensities", shape, "f8", chunks=(1, 8, 8))[0, 0, 0] = 1
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    with open(tmp_path / "a.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "intensities.npy")
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(max(shape))
    for name in ("a.h5", "a.npy", "a.npz", "a.tif"):
        message, peak = peak_bytes(lambda at=name: refusal(load, tmp_path, tmp_path / at, MASKS))
        assert name in message and ("too large" in message or "cut short" in message)
        assert peak < 2**24


def test_too_many_frames(tmp_path):
    assert "262,144 frames" in refusal(
        load, tmp_path, *[np.ones((2**18 + 1, 1, 1))] * 2, frame_axis="first"
    )


def test_loading_makes_no_second_copy_of_the_frames(tmp_path):
    frames, masks = scene(count=16, shape=(128, 128), frame_shape=(256, 256))
    frames[3], frames[5, 5] = 0, np.nan
    path = save_hdf5(tmp_path / "a.h5", intensities=centred(frames), masks=masks)
    _, peak = peak_bytes(lambda: measurement_checksum(load_measurement(path)))
    assert peak < 1.6 * frames.nbytes + masks.nbytes
