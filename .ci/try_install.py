"""Runs the three commands of an installed tfpr, in an empty folder far from the checkout."""

import json
import subprocess
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

import phaselift_cli

SAMPLES = Path(__file__).resolve().parents[1] / "sample_data"
COMMAND = Path(sysconfig.get_path("scripts"), "tfpr")

assert Path(phaselift_cli.__file__).is_relative_to(sys.prefix), phaselift_cli.__file__
with TemporaryDirectory() as folder:

    def tfpr(*words: object, given: bytes = b"") -> bytes:
        return subprocess.check_output([COMMAND, *map(str, words)], input=given, cwd=folder)

    version = tfpr("--version").decode()
    # The kernels need GCC's or Clang's vector types, which Microsoft's compiler lacks.
    assert sys.platform == "win32" or "engine: native" in version, version
    pictures = SAMPLES / "camera.png", "--phase", SAMPLES / "cell.png"
    data = tfpr("simulate", *pictures, "--size", 48, "-o", "data.h5")
    result = tfpr("reconstruct", "-", "-o", "out", given=data)
    scores = json.loads(tfpr("evaluate", "-", "--json", "--report", "report.html", given=result))
    assert scores["relative_error_covered"] < 1e-3, scores
    assert Path(folder, "report.html").stat().st_size > 0
print(f"{' '.join(version.split())}: the three commands work")
