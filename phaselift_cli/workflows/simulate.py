"""Turn image files into measurement files."""

import hashlib
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.simulation import detector_shape, simulate
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.images import read_image, read_phase
from phaselift_cli.io.limits import check_memory, check_stack_shape
from phaselift_cli.io.store.atomic import Inputs, check_output
from phaselift_cli.io.store.measurement_file import (
    checksum_of,
    simulation_of,
    write_measurement,
    write_problem,
)
from phaselift_cli.workflows.problem_names import TAKEN_BY
from phaselift_cli.workflows.running.batch import Attempt, Item, plan_items, run_items
from phaselift_cli.workflows.simulate_bilinear import BilinearRecipe, read_kernel, simulate_bilinear


@dataclass(frozen=True)
class Recipe:
    """The options of `tfpr simulate` that shape the data."""

    phase: Path | None = None
    phase_range: float = math.pi
    size: tuple[int, int] | None = None
    masks: str = "rademacher"
    num_masks: int = 4
    oversample: float = 2.0
    noise: float = 0.0
    photons: float | None = None
    seed: int = 0
    bilinear: BilinearRecipe | None = None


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
    sources = (*known_inputs, recipe.phase, recipe.bilinear and recipe.bilinear.kernel)
    protected = Inputs(file for path in sources if path for file in source_files(path))
    work = partial(_simulate_item, recipe, phase, protected, force, resume)
    return run_items(work, plan_items(inputs, output, folder=folder, made_from=_made_from))


def load_object(path: Path, size: tuple[int, int] | None, phase: np.ndarray | None) -> np.ndarray:
    """The image at `size`, times exp(i phase). The phase is fitted to the image's shape."""
    image = read_image(path)
    if size is not None:
        check_stack_shape("--size", (1, *size))
        check_memory("--size", 48 * math.prod(size))
        image = resized(image, size)
    return image if phase is None else image * np.exp(1j * resized(phase, image.shape))


def resized(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Crop the middle to the proportions of `shape`, and scale it: bicubic, with anti-aliasing."""
    if image.shape == shape:
        return image
    if np.iscomplexobj(image):
        return resized(image.real, shape) + 1j * resized(image.imag, shape)
    (rows, columns), scale = image.shape, min(np.divide(image.shape, shape))
    top, left = max(0, (rows - shape[0] * scale) / 2), max(0, (columns - shape[1] * scale) / 2)
    unit = np.abs(image).max() or 1.0  # Pillow works in single precision
    picture = Image.fromarray((image / unit).astype(np.float32)).resize(
        (shape[1], shape[0]), Image.Resampling.BICUBIC, (left, top, columns - left, rows - top)
    )
    return np.clip(np.asarray(picture, float) * unit, image.min(), image.max())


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
    image = load_object(item.input, recipe.size, phase)
    record = _record(recipe, item.input, image)
    if resume and (earlier := simulation_of(item.output)):
        if earlier == record:
            return "skipped"
        if not force:
            raise InputError(
                f"{item.output}: was made from another image or with other options; "
                "pass --force to replace it"
            )
    _check_feasible(image, recipe, item.input)
    check_output(item.output, [*source_files(item.input), *protected.same_as(item.output)], force)
    if recipe.bilinear:
        arrays = simulate_bilinear(
            image,
            recipe.bilinear,
            masks=recipe.masks,
            num_masks=recipe.num_masks,
            noise=recipe.noise,
            seed=item_seed(recipe.seed, item.input),
            name=str(item.input),
        )
        write_problem(item.output, recipe.bilinear.problem, arrays, record)
        return "done"
    intensities, masks = simulate(
        image,
        masks=recipe.masks,
        num_masks=recipe.num_masks,
        oversample=recipe.oversample,
        noise=recipe.noise,
        photons=recipe.photons,
        seed=item_seed(recipe.seed, item.input),
    )
    write_measurement(item.output, intensities, masks, truth=image, simulation=record)
    return "done"


def _check_feasible(image: np.ndarray, recipe: Recipe, path: Path) -> None:
    if not (peak := np.abs(image).max()):
        raise InputError(f"{path}: the image is zero everywhere")
    if not 1e-40 < peak < 1e40:
        raise InputError(
            f"{path}: the image reaches {peak:.3g}, outside the limits of 1e-40 to 1e40"
        )
    if recipe.bilinear:
        return  # its frames have other sizes, which it checks itself
    shape = (recipe.num_masks, *detector_shape(image.shape, recipe.oversample))
    name = f"{path}: the simulated frames"
    check_stack_shape(name, shape)
    copies = 2 if recipe.noise or recipe.photons else 1
    frame_bytes = (8 * copies * recipe.num_masks + 40) * shape[1] * shape[2]
    check_memory(name, frame_bytes + 32 * recipe.num_masks * image.size)


def _record(recipe: Recipe, path: Path, image: np.ndarray) -> dict[str, Any]:
    record = asdict(recipe)
    record |= record.pop("bilinear") or {}
    if recipe.bilinear:
        problem = recipe.bilinear.problem
        record = {k: v for k, v in record.items() if problem in TAKEN_BY.get(k, (problem,))}
    if kernel := record.get("kernel"):
        record["kernel"] = os.path.abspath(kernel)
        record["kernel_checksum"] = checksum_of(read_kernel(kernel))
    return record | {
        "input": os.path.abspath(path),
        "phase": recipe.phase and os.path.abspath(recipe.phase),
        "size": list(image.shape),
        "truth_checksum": checksum_of(image),
    }


def _made_from(output: Path) -> Path | None:
    source = simulation_of(output).get("input")
    return Path(source) if isinstance(source, str) else None
