"""Coded diffraction: masks in the specimen's plane, and a camera behind them."""

from collections.abc import Sequence

import numpy as np

from phaselift_cli.instruments.base import FRAMES, Build, Entry, Facts, Instrument, Shape, Shapes
from phaselift_cli.instruments.coded.alignment import likely_mismatch
from phaselift_cli.instruments.coded.masks import covered_pixels
from phaselift_cli.instruments.coded.problem import MaskedFourier
from phaselift_cli.instruments.coded.simulation import detector_shape, simulate
from phaselift_cli.instruments.measurement import Measurement
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen
from phaselift_cli.problems.base import Problem

SCARCE = 3.0  # a complex pixel is two real unknowns, and recovery needs some to spare
ENTRIES = {"intensities": FRAMES["intensities"], "masks": Entry(3, True, True)} | FRAMES


class Coded(Instrument):
    entries = ENTRIES
    ambiguity = "phase"

    def rolls_frames(self, setup: Setup) -> bool:
        return not setup.stated()

    def image_shape(self, shapes: Shapes, setup: Setup) -> Shape:
        return shapes["masks"][1:]

    def grids(self, shapes: Shapes, setup: Setup) -> tuple[Shape, Shape]:
        return shapes["masks"], shapes["intensities"]

    def problem(self, measurement: Measurement, build: Build) -> Problem:
        arrays = measurement.masks, measurement.intensities, measurement.valid
        return MaskedFourier(*arrays, **build._asdict())

    def simulated_size(self, specimen: Specimen, recipe: Recipe) -> tuple[Shape, int]:
        count, (rows, columns) = recipe.num_masks, detector_shape(specimen.shape, recipe.oversample)
        copies = 2 if recipe.noise or recipe.photons else 1
        frames = (8 * copies * count + 40) * rows * columns
        return (count, rows, columns), frames + 32 * count * specimen.image.size

    def simulate(self, specimen: Specimen, recipe: Recipe, seed: Sequence[int]) -> Simulated:
        made = simulate(
            specimen.image,
            masks=recipe.masks,
            num_masks=recipe.num_masks,
            oversample=recipe.oversample,
            noise=recipe.noise,
            photons=recipe.photons,
            seed=seed,
        )
        return Simulated(made._asdict() | {"truth": specimen.image})

    def describe(self, measurement: Measurement) -> tuple[Facts, list[str]]:
        frames, masks, valid = measurement.intensities, measurement.masks, measurement.valid
        usable = frames.size if valid is None else int(np.count_nonzero(valid))
        covered = int(np.count_nonzero(covered_pixels(masks, valid)))
        facts = {
            "oversampling": [m / n for m, n in zip(frames.shape[1:], masks.shape[1:], strict=True)],
            "mask_values": "complex" if np.iscomplexobj(masks) else "real",
            "mask_coverage": covered / masks[0].size,
            "measurements_per_unknown": usable / covered,
        }
        warnings = []
        if (uncovered := masks[0].size - covered) > 0:
            warnings.append(
                f"no mask lets {uncovered:,} pixels through ({uncovered / masks[0].size:.1%}); "
                "they can only be filled in from their neighbours"
            )
        if usable < SCARCE * covered:
            warnings.append(
                f"only {usable / covered:.2g} measurements for each unknown pixel; recovery may "
                "fail. More masks or more oversampling help"
            )
        if mismatch := likely_mismatch(frames, masks, valid):
            warnings.append(mismatch)
        return facts, warnings
