"""The estimate of `--dry-run` against the real peak of a whole run, for every instrument.

python -m benchmarks.memory [NAME ...]

It exits with 1 if a peak passes its estimate.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.markdown import heading, row
from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.registry import REGISTRY

TFPR = (sys.executable, "-m", "phaselift_cli")
SAMPLES = Path(__file__).parent.parent / "sample_data"
MIB = 2**20
RSS_UNIT = 1 if sys.platform == "darwin" else 1024
FAR = "--set optics.wavelength=633nm --set optics.pixel=32um --set optics.detector_pixel=5.86um"

SIDES = {name: 512 if instrument_named(name).has_camera else 256 for name in REGISTRY}
# The options of `simulate`, and the settings of `reconstruct`
CASES = {
    name: (f"--problem {name} --size {side} --noise 0.01", "solver.iterations=60")
    for name, side in SIDES.items()
} | {
    "masked-fourier": ("--size 512 --photons 100", ""),
    "masked-fourier, double": ("--size 384 --num-masks 8", "precision=double certificate=true"),
    "masked-fourier, one row": (
        "--size 1x65536 --num-masks 8 --masks phase",
        "solver.iterations=40",
    ),
    "masked-fourier, odd frames": ("--size 331 --oversample 3", "solver.iterations=40"),
    "masked-fourier, lifted": ("--size 512", "polish=false solver.iterations=30"),
    "masked-fourier, a bench": (
        f"--size 192 --masks phase {FAR} --set optics.distance=150mm",
        "solver.iterations=150",
    ),
}


def peak_bytes(*arguments: str) -> int:
    process = subprocess.Popen(
        [*TFPR, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: tfpr {' '.join(arguments)}")
    return usage.ru_maxrss * RSS_UNIT


def measured(options: str, settings: str, folder: str) -> tuple[int, int]:
    data, pictures = f"{folder}/data.h5", [SAMPLES / "camera.png", "--phase", SAMPLES / "cell.png"]
    peak_bytes("simulate", *map(str, pictures), *options.split(), "-o", data, "--force")
    run = ["reconstruct", data, "--force", "--threads=2", *(f"--set={s}" for s in settings.split())]
    plan = subprocess.run([*TFPR, *run, "--dry-run", "--json"], capture_output=True, check=True)
    return json.loads(plan.stdout)["memory_bytes"], peak_bytes(*run)


def main() -> None:
    heading("Case", "Estimate, MiB", "Peak, MiB", "Peak / estimate")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or sorted(CASES):
            estimate, peak = measured(*CASES[name], folder)
            row(name, estimate // MIB, peak // MIB, f"{peak / estimate:.2f}")
            worst = max(worst, peak / estimate)
    sys.exit(worst > 1)


if __name__ == "__main__":
    main()
