import os
import subprocess
import sys
from contextlib import suppress

import h5py
import numpy as np
import psutil
import pytest


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def measure(here):
    """Write a plain measurement file, from the model's definition. Returns the true image."""

    def write(name="data.h5", seed=0, shape=(12, 10), noise=0.0):
        chance = np.random.default_rng(seed)
        image = (1 + chance.random(shape)) * np.exp(1j * chance.random(shape))
        masks = np.exp(2j * np.pi * chance.random((4, *shape)))
        frames = abs(np.fft.fft2(masks * image, s=(2 * shape[0], 2 * shape[1]))) ** 2
        frames *= 1 + noise * chance.standard_normal(frames.shape)
        (here / name).parent.mkdir(exist_ok=True)
        with open(here / name, "w+b") as stream, h5py.File(stream, "w") as file:
            file["intensities"], file["masks"] = frames, masks
        return image

    return write


@pytest.fixture
def error_of():
    def error(path, truth):
        with open(path, "rb") as stream, h5py.File(stream) as file:
            image = file["image"][()]
        aligned = image * np.exp(1j * np.angle(np.vdot(image, truth)))
        return np.linalg.norm(aligned - truth) / np.linalg.norm(truth)

    return error


@pytest.fixture
def start(here):
    """Start tfpr as a process of its own, with pipes. Whatever is left is killed at the end."""
    processes = []

    def launch(*arguments, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-m", "phaselift_cli", *map(os.fspath, arguments)]
        processes.append(psutil.Popen(command, **{"text": True, **pipes, **options}))
        return processes[-1]

    yield launch
    for process in processes:
        with process, suppress(psutil.NoSuchProcess):
            for each in (*process.children(), process):
                each.kill()


@pytest.fixture
def endless():
    """Options for a run that goes on until it is stopped."""
    return ["--set=solver.iterations=1e8", "--set=solver.tolerance=0", "--set=polish=false"]
