"""Recovery from camera files with dead pixels, a beamstop, a dark level and 16-bit counts.

For each kind of mask and brightness, prints the median error on covered pixels of
  declared  tfpr on its defaults, with the defects named in the config
  ignored   tfpr on the same frames, with no defect named
  limit     what the remaining counts allow without a prior: the weighted least-squares fit that
            knows each pixel's true variance and starts at the truth. It shares no code with tfpr.

Exits with 1 unless `declared` is within 1.2 times `limit`, and below `ignored`, in every row.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.fft
import scipy.optimize
import tifffile
from PIL import Image

from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.io.images import read_phase
from phaselift_cli.workflows.simulate import load_specimen

SAMPLES = Path(__file__).parent.parent / "sample_data"
DEAD_SHARE = 0.05
BEAMSTOP_RADIUS = 4
DARK_LEVEL = 100.0
READ_NOISE = 2.0
DARK_FRAMES = 16
ALLOWED_RATIO = 1.2

IGNORED = "data:\n  intensities: frames.tif\n  masks: masks.npy\n"
DECLARED = f"{IGNORED}  dark: dark.tif\n  valid: good.png\n  beamstop: {BEAMSTOP_RADIUS}\n"


def record(
    folder: Path, truth: np.ndarray, kind: str, photons: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write a camera's files. Returns the masks, the dark-corrected counts and ideal weights."""
    shape = (2 * truth.shape[0], 2 * truth.shape[1])
    masks = draw_masks(kind, (4, *truth.shape), rng)
    masks *= np.sqrt(photons / np.mean(np.abs(scipy.fft.fft2(masks * truth, shape)) ** 2))
    means = scipy.fft.fftshift(np.abs(scipy.fft.fft2(masks * truth, shape)) ** 2, axes=(1, 2))
    rows, columns = np.indices(shape)
    lit = np.hypot(rows - shape[0] // 2, columns - shape[1] // 2) > BEAMSTOP_RADIUS
    alive = rng.random(shape) >= DEAD_SHARE
    offsets = rng.normal(DARK_LEVEL, 5, shape)

    def digitised(light: np.ndarray) -> np.ndarray:
        levels = rng.normal(light + offsets, READ_NOISE) * alive
        return np.rint(levels).clip(0, 65535).astype(np.uint16)

    frames, darks = digitised(rng.poisson(means * lit)), digitised(np.zeros((DARK_FRAMES, *shape)))
    tifffile.imwrite(folder / "frames.tif", frames, photometric="minisblack")
    tifffile.imwrite(folder / "dark.tif", darks, photometric="minisblack")
    Image.fromarray(alive).save(folder / "good.png")
    np.save(folder / "masks.npy", masks)
    weights = (lit & alive & (frames < 65535)) / (means + READ_NOISE**2)
    counts = frames - darks.mean(axis=0)
    return masks, *(scipy.fft.ifftshift(each, axes=(1, 2)) for each in (counts, weights))


def ideal_fit(
    truth: np.ndarray, masks: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    def misfit(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        fields = scipy.fft.fft2(
            masks * unknowns.view(complex).reshape(truth.shape), counts.shape[1:]
        )
        excess = np.abs(fields) ** 2 - counts
        back = scipy.fft.ifft2(weights * excess * fields, norm="forward")
        gradient = 4 * (masks.conj() * back[:, : truth.shape[0], : truth.shape[1]]).sum(axis=0)
        return float((weights * excess**2).sum()), gradient.ravel().view(float)

    start = truth.ravel().view(float)
    fit = scipy.optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", tol=1e-8)
    return fit.x.view(complex).reshape(truth.shape)


def reconstructed(folder: Path, config: str) -> np.ndarray:
    (folder / "config.yaml").write_text(config)
    command = ["reconstruct", "config.yaml", "-o", "result.h5", "--force"]
    run = subprocess.run(
        [sys.executable, "-m", "phaselift_cli", *command],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    if run.returncode:
        sys.exit(run.stderr)
    with h5py.File(folder / "result.h5") as file:
        return file["image"][()]


def errors(truth: np.ndarray, kind: str, photons: float, seed: int) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        masks, counts, weights = record(
            Path(name), truth, kind, photons, np.random.default_rng(seed)
        )
        images = [reconstructed(Path(name), config) for config in (DECLARED, IGNORED)]
    images.append(ideal_fit(truth, masks, counts, weights))
    covered = masks.any(axis=0)
    wanted = truth[covered]
    aligned = [x[covered] * np.exp(1j * np.angle(np.vdot(x[covered], wanted))) for x in images]
    return [float(np.linalg.norm(each - wanted) / np.linalg.norm(wanted)) for each in aligned]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    phase = read_phase(SAMPLES / "cell.png", np.pi)
    truth = load_specimen(SAMPLES / "camera.png", (options.size, options.size), phase).image
    print("| Masks | Photons per pixel | Declared | Ignored | Limit | Declared / limit |")
    print("|---|---|---|---|---|---|")
    holds = True
    for kind in ("phase", "rademacher", "binary"):
        for photons in (30, 3000):
            runs = [errors(truth, kind, photons, seed) for seed in range(options.seeds)]
            declared, ignored, limit = np.median(runs, axis=0)
            cells = f"{declared:.2g} | {ignored:.2g} | {limit:.2g} | {declared / limit:.2f}"
            print(f"| {kind} | {photons} | {cells} |", flush=True)
            holds &= declared <= ALLOWED_RATIO * limit and declared < ignored
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
