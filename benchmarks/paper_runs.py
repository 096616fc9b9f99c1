"""Runs the commands as a user would, and reads what they have written."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.io.store.results import read_result
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.workflows.evaluate import References, evaluate

ROOT = Path(__file__).parents[1]
SAMPLES, CONFIGS = ROOT / "sample_data", ROOT / "configs" / "paper"


def tfpr(*arguments: object) -> int:
    """Gives the command's peak memory in bytes. Its progress goes to stderr."""
    command = [sys.executable, "-m", "phaselift_cli", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: tfpr {' '.join(command[3:])}")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@dataclass(frozen=True)
class Run:
    label: str
    evaluation: Evaluation
    peak_bytes: int

    @property
    def log(self) -> Any:
        return self.evaluation.log

    @property
    def seconds(self) -> float:
        """Of the iterations, without reading, judging and writing."""
        return float(self.log["seconds"][-1])

    @property
    def rank_one_from(self) -> int | None:
        """The iteration from which the rank stays one."""
        others = np.flatnonzero(self.log["rank"] != 1)
        first = int(others[-1]) + 2 if len(others) else 1
        return first if first <= len(self.log["rank"]) else None


@dataclass(frozen=True)
class Bench:
    folder: Path
    size: int | None = None  # these two shorten an experiment, for a trial
    iterations: int | None = None

    def simulate(self, name: str, picture: str, size: int, *options: str) -> Path:
        path = self.folder / f"data_{name}.h5"
        options = (*options, f"--size={self.size or size}", "--seed=1", "--force")
        tfpr("simulate", SAMPLES / picture, *options, "-o", path)
        return path

    def reconstruct(self, label: str, config: str, data: Path, *settings: str) -> Run:
        name = "".join(letter if letter.isalnum() else "_" for letter in label.lower())
        path = self.folder / f"result_{config[0]}_{name}.h5"
        if self.iterations:
            settings = (*settings, f"solver.iterations={self.iterations}")
        options = [f"--set={each}" for each in settings]
        peak = tfpr(
            "reconstruct", CONFIGS / f"{config}.yaml", data, "-o", path, "--force", *options
        )
        return Run(label, evaluate(read_result(path), References()), peak)
