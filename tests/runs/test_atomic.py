import os
import resource
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from phaselift_cli.errors import InputError, TfprError
from phaselift_cli.io.store.atomic import atomic_path, check_output, exclusive
from phaselift_cli.io.store.atomic_hdf5 import atomic_hdf5


@contextmanager
def room_for(size):
    """Writes past this size fail in the kernel, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def write(path, array):
    with atomic_hdf5(path) as file:
        file.create_dataset("x", data=array, chunks=True)


@pytest.mark.parametrize("room", [0, 50, 3000, 70_000])
def test_full_disk_keeps_the_earlier_file(tmp_path, room):
    path = tmp_path / "a.h5"
    write(path, np.arange(3))
    with pytest.raises(TfprError, match=r"a\.h5: could not be written"), room_for(room):
        write(path, np.ones(10_000))
    with h5py.File(path) as file:
        assert list(file["x"]) == [0, 1, 2]
    assert os.listdir(tmp_path) == ["a.h5"]


def test_lack_of_room_is_noticed_beforehand(tmp_path):
    with pytest.raises(InputError, match="no space left"):
        check_output(tmp_path / "a.h5", size=2**60)
    if hasattr(os, "posix_fallocate"):
        with pytest.raises(InputError, match="too large"), room_for(1000):
            check_output(tmp_path / "a.h5", size=2000)
    assert os.listdir(tmp_path) == []


def test_a_reader_keeps_the_old_file_while_it_is_replaced(tmp_path):
    path = tmp_path / "a.h5"
    write(path, np.arange(3))
    with h5py.File(path) as viewer:
        write(path, np.arange(5))
        assert list(viewer["x"]) == [0, 1, 2]
    with h5py.File(path) as file:
        assert len(file["x"]) == 5


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    (tmp_path / "in").write_text("data")
    link(tmp_path / "in", tmp_path / "out")
    with pytest.raises(InputError, match="is an input"):
        check_output(tmp_path / "out", [tmp_path / "in"], force=True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("file", "already exists"),
        ("file/a.h5", "part of its path is a file"),
        ("folder", "is a folder"),
        ("pipe", "a device or a pipe"),
        ("x" * 300, "too long"),
    ],
)
def test_impossible_outputs(tmp_path, name, cause):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name)


def test_a_symbolic_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_path(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_a_second_writer_is_refused_until_the_first_dies(tmp_path):
    script = """
import pathlib, sys
from phaselift_cli.io.store.atomic import atomic_path
with atomic_path(pathlib.Path(sys.argv[1])) as temporary:
    temporary.write_text("half")
    print(flush=True)
    input()
"""
    command = [sys.executable, "-c", script, tmp_path / "a"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.raises(TfprError, match="another run is writing"), exclusive(tmp_path / "a"):
            pass
        first.kill()
    with atomic_path(tmp_path / "a") as temporary:
        temporary.write_text("whole")
    assert os.listdir(tmp_path) == ["a"]
