"""Coded diffraction on a bench whose geometry is stated."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from phaselift_cli.instruments.coded.ambiguities import mask_ambiguity
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.camera import compact_frames, noise_variance
from phaselift_cli.instruments.coded.bench.geometry import Geometry
from phaselift_cli.instruments.coded.bench.misplacement import misplacement
from phaselift_cli.instruments.coded.bench.modulator import Commands, Holes
from phaselift_cli.instruments.coded.bench.optics import BenchOptics
from phaselift_cli.instruments.coded.bench.rounds import Rounds
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.problems.findings import Finding
from phaselift_cli.problems.policy import Round


class Bench(CodedProblem):
    """`intensities` are as the camera saw them. `phases` are those of the masks, not wrapped."""

    policy = replace(CodedProblem.policy, calibrates_first=True, close_enough=0.06)
    suspects = "that masks and frames belong together, the optics keys and the beam centre"

    def __init__(
        self,
        masks: np.ndarray,
        intensities: np.ndarray,
        valid: np.ndarray | None,
        geometry: Geometry,
        phases: np.ndarray | None = None,
        support: np.ndarray | None = None,
        threads: int = 1,
    ) -> None:
        frames, usable, geometry = compact_frames(intensities, valid, geometry)
        self.noise_variance = noise_variance(intensities, valid, geometry)
        support = None if support is None else support != 0
        self._masks, coverage, unit = unit_masks(
            masks if support is None else masks * support, np.float32, 1
        )
        covered = coverage > 0
        holes = Holes(covered, ~covered if support is None else support & ~covered)
        commands = Commands.of(masks / unit, phases)
        self._bench = BenchOptics(commands, geometry, holes, threads)
        # How much of the light the camera collects.
        flat = self._bench.predicted(covered.astype(np.complex64)).sum(dtype=float)
        share = (float(flat) / float(coverage.sum())) ** 0.5
        strengths = commands.strengths / np.float32(share)
        self._bench = BenchOptics(commands._replace(strengths=strengths), geometry, holes, threads)
        super().__init__(
            self._bench, frames, usable, coverage=coverage, unit=unit * share, support=support
        )

    def _plan(self) -> list[Round]:
        return Rounds(self, self._bench.commands.phases is not None).of_stated_bench()

    @property
    def bench(self) -> BenchOptics:
        return self._bench

    @property
    def redundancy(self) -> float:
        """A frame holds no more than four values for each speckle, however fine its pixels."""
        geometry = self._bench.geometry
        per_bin = np.prod(np.minimum(2 * geometry.bin / geometry.speckle, 1))
        most = self.optics.frames * 4 * np.prod(geometry.mask_shape)
        return float(min(self.used_count * per_bin, most) / self.real_unknowns)

    def findings(self, image: np.ndarray) -> list[Finding]:
        is_far = self._bench.geometry.pitch is None
        ambiguity = is_far and mask_ambiguity(self._masks, image, self.is_real)
        return [*self.remarks(image), *([Finding("uncertain", ambiguity)] if ambiguity else [])]

    @cached_property
    def _misplacement(self) -> str | None:
        return misplacement(self._bench, *self.frames())

    def mismatch(self) -> str | None:
        return self._misplacement
