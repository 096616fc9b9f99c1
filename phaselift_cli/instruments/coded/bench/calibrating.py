"""What the two coded problems share: with or without a stated geometry, they calibrate alike."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.engines.array import Engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.bench.remarks import Stated, in_users_units, of_detail, remarks
from phaselift_cli.models.base import IMAGE, Names, Params
from phaselift_cli.models.bench import detail
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.detector import GAINS
from phaselift_cli.models.preconditioners import DiagonalPreconditioner, Preconditioner
from phaselift_cli.problems.base import Finding
from phaselift_cli.problems.curvature import probed_scales
from phaselift_cli.problems.intensity import OUTLIERS, IntensityProblem, Prior
from phaselift_cli.solvers.noise import noise_evidence
from phaselift_cli.solvers.polish.choice import SOLVED

LOST = 0.35  # a misfit that leaves most of the speckle unexplained
UNEXPLAINED = (
    "No calibration explains the frames, so its figures mean little. If the specimen scatters "
    "like a diffuser, calibrate on a plain one and reuse that with the key calibration."
)
STATED = "stated"  # among the fitted values
CALIBRATABLE = (
    *("outliers", "scale", "rotation", "offset", "stroke", "crosstalk", "zero_order", "gains"),
    *("background", "blur", "smoothness", "curve", "aspect", "envelope", "detail"),
)


class CodedProblem(IntensityProblem):
    cure = "more masks"
    stated, has_many_frames = Stated(), False  # a wrong mask spoils its frame, and is named
    has_phases: bool  # whether the masks come from a phase modulator

    @property
    @abstractmethod
    def bench(self) -> BenchModel:
        """The model that has parameters, whether or not it is in use yet."""

    @property
    @abstractmethod
    def misplacement(self) -> str | None:
        """How frames and masks are out of order or turned, which no parameter may hide."""

    def _calibratable(self, *lacking: str) -> tuple[str, ...]:
        lacking += ("stroke", "curve") * (not self.has_phases)
        return tuple(name for name in CALIBRATABLE if name not in lacking)

    @property
    def cells(self) -> int:
        """The fineness of the bench's grid; −1 while the model is the plain transform."""
        return int(self.params.get("cells", -1))

    def camera_frames(self) -> tuple[np.ndarray, np.ndarray]:
        """The data as the camera saw them, and which are in use."""
        both = self.frames.read()
        data, roles = np.fft.fftshift(both, (2, 3)) if self.bench.is_rolled else both
        return data, roles != 0

    @cached_property
    def noise_share(self) -> float:
        """Of the residual after the best factor: a fit of amplitudes makes few photons fewer."""
        fitted = self.predict()
        fitted *= self.frames.roles != 0
        fitted *= inner(fitted, self.data) / (inner(fitted, fitted) or 1)
        fitted -= self.data
        residual = inner(fitted, fitted) ** 0.5 / self.data_norm
        return float(max(noise_evidence(self).level, SOLVED) / (residual + 1e-30))

    # The descent

    def preconditioner(self, name: str, free: Names) -> Preconditioner:
        if name == GAINS:
            return super().preconditioner(name, free)
        found = self.bench.detail(self.params) if name == "detail" else None
        scales = found.scales() if found else self._scales(name)
        return DiagonalPreconditioner(self.bench.blocks[name], self.params[name], scales)

    def _scales(self, name: str) -> np.ndarray:
        """The brightest frame, on a coarse grid, stands for all."""
        bench, p = self.bench, self.params
        powers = bench.commands.strengths.astype(float) ** 2 * p[GAINS]
        at = powers.argmax(keepdims=True)
        commands = bench.commands.changed(lambda masks: masks[at])
        commands = commands._replace(strengths=commands.strengths[at])
        one = BenchModel(commands, bench.geometry, bench.holes, bench.is_rolled)
        p = p | {GAINS: p[GAINS][at], "cells": np.minimum(p["cells"], 2), IMAGE: self.image}
        scales = probed_scales(Engine(one).derive(self.frames.subset(at)), p, name)
        return scales / np.sqrt(powers.sum() / powers.max())

    def prior(self, name: str) -> Prior | None:
        found = self.bench.detail(self.params) if name == "detail" else None
        return found.penalty if found else None

    # From one run to the next

    def fitted_values(self, signal: np.ndarray) -> Params:
        fitted = super().fitted_values(signal)
        if not self.moved():
            return fitted
        return fitted | {"cells": self.params["cells"], STATED: self._stated_numbers()}

    def _stated_numbers(self) -> np.ndarray:
        """What the parameters are relative to: the kind of bench, its period, level and centre."""
        geometry, level = self.bench.geometry, self.stated.level_2pi or np.nan
        kind = geometry.has_squares + (geometry.pitch is not None)
        return np.array([kind, geometry.period[0], level, *geometry.centre], float)

    def _on_bench(self) -> Self:
        return self.at(self.bench.start | self.params)

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> Self:
        return super(CodedProblem, self._on_bench() if "cells" in fitted else self).adopt(fitted)

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """It holds too once the user has corrected the stated numbers, as the remarks advise."""
        if STATED not in fitted:
            raise InputError("holds no calibration of a coded bench")
        then, now = fitted[STATED], self._stated_numbers()
        if then[0] != now[0] or not 0.7 < then[1] / now[1] < 1.4:
            raise InputError("holds the calibration of another bench: its optics keys differ")
        values = self.bench.start | dict(fitted)
        values["scale"] = values["scale"] * then[1] / now[1]
        values["stroke"] = values["stroke"] * np.nan_to_num(now[2] / then[2], nan=1)
        if now[0]:
            values["offset"] = values["offset"] + then[3:] - now[3:]
        lasting = {name: each for name, each in values.items() if name not in detail.NAMES}
        return super(CodedProblem, self._on_bench()).reuse(lasting)

    # For the result and the verdict

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if moved := self.moved():
            found = in_users_units(self.bench, self.params, [*fitted, *moved], self.data_scale)
        return found | ({"outliers": n} if (n := len(self.params.get(OUTLIERS, ()))) else {})

    def remarks(self) -> list[Finding]:
        """What the calibration found, and the keys that state it."""
        found = self.calibration(())
        if (
            found.keys() - {"outliers"}
            and self.mode_count == 1  # the strongest of several explains only its share
            and self.misfit > LOST
            and self.noise_share < 0.5
        ):
            return [Finding("poor", UNEXPLAINED)]
        said = [Finding("good", each, 0.0) for each in remarks(found, self.stated, self.data_scale)]
        for name in found.keys() & {"scale", "rotation", "stroke", "crosstalk", "zero_order"}:
            bounds = self.bench.blocks[name].bounds or ()
            if any(each and (self.params[name] == each).any() for each in bounds):
                said.append(
                    Finding("uncertain", f"The calibration's {name} ran to its limit.", 0.0)
                )
        return said + of_detail(self.params)
