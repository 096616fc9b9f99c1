"""The architecture page's example, as one file and one row."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from phaselift_cli.io.store.results import read_result

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
(ROW,) = re.findall(r"(?s)```python\n(.*?)```", PAGE)
SCRIPT = f"""
import sys
from phaselift_cli import instruments
from phaselift_cli.instruments.registry import REGISTRY, Row
instruments.__path__.append(".")
{ROW}
from phaselift_cli.cli.main import main
for line in sys.argv[2:]:
    words = [sys.argv[1] if word == "PICTURE" else word for word in line.split()]
    main(words, standalone_mode=False)
"""


def test_one_file_and_one_row_make_an_instrument(tmp_path, sample_data):
    shutil.copy(ROOT / "examples" / "four_f.py", tmp_path)
    options = "--size 32 --problem four-f --num-masks 8 --photons 3000 --fault gains=0.2"
    commands = (
        f"simulate PICTURE {options} -o a.h5",
        "reconstruct a.h5",
        "evaluate a.result.h5 --json",
    )
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, sample_data / "camera.png", *commands],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    scores = json.loads(done.stdout.splitlines()[-1])
    assert scores["relative_error"] < 0.02 and scores["verdict"] == "good"
    assert "gains" in read_result(tmp_path / "a.result.h5").summary["details"]["calibration"]
