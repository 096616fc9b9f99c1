"""Electron ptychography on abTEM's `mos2` and `srtio3`: its errors and its speed.

python -m benchmarks.multislice FOLDER errors
python -m benchmarks.multislice FOLDER peers [--peers PYTHON] [--pairs 3]
python -m benchmarks.multislice FOLDER threads [--pairs 3]

FOLDER holds both sets and `score_atoms.py`. The peers run in PYTHON, which needs the `scan-peers`
extra.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import h5py
import numpy as np

import phaselift_cli
from benchmarks.markdown import heading, row
from benchmarks.multislice_peers import Watch
from benchmarks.scan import as_the_command, compare_threads
from phaselift_cli.instruments.base import Build, instrument_named
from phaselift_cli.instruments.ptychography.depth import Depth
from phaselift_cli.instruments.ptychography.electrons.plan import ElectronPlan
from phaselift_cli.instruments.ptychography.electrons.problem import ElectronScan
from phaselift_cli.instruments.ptychography.probes import scaled_to
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.models.slices import slices_of
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.settings import Settings

MOS2 = {"voltage": "80 kV", "semiangle": "25 mrad", "scan_step": "0.8 Å"}
SRTIO3 = {"voltage": "300 kV", "semiangle": "21.4 mrad", "scan_step": "0.5 Å"}
ANGLES = {"mos2": 2.6098e-3, "srtio3": 1.5381e-3}
STATED = SRTIO3 | {"detector_angle": "1.5381 mrad", "defocus": "60 Å", "thickness": "117 Å"}
DOPANTS = {"Pb": (6.8, 7.2, 30), "W": (11.7, 12.1, 87.5)}  # row, column and depth, in Å
TARGET, SLICES = 0.15, 10
# The quickest settings that a search found for each.
PEERS = {
    "phaser": {"epochs": 3, "solver": "adam", "batch": 6, "rate": 0.035, "decay": 0.8},
    "ptychi": {"epochs": 2, "solver": "rpie", "batch": 8, "rate": 0.35},
}


def scorer(folder: Path, name: str) -> Callable[[np.ndarray, float], dict]:
    score = runpy.run_path(str(folder / "score_atoms.py"))["score"]
    truth = dict(np.load(folder / name / "truth.npz"))
    return lambda phase, pixel: score(phase, 1e10 * pixel, truth)


def frames_of(folder: Path, name: str) -> np.ndarray:
    with h5py.File(folder / name / "data.h5") as file:
        return file["data"][:]


def dopant_depths(outcome: phaselift_cli.Outcome, shift: np.ndarray) -> str:
    """Where each peaks over the same place in the next unit cells."""
    phases, found = np.angle(outcome.arrays["slices"]), outcome.details["microscope"]
    pixel, depths = found["pixel_angstrom"], []
    for name, (*place, _) in DOPANTS.items():
        cells = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]) * 3.905
        # The score's shift counts the truth's pixels, in an image that it has padded by 8.
        places = np.rint((place + cells + 0.1 * shift) / pixel).astype(int) - 8
        own, *others = (phases[:, r - 2 : r + 3, c - 2 : c + 3].sum(axis=(1, 2)) for r, c in places)
        peak = np.argmax(own - np.median(others, axis=0))
        depths.append(f"{name} {(peak + 0.5) * found['slice_thickness_angstrom']:.0f} Å")
    return ", ".join(depths)


def errors(folder: Path, only: list[str]) -> None:
    mos2, srtio3 = frames_of(folder, "mos2"), frames_of(folder, "srtio3")
    angle = {"detector_angle": "2.6098 mrad"}
    moved = np.roll(np.pad(mos2.swapaxes(2, 3), [(0, 0), (0, 0), (3, 3), (3, 3)]), (3, -2), (2, 3))
    cases = {
        "mos2": (mos2, MOS2 | angle),
        "mos2, transposed and off the centre": (moved[..., 3:-3, 3:-3], MOS2 | angle),
        "mos2, defocus of the other sign": (mos2, MOS2 | angle | {"defocus": "-120 Å"}),
        "mos2, three numbers": (mos2, MOS2),
        "srtio3": (srtio3, STATED),
        "srtio3, 25 % too thin": (srtio3, STATED | {"thickness": "88 Å"}),
        "srtio3, 25 % too thick": (srtio3, STATED | {"thickness": "146 Å"}),
        "srtio3, three numbers": (srtio3, SRTIO3),
    }
    heading("Case", "Error", "Verdict", "Angle", "Defocus, Å", "Slices", "Dopants", "Seconds")
    for case in only or cases:
        name, (frames, optics), began = case.split(",")[0], cases[case], time.process_time()
        outcome = phaselift_cli.reconstruct(frames, optics=optics, threads=1)
        seconds, found = time.process_time() - began, outcome.details["microscope"]
        phases = np.angle(outcome.arrays.get("slices", outcome.image[None]))
        phase = phases.sum(axis=0).T if "transposed" in case else phases.sum(axis=0)
        score = scorer(folder, name)(phase, outcome.pixel_size)
        row(
            *(case, f"{score['error']:.3f}", outcome.verdict),
            f"{1e-3 * found['detector_angle_mrad'] / ANGLES[name] - 1:+.2%}",
            *(f"{found['defocus_angstrom']:.0f}", len(phases)),
            dopant_depths(outcome, score["shift"]) if len(phases) > 1 else "",
            f"{seconds:.0f}",
        )


def srtio3(folder: Path, threads: int = 1) -> ElectronScan:
    measurement = load_measurement(folder / "srtio3/data.h5", None, Setup.model_validate(STATED))
    return instrument_named("ptychography").problem(measurement, Build(threads=threads))


def run_tfpr(folder: Path, epochs: int, **keys: str) -> dict[str, np.ndarray]:
    problem, watch = srtio3(folder), Watch()
    solver = Reconstruction(problem, ElectronPlan, Settings(slices=SLICES, **keys))
    for _ in islice(solver.steps(), epochs):
        watch.after_epoch(slices_of(solver.params))
    return watch.curve()


def start_of(problem: ElectronScan) -> dict[str, np.ndarray]:
    """The probe is that of a unitary transform, at the first slice."""
    problem = problem.with_depth(Depth(SLICES, problem.thickness))
    frames, shape = problem.frames.read()[0], (SLICES, *problem.image_shape)
    ripple = np.random.default_rng(0).normal(0, 1e-4, shape)  # phaser fails where no light falls
    probe = scaled_to(problem.model.entered(problem.params, problem.probe), frames.mean(axis=0))
    return {
        "frames": frames,
        "positions": problem.positions,
        "probe": (probe * len(frames[0])).astype(np.complex64),
        "slices": np.exp(1j * ripple).astype(np.complex64),
        "spacing": problem.thickness / SLICES,
        "pixel": problem.pixel_size,
        "wavelength": problem.column.wavelength,
    }


def run_peer(python: str, start: Path, settings: dict) -> dict[str, np.ndarray]:
    """On one core, as JAX heeds no other limit."""
    out, core = start.with_name("out.npz"), {min(os.sched_getaffinity(0))}
    script = Path(__file__).with_name("multislice_peers.py")
    done = subprocess.run(
        [python, script, start, out, json.dumps(settings)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, core),
    )
    if done.returncode:
        sys.exit(done.stderr)
    curve = dict(np.load(out))
    # What is still compiled or cached in the first epoch is not held against a peer.
    curve["seconds"] -= max(curve["seconds"][0] - np.median(np.diff(curve["seconds"])), 0)
    return curve


def peers(folder: Path, python: str, pairs: int, only: list[str]) -> None:
    problem, score = srtio3(folder), scorer(folder, "srtio3")

    def reached(curve: dict[str, np.ndarray]) -> tuple[float, ...]:
        """Epochs and seconds to the end of the first epoch that is there; and the seconds to the
        crossing within that one, if the error falls by a constant factor in each second of it."""
        errors = [1.0, *(score(phase, problem.pixel_size)["error"] for phase in curve["phases"])]
        at = next((at for at, error in enumerate(errors) if error <= TARGET), len(errors) - 1)
        within, seconds = slice(at - 1, at + 1), [0, *curve["seconds"]]
        crossing = np.interp(-np.log(TARGET), -np.log(errors[within]), seconds[within])
        return at, *errors[within], seconds[at], crossing

    with tempfile.TemporaryDirectory() as temporary:
        np.savez(start := Path(temporary) / "start.npz", **start_of(problem))
        runs = {"tfpr": partial(run_tfpr, folder, 3, calibrate="none")}
        runs |= {n: partial(run_peer, python, start, s | {"peer": n}) for n, s in PEERS.items()}
        runs["tfpr, with its search"] = partial(run_tfpr, folder, 3)
        runs = {name: runs[name] for name in ("tfpr", *(only or runs))}
        found = np.array([[reached(run()) for run in runs.values()] for _ in range(pairs)])
    times = np.median(found[..., 3:] / found[:, :1, 3:], axis=0)
    heading(
        *("Program", "Epochs", "Error before the last", "After it", "Processor seconds"),
        *("To the crossing", "Times tfpr's", "To the crossing"),
    )
    for name, figures, ratios in zip(runs, np.median(found, axis=0), times, strict=True):
        row(name, *(f"{each:.3g}" for each in (*figures, *ratios)))


def seconds_for_steps(folder: Path, steps: int, calibrate: str, threads: int) -> float:
    problem, began = srtio3(folder, threads), time.perf_counter()
    solver = Reconstruction(problem, ElectronPlan, Settings(calibrate=calibrate))
    for _ in islice(solver.steps(), steps):
        pass
    return time.perf_counter() - began


def threads(folder: Path, pairs: int) -> None:
    heading("Work", "Best on one thread, s", "On two, s", "Gain", "Median gain", "Of separate runs")
    compare_threads("Two epochs", partial(seconds_for_steps, folder, 2, "none"), 3 * pairs)
    compare_threads("Ten, and ten descents", partial(seconds_for_steps, folder, 20, "none"), pairs)
    compare_threads("The search, and those", partial(seconds_for_steps, folder, 20, "auto"), pairs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("what", choices=("errors", "peers", "threads"))
    parser.add_argument("--only", nargs="*", default=[], help="some of the cases, or of the peers")
    parser.add_argument("--peers", default=sys.executable, help="the Python that has them")
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    as_the_command()
    {
        "errors": partial(errors, only=options.only),
        "peers": partial(peers, python=options.peers, pairs=options.pairs, only=options.only),
        "threads": partial(threads, pairs=options.pairs),
    }[options.what](options.folder)
