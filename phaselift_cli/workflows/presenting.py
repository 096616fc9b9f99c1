"""Turns a result into the picture that is exported: divided by a blank, flattened, unwrapped."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phaselift_cli.errors import InputError
from phaselift_cli.io.images import is_only_a_truth, read_image
from phaselift_cli.io.limits import format_shape
from phaselift_cli.io.store.picture import Picture
from phaselift_cli.io.store.results import is_result, read_header
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.phase import divided, flattened
from phaselift_cli.report.slices import slice_phases
from phaselift_cli.trust.verdict import BLANK


@dataclass(frozen=True)
class Given:
    path: Path
    image: np.ndarray

    @classmethod
    def read(cls, path: Path | None) -> "Given | None":
        if path is None:
            return None
        if is_only_a_truth(path):
            raise InputError(f"{path}: is a measurement; give its result, or {path}:truth")
        if not (image := read_image(path)).any():
            raise InputError(f"{path}: is zero everywhere")
        return cls(path, image)

    def fitting(self, evaluation: Evaluation) -> np.ndarray:
        if self.image.shape != evaluation.image.shape:
            raise InputError(
                f"{evaluation.scores.input}: the image is {format_shape(evaluation.image.shape)}, "
                f"but {self.path} is {format_shape(self.image.shape)}"
            )
        return self.image


class Presenter:
    def __init__(
        self, flatten: str | None, reference: Path | None, background: Path | None
    ) -> None:
        # Two runs share no global phase, so their quotient's background is set to 0.
        self._flatten = flatten or ("offset" if reference or background else None)
        self._blank, self._background = Given.read(reference), Given.read(background)
        self._blank_run = (
            read_header(reference).summary if reference and is_result(reference) else {}
        )
        self.inputs = [path for path in (reference, background) if path]

    @property
    def steps(self) -> list[str]:
        """What is done to the stored image, in words."""
        removed = {"curvature": "tilt and curvature"}.get(self._flatten or "", self._flatten)
        steps = [f"divided by {self._blank.path}"] if self._blank else []
        return steps + [f"the background's {removed} removed"] * bool(removed)

    def warnings(self) -> list[str]:
        run = self._blank_run
        if run.get("details", {}).get("estimated_error", 1) < BLANK:  # it should show nothing
            return []
        if self._blank is None or not run or run.get("verdict") == "good":
            return []
        return [f"{self._blank.path}: the reference is {run.get('verdict') or 'not finished'}"]

    def picture(self, evaluation: Evaluation) -> Picture:
        image = evaluation.image
        if self._blank:
            self._check_lengths(evaluation, self._blank.path)
            image = divided(image, self._blank.fitting(evaluation))
        where = self._background.fitting(evaluation) != 0 if self._background else evaluation.lit
        lit = evaluation.arrays.get("lit")
        slices, phase = evaluation.arrays.get("slices"), None
        if slices is not None and lit is not None and not self._blank:
            phase = slice_phases(slices, lit).sum(axis=0)
        flat = flattened(image, self._flatten, where, lit, phase)
        # Electrons have no optical path length.
        wavelength = None if "microscope" in evaluation.details else evaluation.wavelength
        return Picture(*flat, evaluation.pixel_size, wavelength, lit, evaluation.pixel_aspect)

    def _check_lengths(self, evaluation: Evaluation, path: Path) -> None:
        for key in ("pixel_size", "wavelength"):
            own, other = getattr(evaluation, key), self._blank_run.get(key)
            if own and other and abs(own / other - 1) > 0.02:
                raise InputError(
                    f"{evaluation.scores.input}: its {key} is {own:.4g} m, "
                    f"but that of {path} is {other:.4g} m"
                )
