"""Turn image files into measurement files."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.base import checksum_of, instrument_named
from phaselift_cli.instruments.measurement import naming
from phaselift_cli.instruments.ptychography.electrons.simulation import completed
from phaselift_cli.instruments.registry import MASKED_FOURIER, owners_of
from phaselift_cli.instruments.simulation import Recipe, Specimen
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.images import read_image, read_phase
from phaselift_cli.io.limits import check_memory, check_range, check_stack_shape
from phaselift_cli.io.measurements import checked_optics
from phaselift_cli.io.store.atomic import Inputs, check_output
from phaselift_cli.io.store.measurement_file import simulation_of, write_measurement
from phaselift_cli.workflows.running.batch import Attempt, Item, plan_items, run_items


def simulate_files(
    inputs: Iterable[Path],
    output: Path,
    recipe: Recipe,
    *,
    folder: bool,
    known_inputs: Iterable[Path] = (),
    force: bool = False,
    resume: bool = False,
) -> Iterator[Attempt[Item, str]]:
    """Each item with its status, `done` or `skipped`, as soon as it is written."""
    phase = None if recipe.phase is None else read_phase(recipe.phase, recipe.phase_range)
    sources = (*known_inputs, recipe.phase, recipe.kernel)
    protected = Inputs(file for path in sources if path for file in source_files(path))
    work = partial(_simulate_item, checked(recipe), phase, protected, force, resume)
    return run_items(work, plan_items(inputs, output, folder=folder, made_from=_made_from))


def load_specimen(
    path: Path,
    size: tuple[int, int] | None,
    phase: np.ndarray | None,
    kernel: np.ndarray | None = None,
) -> Specimen:
    picture = read_image(path)
    if size is not None:
        check_stack_shape("--size", (1, *size))
        check_memory("--size", 48 * math.prod(size))
    return Specimen(picture, phase, size or picture.shape, kernel)


def _read_kernel(path: Path) -> np.ndarray:
    if not (kernel := read_image(path)).any():
        raise InputError(f"{path}: the kernel is zero everywhere")
    return kernel / np.abs(kernel).sum()


def checked(recipe: Recipe) -> Recipe:
    """With the instrument's example for the optics that the user has left open."""
    instrument = instrument_named(recipe.problem)
    for name in recipe.faults.keys() - instrument.faults.keys():
        known = ", ".join(instrument.faults) or "none"
        raise InputError(f"--fault {name}: unknown; {recipe.problem} has {known}")
    if not (instrument.needs or recipe.optics.stated() or recipe.faults):
        return recipe
    is_stem = "voltage" in instrument.takes and (recipe.optics.voltage or recipe.optics.semiangle)
    stated = instrument.equivalent(recipe.optics)
    optics = completed(stated) if is_stem else stated.over(instrument.example)
    return replace(recipe, optics=checked_optics(optics, instrument))


def item_seed(seed: int, path: Path) -> list[int]:
    """From the seed and the file's stem, so neither order, company nor folder matters."""
    return [seed, int.from_bytes(hashlib.sha256(os.fsencode(path.stem)).digest()[:8])]


def _simulate_item(
    recipe: Recipe,
    phase: np.ndarray | None,
    protected: Inputs,
    force: bool,
    resume: bool,
    item: Item,
) -> str:
    kernel = None if recipe.kernel is None else _read_kernel(recipe.kernel)
    specimen = load_specimen(item.input, recipe.size, phase, kernel)
    record = _record(recipe, item.input, specimen)
    if resume and (earlier := simulation_of(item.output)):
        if earlier == record:
            return "skipped"
        if not force:
            raise InputError(
                f"{item.output}: was made from another image or with other options; "
                "pass --force to replace it"
            )
    _check_feasible(specimen, recipe, item.input)
    check_output(item.output, [*source_files(item.input), *protected.same_as(item.output)], force)
    with naming(item.input):
        made = instrument_named(recipe.problem).simulate(
            specimen, recipe, item_seed(recipe.seed, item.input)
        )
    write_measurement(item.output, recipe.problem, made.arrays, record, made.setup)
    return "done"


def _check_feasible(specimen: Specimen, recipe: Recipe, path: Path) -> None:
    if not (peak := np.abs(specimen.image).max()):
        raise InputError(f"{path}: the image is zero everywhere")
    check_range(f"{path}: the image reaches", peak, 40)
    name = f"{path}: the simulated frames"
    with naming(path):
        shape, need = instrument_named(recipe.problem).simulated_size(specimen, recipe)
    check_stack_shape(name, shape)
    check_memory(name, need)


def _record(recipe: Recipe, path: Path, specimen: Specimen) -> dict[str, Any]:
    """Of the options that the problem takes. `--resume` compares it with an earlier file's."""
    image, problem = specimen.image, recipe.problem
    record = {k: v for k, v in vars(recipe).items() if problem in (owners_of(k) or [problem])}
    record["optics"] = json.loads(json.dumps(recipe.optics.stated()))
    record["modes"] = list(recipe.modes)
    if problem == MASKED_FOURIER:
        del record["problem"]
    # As a file of a version without these options has it
    for key in ("optics", "faults", "frames", "coherence", "modes"):
        if not record.get(key):
            record.pop(key, None)
    if recipe.kernel:
        record["kernel"] = os.path.abspath(recipe.kernel)
        record["kernel_checksum"] = checksum_of(specimen.kernel)
    return record | {
        "input": os.path.abspath(path),
        "phase": recipe.phase and os.path.abspath(recipe.phase),
        "size": list(image.shape),
        "truth_checksum": checksum_of(image),
    }


def _made_from(output: Path) -> Path | None:
    source = simulation_of(output).get("input")
    return Path(source) if isinstance(source, str) else None
