"""Coded diffraction on a bench whose geometry is stated."""

import numpy as np

from phaselift_cli.core.latest import Latest
from phaselift_cli.engines.array import Engine
from phaselift_cli.instruments.coded.ambiguities import mask_ambiguity
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.camera import compact_frames, noise_variance
from phaselift_cli.instruments.coded.bench.misplacement import misplacement
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Holes
from phaselift_cli.problems.findings import Finding


class Bench(CodedProblem):
    """`intensities` are as the camera saw them. `phases` are those of the masks, not wrapped."""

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
        model = BenchModel(commands, geometry, holes)
        # How much of the light the camera collects.
        flat = Engine(model, threads).predict(model.start | {IMAGE: covered}).sum(dtype=float)
        share = (float(flat) / float(coverage.sum())) ** 0.5
        strengths = commands.strengths / np.float32(share)
        self._bench = BenchModel(commands._replace(strengths=strengths), geometry, holes)
        engine = Engine(self._bench, threads).holding(frames, usable)
        super().__init__(engine, coverage=coverage, unit=unit * share, support=support)
        self.has_phases, self._latest = commands.phases is not None, Latest()
        self.calibratable = self._calibratable()

    @property
    def bench(self) -> BenchModel:
        return self._bench

    @property
    def redundancy(self) -> float:
        """A frame holds no more than four values for each speckle, however fine its pixels."""
        geometry = self._bench.geometry
        per_bin = np.prod(np.minimum(2 * geometry.bin / geometry.speckle, 1))
        most = self.frames.count * 4 * np.prod(geometry.mask_shape)
        return float(min(self.frames.used_count * per_bin, most) / self.real_unknowns)

    def findings(self) -> list[Finding]:
        is_far = self._bench.geometry.pitch is None
        ambiguity = is_far and mask_ambiguity(self._masks, self.image, self.is_real)
        return [*self.remarks(), *([Finding("uncertain", ambiguity)] if ambiguity else [])]

    @property
    def misplacement(self) -> str | None:
        def find() -> str | None:
            return misplacement(self._bench, self.params, *self.camera_frames())

        return self._latest.get("misplacement", find, self.frames)

    def mismatch(self) -> str | None:
        return self.misplacement
