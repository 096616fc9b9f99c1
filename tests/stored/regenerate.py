"""Store a checkpoint of every stage and solver, each with the ten residuals that follow it.

    python tests/stored/regenerate.py FOLDER

Run it when a format version is released. The files of a released version must never change: they
stand for the files that users hold.
"""

import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from phaselift_cli.cli.main import main as tfpr
from phaselift_cli.io.config.loading import load_config
from phaselift_cli.io.store.results import read_result, read_state
from phaselift_cli.workflows.reconstruct import reconstruct
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.job import Job, Observer

SAMPLES = Path(__file__).parents[2] / "sample_data"
DATA = {
    "ample": "--size=12 --masks=phase",
    "noisy": "--size=16 --masks=phase --noise=0.05",
    "counts": "--size=12 --masks=binary --photons=200",
    "scarce": "--masks=phase --num-masks=2 --oversample=1",
    "blurred": "--size=12 --problem=deconvolution --kernel-size=3",
    "folded": "--size=8 --problem=deautoconvolution",
    "coils": "--size=16 --problem=mri --coils=4",
}
LIFTED = "polish=false solver.iterations=40"
PENALISED = f"{LIFTED} fidelity.kind=tikhonov fidelity.alpha=1"
RUNS = {
    "default": ("ample", ""),
    "noisy": ("noisy", ""),
    "scarce": ("scarce", "solver.iterations=260"),
    "real": ("counts", "prior.real=true solver.iterations=40"),
    "cached": ("ample", LIFTED),
    "sobolev": ("ample", f"{LIFTED} solver.precondition=false precision=double"),
    "ball": ("noisy", LIFTED),
    "poisson": ("counts", f"{LIFTED} fidelity=poisson"),
    "admm": ("ample", f"{LIFTED} solver.algorithm=admm"),
    "fista": ("ample", f"{PENALISED} solver.algorithm=fista"),
    "forward-backward": ("ample", f"{PENALISED} solver.algorithm=forward-backward"),
    "lanczos": ("ample", f"{LIFTED} thresholding=lanczos"),
    "subspace": ("ample", f"{LIFTED} thresholding=subspace"),
    "dense": ("ample", f"{LIFTED} thresholding=dense"),
    "converged-block": ("ample", f"{LIFTED} thresholding.delta=1e-4"),
    "deconvolution": ("blurred", "solver.iterations=60"),
    "deautoconvolution": ("folded", "solver.iterations=60"),
    "mri": ("coils", "solver.iterations=60"),
}


class KeepCheckpoints(Observer):
    """Copies every checkpoint, under the name of its stage."""

    def __init__(self, output):
        self.output, self.stages = output, {}

    def step(self, row, expected_iterations):
        if self.output.exists():
            course = read_state(self.output)["course"]
            stage = course.get("stage") or course.get("phase") or "lifted"
            stage += f"-{course['regulariser']['stage']}" if stage == "regularise" else ""
            stage += "-again" if stage == "lifted" and course.get("attempts") else ""
            copy = shutil.copy(self.output, self.output.with_suffix(f".{row['iteration']}.kept"))
            self.stages.setdefault(stage, []).append(copy)


def store(name, folder):
    data, keys = RUNS[name]
    output = folder / f"{name}.out"
    config = load_config(None, [*keys.split(), "checkpoint=1e-9", "snapshots=false"])
    keeper = KeepCheckpoints(output)
    reconstruct(Job(config), Item(folder / f"{data}.h5", output), keeper)
    residuals = read_result(output).log["residual"]
    finished = {"done": [output]} if name in ("default", "noisy") else {}
    for stage, copies in (keeper.stages | finished).items():
        path = shutil.copy(copies[min(len(copies) // 2, 14)], folder / f"{name}.{stage}.h5")
        done = read_result(path).summary["iterations"]
        following = residuals[done : done + 10].tolist()
        yield path.name, {"data": f"{data}.h5", "keys": keys.split(), "residuals": following}


def main(target):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pictures = [str(SAMPLES / "camera.png"), "--phase", str(SAMPLES / "cell.png")]
        np.save(folder / "rough.npy", np.random.default_rng(0).normal(size=(16, 32)).view(complex))
        for data, options in DATA.items():
            given = [str(folder / "rough.npy")] if data == "scarce" else pictures
            arguments = [*given, *options.split(), "--seed=1", "-o", f"{folder}/{data}.h5"]
            tfpr(["simulate", *arguments], standalone_mode=False)
        index = dict(entry for run in RUNS for entry in store(run, folder))
        (target / "stages.json").write_text(json.dumps(index, indent=1) + "\n")
        with tarfile.open(target / "stages.tar.xz", "x:xz") as archive:
            for path in sorted(folder.glob("*.h5")):
                archive.add(path, path.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
