"""Store checkpoints and a result of every instrument, with their measurements.

    python tests/stored/regenerate.py FOLDER

Run it at a release. The files of a released version must never change: they stand for the files
that users hold.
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
from phaselift_cli.workflows.reconstruct import reconstruct
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.job import Job, Observer

SAMPLES = Path(__file__).parents[2] / "sample_data"
SCAN = "--problem=ptychography --size=48 --frames=64 --photons=1000 --fault=positions=0.5"
DATA = {
    "noisy": "--size=16 --masks=phase --noise=0.05",
    "modes": "--size=12 --masks=phase --num-masks=8 --modes=2",
    "bench": "--size=12 --masks=phase --photons=2000 --set=optics.distance=10mm "
    "--fault=stroke=0.9 --fault=rotation=1 --fault=outliers=0.002",
    "lensless": "--size=10 --masks=binary --num-masks=6 --photons=5000 --fault=scale=1.04 "
    "--set=optics.propagation=near --set=optics.distance=6mm --set=optics.detector_pixel=12um",
    "focus": "--problem=through-focus --size=24 --photons=5000 --fault=gains=0.05",
    "pupil": "--problem=pupil --size=32 --frames=7 --photons=2000 --fault=background=0.1",
    "scan": f"{SCAN} --fault=second_mode=0.2 --fault=gains=0.05",
    "near": f"{SCAN} --set=optics.propagation=near --set=optics.distance=0.4mm",
    "leds": "--problem=fourier-ptychography --size=32 --frames=25 --phase-range=1 --photons=3000 "
    "--fault=defocus=2 --fault=gains=0.1",
    "blurred": "--size=12 --problem=deconvolution --kernel-size=3",
    "folded": "--size=8 --problem=deautoconvolution",
    "coils": "--size=16 --problem=mri --coils=4",
}
RUNS = {name: (name, "") for name in DATA} | {
    "modes": ("modes", "calibrate=none"),
    "convex": ("modes", "polish=false solver.iterations=60"),
    "convex-pupil": ("pupil", "polish=false solver.iterations=150"),
}
SHARES = {"early": 0.08, "middle": 0.5, "late": 0.9}  # of a run's iterations
STAGES = {"noisy": SHARES, "bench": SHARES, "scan": SHARES, "convex-pupil": ("early", "late")}


class KeepCheckpoints(Observer):
    def __init__(self, output):
        self.output, self.copies = output, []

    def step(self, row, planned_iterations):
        if self.output.exists():
            copy = self.output.with_suffix(f".{row['iteration']}.kept")
            self.copies.append(shutil.copy(self.output, copy))


def store(name, folder):
    data, keys = RUNS[name]
    output = folder / f"{name}.done.h5"
    snapshots = 10 if name in ("noisy", "convex") else 0
    config = load_config(None, [*keys.split(), "checkpoint=1e-9", f"snapshots={snapshots}"])
    keeper = KeepCheckpoints(output)
    reconstruct(Job(config), Item(folder / f"{data}.h5", output), keeper)
    for stage in STAGES.get(name, ["middle"]):
        copy = keeper.copies[int(SHARES[stage] * len(keeper.copies))]
        shutil.copy(copy, folder / f"{name}.{stage}.h5")
    return {"data": f"{data}.h5", "keys": keys.split()}


def main(target):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "clear.npy", np.ones((32, 32)))
        pictures = [str(SAMPLES / "camera.png"), "--phase", str(SAMPLES / "cell.png")]
        for data, options in DATA.items():
            given = [str(folder / "clear.npy")] if data == "pupil" else pictures
            arguments = [*given, *options.split(), "--seed=1", "-o", f"{folder}/{data}.h5"]
            tfpr(["simulate", *arguments], standalone_mode=False)
        index = {run: store(run, folder) for run in RUNS}
        (target / "runs.json").write_text(json.dumps(index, indent=1) + "\n")
        with tarfile.open(target / "runs.tar.xz", "x:xz") as archive:
            for path in sorted(folder.glob("*.h5")):
                archive.add(path, path.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
