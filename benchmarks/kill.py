"""Kill a checkpointing run at random moments; resumed, it must end equal to an unbroken one.

python -m benchmarks.kill [--kills 50]
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from phaselift_cli.io.store.results import Result, read_result, read_state

TFPR = (sys.executable, "-m", "phaselift_cli")
SAMPLES = Path(__file__).parent.parent / "sample_data"
# A checkpoint after every iteration, so that most kills strike while a file is being written.
SETTINGS = ("checkpoint.every=1e-6", "snapshots.every=10")


def differences(one: Result, other: Result) -> list[str]:
    """The parts of two results that are not equal bit for bit. Clock times are left out."""

    def parts(result: Result) -> dict[str, object]:
        found: dict[str, object] = {"image": result.image}
        groups = {f"snapshots/{n}": result.snapshot(n) for n in result.snapshot_iterations}
        for group, arrays in (groups | {"factors": result.factors, "log": result.log}).items():
            found |= {f"{group}/{name}": each for name, each in arrays.items() if name != "seconds"}
        keys = ("status", "iterations", "passes", "residual", "rank", "verdict", "stop_reason")
        return found | {key: result.summary.get(key) for key in keys}

    first, second = parts(one), parts(other)
    return [key for key in first | second if not np.array_equal(first.get(key), second.get(key))]


def kill_repeatedly(data: Path, folder: Path, kills: int, seed: int = 0) -> Counter[str]:
    """Raises if a file is ever damaged, falls behind, or ends unlike the unbroken run's."""
    chance, counts = random.Random(seed), Counter[str]()
    output, reached = folder / "killed.h5", 0
    with _start(data, folder / "unbroken.h5") as process:
        started = time.monotonic()
        _finish(process)
    solve_seconds = time.monotonic() - started
    unbroken = read_result(folder / "unbroken.h5")
    while True:
        with _start(data, output) as process:
            if counts["kills"] < kills:
                time.sleep(chance.uniform(0, solve_seconds / 3))
                process.kill()
                counts["kills"] += process.wait() < 0
                counts["in mid-write"] += any(folder.glob(".tfpr-*-*"))
            else:
                _finish(process)
        if not output.exists() and not reached:
            continue
        result = read_result(output)
        if result.summary["iterations"] < reached or not (result.finished or read_state(output)):
            raise RuntimeError(f"the checkpoint of iteration {reached} was lost")
        reached = result.summary["iterations"]
        if result.finished:
            if unequal := differences(result, unbroken):
                raise RuntimeError(f"unlike the unbroken run: {', '.join(unequal)}")
            counts["runs equal to the unbroken one"] += 1
            if process.returncode == 0 and counts["kills"] >= kills:
                return counts
            output.unlink()
            reached = 0


def _start(data: Path, output: Path) -> subprocess.Popen[str]:
    """Returns once the first iteration is reported: until then there is nothing to lose."""
    options = [f"--set={each}" for each in SETTINGS]
    command = [*TFPR, "reconstruct", str(data), "-o", str(output), "--resume", *options]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    assert process.stderr is not None
    told = []
    for line in process.stderr:
        if "residual" in line:
            return process
        told.append(line)
    raise RuntimeError(f"tfpr did not start: {''.join(told)}")


def _finish(process: subprocess.Popen[str]) -> None:
    _, told = process.communicate()
    if process.returncode:
        raise RuntimeError(f"tfpr failed: {told}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--noise", default="0.05")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        data = Path(name) / "data.h5"
        pictures = [str(SAMPLES / "camera.png"), "--phase", str(SAMPLES / "cell.png")]
        choices = ["--size", str(options.size), "--noise", options.noise, "-o", str(data)]
        subprocess.run([*TFPR, "simulate", *pictures, *choices], check=True, capture_output=True)
        for label, count in kill_repeatedly(data, Path(name), options.kills, options.seed).items():
            print(f"{label}: {count}")


if __name__ == "__main__":
    main()
