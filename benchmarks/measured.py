"""Reconstructs public measured data sets from short configs, through the command line.

The folder holds one subfolder for each case, as docs/measured.md describes. Absent ones are
passed over. Configs, results and reports go to --output.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure

from benchmarks.markdown import heading, row
from phaselift_cli.core.unwrap import unwrapped
from phaselift_cli.io.store.results import read_result

CAMERA = "wavelength: 633 nm, detector_pixel: 5.86 um"
CONFIGS = {
    "cell": """
data:
  intensities: [@z100.png, @z40.png, @z0.png, @z-40.png, @z-100.png]
  flat: @reference.png
optics:
  {wavelength: 532 nm, pixel: 0.64 um, na: 0.5, defocus: [-100 um, -40 um, 0, 40 um, 100 um]}
""",
    "bead": """
problem: pupil
data: {intensities: @stack.tif, dark: 214}
optics: {wavelength: 520 nm, pixel: 130 nm, na: 0.85, defocus_step: 300 nm}
""",
    "star": """
data: {intensities: @siemens-star-small.npz:data, positions: @siemens-star-small.npz:scan}
""",
    "near-field-star": """
data: @PETRAIII_P25_Near_Field_Ptycho.cxi
optics: {propagation: near, focus_distance: 3.65 mm}
""",
    "blood": """
data: {intensities: @bloodsmear_green.mat:imlow_HDR, values: amplitudes, angles: @angles.csv}
optics: {wavelength: 532 nm, pixel: 1.845 um, na: 0.1}
""",
    "blood-aberration": """
data: {intensities: @blood_aberration.mat:imlow_HDR, values: amplitudes, angles: @angles.csv}
optics: {wavelength: 630 nm, pixel: 1.845 um, na: 0.1}
""",
    "tungsten": """
data: {intensities: @scan.npz:reciprocal, positions: @scan.npz:position, position_unit: m}
optics: {pixel: 8 nm}
""",
    "bead-offset": """
problem: pupil
data: {intensities: @stack.tif}
optics: {wavelength: 605 nm, pixel: 90.5 nm, na: 1.1, index: 1.33, defocus_step: 300 nm}
""",
    "bench": f"""
data: {{intensities: @frames.tif, masks: @mask_*.png, mask_2pi: 256, dark: @dark.tif}}
optics: {{{CAMERA}, pixel: 32 um, distance: 150 mm}}
""",
    "lensless": f"""
data: {{intensities: @frames.tif, masks: @mask_*.png, dark: @dark.tif}}
optics: {{{CAMERA}, pixel: 30.24 um, distance: 30 mm, propagation: near}}
""",
}
PICTURED = ("cell", "bead", "near-field-star")  # their licences allow it


def tfpr(*arguments: object) -> dict[str, Any]:
    command = [sys.executable, "-m", "phaselift_cli", *map(str, arguments), "--json", "--force"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def run(name: str, data: Path, output: Path) -> None:
    config, result = output / f"{name}.yaml", output / f"{name}.h5"
    if not (link := output / name).is_symlink():  # keeps any odd letter of its path out of YAML
        link.symlink_to((data / name).resolve())
    config.write_text(CONFIGS[name].lstrip().replace("@", f"{name}/"))
    began = time.perf_counter()
    record = tfpr("reconstruct", config, "-o", result)
    seconds = time.perf_counter() - began
    truth = ["--truth", link / "truth.npy"] if (link / "truth.npy").exists() else []
    error = tfpr("evaluate", result, "--report", output / f"{name}.html", *truth).get(
        "relative_error"
    )
    row(
        f"`{name}`",
        f"{record['amplitude_residual']:.4f}",
        "" if error is None else f"{error:.3f}",
        f"{seconds:.0f}",
        record["verdict"],
        ", ".join(record["details"].get("calibration", ())),
    )


def cell_against_off_axis(data: Path, output: Path) -> None:
    """Less a plane. The off-axis picture's own phase scatters by 0.12 rad."""
    result, other = read_result(output / "cell.h5"), np.load(data / "cell" / "off-axis.npz")
    apart = unwrapped(result.image) - other["phase"]
    known = np.isfinite(apart)
    plane = np.stack([np.ones(apart.shape), *np.indices(apart.shape)], axis=-1)
    apart = np.abs(apart - plane @ np.linalg.lstsq(plane[known], apart[known])[0])
    share = result.summary["details"]["phase_share"]
    bars = result.arrays["uncertainty"] * share**0.5 / np.abs(result.image)
    within = np.mean((apart <= 2 * np.hypot(bars, 0.12))[known])
    print(
        f"\n`cell` lies {np.mean(apart[known] ** 2) ** 0.5:.2f} rad rms from the off-axis phase. "
        f"{within:.0%} of its pixels are within two error bars of the phase."
    )


def draw(output: Path, path: Path) -> None:
    names = [name for name in PICTURED if (output / f"{name}.h5").exists()]
    figure = Figure((3 * len(names), 6), layout="constrained")
    for name, column in zip(names, figure.subplots(2, len(names), squeeze=False).T, strict=True):
        result = read_result(output / f"{name}.h5")
        lit = result.arrays.get("lit", result.image) != 0
        box = np.ix_(lit.any(axis=1), lit.any(axis=0))
        image = np.where(lit, result.image, np.nan)[box]
        column[0].imshow(np.abs(image), "gray", vmax=np.nanpercentile(np.abs(image), 99.8))
        reach = min(np.pi, 1.2 * np.nanpercentile(np.abs(np.angle(image)), 99))
        column[1].imshow(np.angle(image), "twilight_shifted", vmin=-reach, vmax=reach)
        for axes, title in zip(column, ("amplitude", f"phase, ±{reach:.1f} rad"), strict=True):
            axes.set_title(f"{name}: {title}", fontsize=10)
            axes.set_axis_off()
    figure.savefig(path, dpi=90)


def draw_star(data: Path, output: Path) -> None:
    """The README's picture: a frame, and what the scan gives."""
    result = read_result(output / "star.h5")
    lit, probe = result.arrays["lit"], result.arrays["probe"][0]
    inner = np.ix_(*(lit.mean(axis=axis) > 0.9 * lit.mean(axis=axis).max() for axis in (1, 0)))
    phase = np.angle(result.image[inner])
    with np.load(data / "star" / "siemens-star-small.npz") as file:
        frames = file["data"][0]
    brightness = np.abs(probe) / np.abs(probe).max()
    colours = hsv_to_rgb(
        np.dstack([np.angle(probe) / (2 * np.pi) % 1, 0.7 + 0 * brightness, brightness])
    )
    figure = Figure((10, 3.85), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.imshow(np.fft.fftshift(frames[200]) ** 0.5, "magma")
    middle.imshow(phase, "gray", vmin=np.percentile(phase, 0.5), vmax=np.percentile(phase, 99.5))
    right.imshow(colours)
    titles = (
        f"One of {len(frames)} X-ray patterns",
        "The specimen's phase",
        "The probe, in phase colours",
    )
    for axes, title in zip((left, middle, right), titles, strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    figure.supxlabel("Data: the tike authors, Advanced Photon Source (BSD licence)", fontsize=8)
    figure.savefig(output / "star.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CONFIGS)}; by default all")
    parser.add_argument("--output", type=Path, default=Path("out/measured"))
    options = parser.parse_args()
    names = [name for name in CONFIGS if name in (options.cases or CONFIGS)]
    if not (names := [name for name in names if (options.data / name).is_dir()]):
        parser.error(f"{options.data}: holds no folder of a case: {', '.join(CONFIGS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    heading("Case", "Amplitude residual", "Error", "Seconds", "Verdict", "Fitted")
    for name in names:
        run(name, options.data, options.output)
    if "cell" in names and (options.data / "cell" / "off-axis.npz").exists():
        cell_against_off_axis(options.data, options.output)
    if set(names) & set(PICTURED):
        draw(options.output, options.output / "measured.png")
    if "star" in names:
        draw_star(options.data, options.output)


if __name__ == "__main__":
    main()
