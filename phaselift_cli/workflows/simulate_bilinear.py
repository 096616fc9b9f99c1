"""The arrays that `tfpr simulate` writes for a bilinear problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.bilinear import simulation
from phaselift_cli.instruments.coded.masks import draw_masks
from phaselift_cli.io.images import read_image
from phaselift_cli.io.limits import check_memory, check_stack_shape


@dataclass(frozen=True)
class BilinearRecipe:
    """The options that only bilinear problems have."""

    problem: str
    kernel: Path | None = None
    kernel_size: int = 9
    coils: int = 8
    acceleration: int = 2


def simulate_bilinear(
    image: np.ndarray,
    recipe: BilinearRecipe,
    *,
    masks: str,
    num_masks: int,
    noise: float,
    seed: Sequence[int],
    name: str,
) -> dict[str, np.ndarray]:
    """A seed gives the same masks and kernel at any noise."""
    mask_rng, kernel_rng, rng = np.random.default_rng(seed).spawn(3)
    rows, columns = image.shape
    if recipe.problem == "mri":
        _check_size(name, (recipe.coils, rows, columns))
        return simulation.simulate_mri(image, recipe.coils, recipe.acceleration, noise, rng)
    kernel = None if recipe.kernel is None else read_kernel(recipe.kernel)
    reach = (recipe.kernel_size,) * 2 if kernel is None else kernel.shape
    reach = image.shape if recipe.problem == "deautoconvolution" else reach
    count = 1 if masks == "none" else num_masks
    _check_size(name, (count, rows + reach[0] - 1, columns + reach[1] - 1))
    shape = (count, rows, columns)
    drawn = np.ones(shape) if masks == "none" else draw_masks(masks, shape, mask_rng)
    if recipe.problem == "deautoconvolution":
        return simulation.simulate_deautoconvolution(image, drawn, noise, rng)
    if kernel is None:
        kernel = simulation.shake_kernel(recipe.kernel_size, kernel_rng)
    return simulation.simulate_deconvolution(image, drawn, kernel, noise, rng)


def read_kernel(path: Path) -> np.ndarray:
    if not (kernel := read_image(path)).any():
        raise InputError(f"{path}: the kernel is zero everywhere")
    return kernel / np.abs(kernel).sum()


def _check_size(name: str, shape: tuple[int, int, int]) -> None:
    check_stack_shape(f"{name}: the simulated frames", shape)
    check_memory(f"{name}: the simulated frames", 112 * shape[0] * shape[1] * shape[2])
