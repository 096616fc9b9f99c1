"""What the two coded problems share: with or without a stated geometry, they calibrate alike."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from phaselift_cli.core.pointwise import inner
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.bench import detail
from phaselift_cli.instruments.coded.bench.optics import BenchOptics
from phaselift_cli.instruments.coded.bench.remarks import Stated, in_users_units, remarks
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.intensity import STRAYS, IntensityProblem
from phaselift_cli.problems.policy import Policy, Round
from phaselift_cli.solvers.noise import noise_evidence
from phaselift_cli.solvers.polish.course import SOLVED

LOST = 0.35  # a misfit that leaves most of the speckle unexplained
UNEXPLAINED = (
    "No calibration explains the frames, so its figures mean little. If the specimen scatters "
    "like a diffuser, calibrate on a plain one and reuse that with the key calibration."
)
STATED = "stated"  # among the fitted values
TRIAL_GAIN = 0.04  # less than this, a few more steps would give as well


class CodedProblem(IntensityProblem):
    cure = "more masks"
    policy = Policy(trial_gain=TRIAL_GAIN, checks_every_fit=True, needs_rounds=False)
    stated = Stated()

    @property
    @abstractmethod
    def bench(self) -> BenchOptics:
        """The model that has parameters, whether or not it is in use yet."""

    @abstractmethod
    def _plan(self) -> list[Round]: ...

    @cached_property
    def rounds(self) -> Sequence[Round]:  # type: ignore[override]
        return self._plan()

    @cached_property
    @abstractmethod
    def _misplacement(self) -> str | None: ...

    def is_misplaced(self) -> bool:
        """Whether frames and masks are out of order or turned, which no parameter may hide."""
        return self._misplacement is not None

    def frames(self) -> tuple[np.ndarray, np.ndarray]:
        """The data as the camera saw them, and which are in use."""
        data, roles = (
            np.array([*map(self.bench.unpacked, each.reshape(self.optics.frames, -1))])
            for each in (self.data, self.roles)
        )
        return data, roles != 0

    def fitted_values(self, signal: np.ndarray) -> dict[str, np.ndarray]:
        fitted = {
            name: np.asarray(self.values[name] * self._counts(name)) for name in self._moved()
        }
        cells = {"cells": self.values["cells"], STATED: self._stated_numbers()} if fitted else {}
        return fitted | cells | ({STRAYS: self.strays} if len(self.strays) else {})

    def _stated_numbers(self) -> np.ndarray:
        """What the parameters are relative to: the kind of bench, its period, level and centre."""
        geometry, level = self.bench.geometry, self.stated.level_2pi or np.nan
        kind = geometry.has_squares + (geometry.pitch is not None)
        return np.array([kind, geometry.period[0], level, *geometry.centre], float)

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> None:
        """It holds too once the user has corrected the stated numbers, as the remarks advise."""
        if STATED not in fitted:
            raise InputError("holds no calibration of a coded bench")
        then, now = fitted[STATED], self._stated_numbers()
        if then[0] != now[0] or not 0.7 < then[1] / now[1] < 1.4:
            raise InputError("holds the calibration of another bench: its optics keys differ")
        self.values = {"cells": np.asarray(fitted["cells"])}
        values = {name: each.start for name, each in self.bench.parameters.items()} | dict(fitted)
        values["scale"] = values["scale"] * then[1] / now[1]
        values["stroke"] = values["stroke"] * np.nan_to_num(now[2] / then[2], nan=1)
        if now[0]:
            values["offset"] = values["offset"] + then[3:] - now[3:]
        super().reuse({name: each for name, each in values.items() if name not in detail.NAMES})

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> None:
        if "cells" in fitted:
            self.values = {"cells": np.asarray(fitted["cells"])}
        super().adopt(fitted)

    def misfit(self, image: np.ndarray) -> float:
        return 2 * (max(self.fit(image).loss, 0) / self.used_count) ** 0.5

    def _moved(self) -> list[str]:
        values, parameters = self.values, self.optics.parameters.items()
        return [name for name, each in parameters if not np.array_equal(values[name], each.start)]

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if moved := self._moved():
            found = in_users_units(self.bench, [*fitted, *moved], self.data_scale)
        return found | ({"outliers": len(self.strays)} if len(self.strays) else {})

    def noise_share(self, image: np.ndarray) -> float:
        """Of the residual after the best factor: a fit of amplitudes makes few photons fewer."""
        fitted = self.optics.predicted(image)
        fitted *= self.roles != 0
        fitted *= inner(fitted, self.data) / (inner(fitted, fitted) or 1)
        fitted -= self.data
        residual = inner(fitted, fitted) ** 0.5 / self.data_norm
        return float(max(noise_evidence(self).level, SOLVED) / (residual + 1e-30))

    def remarks(self, image: np.ndarray) -> list[Finding]:
        """What the calibration found, and the keys that state it."""
        found = self.calibration(())
        if (
            found.keys() - {"outliers"}
            and self.mode_count == 1  # the strongest of several explains only its share
            and self.misfit(image) > LOST
            and self.noise_share(image) < 0.5
        ):
            return [Finding("poor", UNEXPLAINED)]
        said = [Finding("good", each, 0.0) for each in remarks(found, self.stated, self.data_scale)]
        for name in found.keys() & {"scale", "rotation", "stroke", "crosstalk", "zero_order"}:
            bounds = self.bench.parameters[name].bounds or ()
            if any(each and (self.values[name] == each).any() for each in bounds):
                said.append(
                    Finding("uncertain", f"The calibration's {name} ran to its limit.", 0.0)
                )
        return said + (detail.findings(self.values) if self.optics.parameters else [])
