"""Write a measurement, its result, and a checkpoint of each phase, in the current file format.

    python tests/stored/regenerate.py

Run it for a new format version. The files of a released version must never change: they stand
for the files that users hold.
"""

import shutil
import tempfile
from pathlib import Path

from phaselift_cli.cli.main import main as tfpr
from phaselift_cli.io.results import FORMAT_VERSION, read_result
from phaselift_cli.workflows.batch import Item
from phaselift_cli.workflows.job import Job, Observer
from phaselift_cli.workflows.reconstruct import reconstruct

HERE = Path(__file__).parent
SAMPLES = HERE.parent.parent / "sample_data"


class CopyCheckpoints(Observer):
    """Keeps the checkpoint from the middle of each phase."""

    def __init__(self, output, log):
        self.output = output
        phases = {phase: log["iteration"][log["phase"] == phase] for phase in set(log["phase"])}
        self.wanted = {rows[(len(rows) - 1) // 2]: phase for phase, rows in phases.items()}

    def step(self, row, expected_iterations):
        if phase := self.wanted.get(row["iteration"] - 1):
            shutil.copy(self.output, self.output.with_name(f"checkpoint_{phase}.h5"))


def main():
    with tempfile.TemporaryDirectory() as name:
        data, result = Path(name, "measurement.h5"), Path(name, "result.h5")
        pictures = [str(SAMPLES / "camera.png"), "--phase", str(SAMPLES / "cell.png")]
        options = ["--size=12", "--masks=phase", "--seed=1", "-o", str(data)]
        tfpr(["simulate", *pictures, *options], standalone_mode=False)
        config = Job().config.model_validate(
            {"snapshots": {"every": 10}, "checkpoint": {"every": 1e-9}}
        )
        job, item = Job(config), Item(data, result)
        reconstruct(job, item)
        copier = CopyCheckpoints(result, read_result(result).log)
        result.unlink()
        reconstruct(job, item, copier)
        folder = HERE / f"v{FORMAT_VERSION}"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for path in Path(name).glob("*.h5"):
            print(shutil.copy(path, folder))


if __name__ == "__main__":
    main()
