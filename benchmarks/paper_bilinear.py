"""The bilinear problems through the three commands, where they can be solved and where not.

python -m benchmarks.paper_bilinear [PROBLEM...] [--size 128]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.markdown import heading, row
from benchmarks.paper_runs import SAMPLES

PICTURES = ("camera", "retina", "cell")
COMPLEX = f"--phase={SAMPLES / 'microaneurysms.png'}"
REGIMES = {
    "deconvolution": {
        "4 Gaussian masks": ["--masks=gaussian"],
        "4 Rademacher masks": [],
        "4 binary masks": ["--masks=binary"],
        "2 Gaussian masks": ["--masks=gaussian", "--num-masks=2"],
        "4 phase masks, complex image": ["--masks=phase", COMPLEX],
        "4 Gaussian masks, 21×21 kernel": ["--masks=gaussian", "--kernel-size=21"],
        "4 Gaussian masks, 1 % noise": ["--masks=gaussian", "--noise=0.01"],
        "1 Gaussian mask": ["--masks=gaussian", "--num-masks=1"],
        "no mask": ["--masks=none"],
    },
    "deautoconvolution": {
        "2 phase masks, complex image": ["--masks=phase", "--num-masks=2", COMPLEX],
        "4 Rademacher masks": [],
        "1 phase mask, complex image": ["--masks=phase", "--num-masks=1", COMPLEX],
        "2 phase masks, 5 % noise": ["--masks=phase", "--num-masks=2", "--noise=0.05", COMPLEX],
        "no mask": ["--masks=none"],
        "no mask, complex image": ["--masks=none", COMPLEX],
    },
    "mri": {
        "8 coils, every 2nd row": [],
        "8 coils, every 4th row": ["--acceleration=4"],
        "8 coils, every 2nd row, 1 % noise": ["--noise=0.01"],
        "8 coils, every 4th row, 1 % noise": ["--acceleration=4", "--noise=0.01"],
        "8 coils, every 8th row": ["--acceleration=8"],
        "2 coils, every 4th row": ["--coils=2", "--acceleration=4"],
    },
}


def tfpr(*arguments: object) -> str:
    command = [sys.executable, "-m", "phaselift_cli", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def scores(problem: str, options: list[str], size: int, folder: Path) -> list[dict[str, Any]]:
    """Each picture has its own masks, kernel or coils."""
    pictures = [SAMPLES / f"{name}.png" for name in PICTURES]
    data, results = folder / "data", folder / "results"
    tfpr("simulate", *pictures, f"--problem={problem}", f"--size={size}", *options, "-o", data)
    tfpr("reconstruct", data, "-o", results, "--threads=1")
    return [json.loads(line) for line in tfpr("evaluate", results, "--json").splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(REGIMES))
    parser.add_argument("--size", type=int, default=128)
    given = parser.parse_args()
    for problem in given.problems:
        heading(problem, *PICTURES)
        for label, options in REGIMES[problem].items():
            with tempfile.TemporaryDirectory() as folder:
                found = scores(problem, options, given.size, Path(folder))
            by_name = {Path(each["input"]).stem: each for each in found}
            cells = (
                f"{by_name[name]['relative_error_covered']:.1e}, {by_name[name]['verdict']}"
                for name in PICTURES
            )
            row(label, *cells)


if __name__ == "__main__":
    main()
