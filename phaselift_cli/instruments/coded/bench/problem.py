"""Coded diffraction on a bench whose geometry is stated."""

import numpy as np
import scipy

from phaselift_cli.core.latest import Latest
from phaselift_cli.engines.array import Engine
from phaselift_cli.instruments.coded.ambiguities import mask_ambiguity
from phaselift_cli.instruments.coded.bench.calibrating import CodedProblem
from phaselift_cli.instruments.coded.bench.misplacement import misplacement
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.models.base import IMAGE
from phaselift_cli.models.bench.geometry import Geometry
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Commands, Holes
from phaselift_cli.problems.base import Finding

SEGMENT = 32  # pixels in which the finest fringe is looked for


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


def compact_frames(
    frames: np.ndarray, valid: np.ndarray | None, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray, Geometry]:
    """A bin with an invalid pixel is invalid. If that loses half of them, nothing is binned."""
    valid = np.broadcast_to(True if valid is None else valid != 0, frames.shape)
    for compact in (geometry.compacted(), geometry.compacted(largest_bin=1)):
        binned = np.empty((len(frames), *compact.shape))
        usable = np.empty(binned.shape, bool)
        for at, (frame, used) in enumerate(zip(frames, valid, strict=True)):
            frame, used = _mended(frame, used) if compact.bin > 1 else (frame, used)
            binned[at] = compact.binned(frame).mean(axis=-1)
            usable[at] = compact.binned(used).all(axis=-1)
        if compact.bin == 1 or usable.mean() > valid.mean() / 2:
            break
    return binned, usable, compact


def _mended(frame: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Speckle is wider than a bin, so a lone invalid pixel is near its neighbours' mean."""
    if valid.all():
        return frame, valid
    frame = np.where(valid, frame, 0.0)
    share = scipy.ndimage.uniform_filter(valid.astype(np.float32), 3)
    is_lone = ~valid & (share > 0.6)
    frame[is_lone] = scipy.ndimage.uniform_filter(frame, 3)[is_lone] / share[is_lone]
    return frame, valid | is_lone


def noise_variance(frames: np.ndarray, valid: np.ndarray | None, compact: Geometry) -> float | None:
    """That of a bin. Light cannot alternate from pixel to pixel if its fringes are wide enough."""
    if compact.finest_fringe < 2.5 or frames.shape[2] < SEGMENT:
        return None
    wave = np.blackman(SEGMENT + 2)[1:-1] * (-1.0) ** np.arange(SEGMENT)
    (top, left), (rows, columns) = compact.corner, np.multiply(compact.shape, compact.bin)
    part = np.s_[:, top : top + rows : 1 + rows // 256, left : left + columns // SEGMENT * SEGMENT]
    segments = frames[part].reshape(-1, SEGMENT)
    if valid is not None:
        segments = segments[np.broadcast_to(valid, frames.shape)[part].reshape(-1, SEGMENT).all(1)]
    if len(segments) < 100:
        return None
    squares = (segments @ wave) ** 2 / (wave @ wave)
    # Segments of like brightness have like noise, and their median ignores hot pixels.
    groups = np.array_split(squares[np.argsort(segments @ wave**2)], min(len(squares) // 50, 20))
    return float(np.mean([np.median(each) for each in groups])) / 0.455 / compact.bin**2
