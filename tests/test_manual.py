"""The commands of the manual's pages are run, on files as a lab would have them."""

import glob
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from phaselift_cli.instruments.base import instrument_named
from phaselift_cli.instruments.registry import REGISTRY
from phaselift_cli.io.store.results import is_result, read_header

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(DOCS.glob("instruments/*.md")), DOCS / "series.md"]


def unpack(measurement):
    """A page's first command simulates demo.h5. Its later ones read these files."""
    with h5py.File(measurement) as file:
        arrays = {name: file[name][()] for name in file}
    if "intensities" in arrays:
        tifffile.imwrite("frames.tif", arrays["intensities"], photometric="minisblack")
    for name in arrays.keys() & {"positions", "angles"}:
        np.savetxt(f"{name}.csv", arrays[name], delimiter=",")
    for name in arrays.keys() & {"masks", "probe"}:
        np.save(f"{name}.npy", arrays[name])
    Path("masks").mkdir()
    for index, mask in enumerate(arrays.get("masks", ())):
        turns = np.angle(mask) / (2 * np.pi)
        levels = 256 * turns if np.iscomplexobj(mask) else 255 * mask / (mask.max() or 1)
        Image.fromarray((np.rint(levels) % 256).astype(np.uint8)).save(f"masks/{index:02}.png")


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if words := shlex.split(line, comments=True):
            assert words[0] in ("tfpr", "python"), f"fence this as console: {line}"
            is_bare = {word: f"'{word}'" not in line for word in words}
            yield [
                each
                for word in words
                for each in (is_bare[word] and "*" in word and sorted(glob.glob(word))) or [word]
            ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_leads_from_files_to_a_figure(page, tfpr, sample_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sample_data").symlink_to(sample_data)
    for kind, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8")):
        if kind == "yaml" and (name := re.match(r"# (\S+\.yaml)\n", block)):
            Path(name[1]).write_text(block, encoding="utf-8")
        for command in commands(block) if kind == "sh" else ():
            if command[0] == "python":
                subprocess.run([sys.executable, *command[1:]], check=True)
            else:
                tfpr(*command[1:])
            if Path("demo.h5").exists() and not Path("masks").exists():
                unpack("demo.h5")
    verdicts = {p: read_header(p).summary["verdict"] for p in Path().rglob("*.h5") if is_result(p)}
    assert verdicts and "poor" not in verdicts.values(), verdicts
    assert list(Path().glob("*.html"))


def test_every_instrument_has_its_page():
    index = (DOCS / "README.md").read_text(encoding="utf-8")
    cameras = {name for name in REGISTRY if instrument_named(name).has_camera}
    assert cameras - {page.stem for page in PAGES} == {"masked-fourier"}  # bench and lensless
    for page in set(DOCS.rglob("*.md")) - {DOCS / "README.md"}:
        assert f"({page.relative_to(DOCS).as_posix()})" in index


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *DOCS.rglob("*.md")], ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    text = re.sub(r"(?ms)^```.*?^```|^    [^\n]*|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{name}#{anchor}"
