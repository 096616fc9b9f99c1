"""A ptychographic scan as a problem of intensities."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.lbfgs import MEMORY
from phaselift_cli.core.pointwise import inner
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.engines.scan import ScanEngine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography import priors, probes, summary
from phaselift_cli.instruments.ptychography.beam import is_smooth, mean_frame
from phaselift_cli.instruments.ptychography.depth import (
    SLICE_COPIES,
    THICKEST_SLICE,
    Depth,
    SlicesPreconditioner,
)
from phaselift_cli.instruments.ptychography.geometry import (
    STAGE_TOLERANCE,
    Geometry,
    framed,
    geometry_between,
    reframed,
)
from phaselift_cli.instruments.ptychography.preconditioners import (
    ProbePreconditioner,
    SlowPhasePreconditioner,
    phase_reach,
    position_curvatures,
)
from phaselift_cli.models.base import IMAGE, Gauge, Names, Params, without_mean
from phaselift_cli.models.beam import BEAM
from phaselift_cli.models.coverage import brightness, overlaid, usual
from phaselift_cli.models.detector import BACKGROUND, GAINS
from phaselift_cli.models.preconditioners import DiagonalPreconditioner, Preconditioner
from phaselift_cli.models.scan import Scan, placed, without_trend
from phaselift_cli.models.slices import (
    SLICES,
    SPACING,
    from_slices,
    is_thick,
    paraxial_lag,
    slices_of,
)
from phaselift_cli.models.windows import SLACK
from phaselift_cli.problems.base import Choices, Finding, WarmStart
from phaselift_cli.problems.curvature import probed_scales
from phaselift_cli.problems.intensity import CORRECTIONS, OFFSET, IntensityProblem, Prior

LIT = 0.1  # of the coverage that most of the light meets
DAMPING = 0.02  # of the same; it keeps noise out of the image where little light falls
EXCERPT = 2**24  # pixels of the frames by which a long scan is judged
LARGE_IMAGE = 2**22  # pixels
LEAST_DOUBT, FIRST_DOUBT = 0.2, 1.5  # of a position, in pixels
FIRST_BEAM_DOUBT = 10  # steps of its block
FLICKER = 0.1  # of the light, from frame to frame; less does not mislead the search
PROBED_FRAMES = 16
SLICES_GAIN = "slices_gain"  # among the parameters, if more slices than one were tried
AFFINE = "affine"  # as a free name, it lets the positions move by a linear map too


def recalled_steps(pixels: int) -> int:
    """By L-BFGS, for so many pixels of all slices."""
    return MEMORY if pixels <= LARGE_IMAGE else 3 if pixels <= 4 * LARGE_IMAGE else 2


def slices_bytes(pixels: int, real_size: int) -> int:
    return (SLICE_COPIES + 2 * recalled_steps(pixels)) * 2 * real_size * pixels


def _norm(probe: np.ndarray, frames: int, shape: tuple[int, ...]) -> float:
    """The probe over this gives a coverage of mean one."""
    peak = float(np.abs(probe).max())
    return peak * float(frames * brightness(probe / peak).sum() / np.prod(shape)) ** 0.5


def _unsheared(positions: np.ndarray, may_turn: bool, may_scale: bool) -> Gauge:
    """Of all linear maps it leaves only these. A defocused beam hardly shows a shear."""
    gauge, outward = without_trend(positions), without_mean(positions)
    outward /= np.linalg.norm(outward) or 1
    left = [outward @ [[0, 1], [-1, 0]]] * may_turn + [outward] * may_scale
    return lambda change: gauge(change) + sum(np.sum(each * change) * each for each in left)


class ScanProblem(IntensityProblem):
    """The image is the smallest that holds all windows, so its shape follows the positions.
    Among the parameters, `misfit` is the noise against which the positions' prior is weighed."""

    engine: ScanEngine
    model: Scan
    calibratable = (
        "probe",
        "positions",
        "rotation",
        "scale",
        GAINS,
        BACKGROUND,
        "beam",
        "outliers",
    )
    unseen = ("factor", "tilt", "shift")
    cure = "more overlap"
    suspects = (
        "the order of the positions (a snake?) and their unit, the beam centre, the dark level, "
        "that the camera is linear, and the specimen's thickness (optics.thickness)"
    )
    stated = Geometry()  # it has been applied to the given positions
    defocus_unit: float | None = None  # in metres
    thickness: float | None = None  # as stated, in that unit
    thickest_slice, finds_thickness = THICKEST_SLICE, False

    def __init__(
        self,
        frames: np.ndarray,
        positions: np.ndarray,
        valid: np.ndarray | None = None,
        *,
        guess: np.ndarray | None = None,
        transfer: np.ndarray | None = None,
        lag: np.ndarray | None = None,
        beam: tuple[int, int] = (0, 0),
        real_type: type = np.float32,
        threads: int = 1,
    ) -> None:
        """`positions` are in pixels. In the far field, zero frequency lies at `beam`. The `lag`
        between slices is paraxial unless it is given."""
        self.given, self.has_corner_beam = positions, transfer is None
        self.has_pictures = transfer is not None
        self.has_guess = self.has_probe = guess is not None  # the latter also from a result
        mean = np.roll(mean_frame(frames, valid), np.negative(beam), (0, 1))
        if guess is None:
            guess = (
                probes.defocused(mean, 0) if transfer is None else probes.near_guess(mean, transfer)
            )
        elif not guess.any():
            raise InputError("the probe is zero everywhere")
        positions, shape = framed(positions, guess.shape[1:])
        unit = _norm(guess, len(frames), shape)
        probe = (guess / unit).astype(np.result_type(real_type, np.complex64))
        shifts_probe = transfer is None and is_smooth(mean - mean.min())
        lag = self.lag = paraxial_lag(probe.shape[1:]) if lag is None else lag
        optics = mean.shape, transfer, shifts_probe, without_trend(positions), lag
        model = Scan(probe, positions, shape, *optics)
        super().__init__(scan_engine(model, threads).holding(frames, valid, beam), unit=unit)
        self.params = self.params | {IMAGE: self._clear(shape), "misfit": np.zeros(())}
        self._mean_counts = mean
        # The model multiplies the light as a plain FFT does. Free space does not.
        self._probe_unit = 1.0 if transfer is None else transfer.size**0.5

    def _clear(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self._image_type(1), shape)

    # What follows from the parameters

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.params[IMAGE].shape[-2:]

    @property
    def lbfgs_memory(self) -> int:  # type: ignore[override]
        return recalled_steps(math.prod(self.image_shape) * self.depth.slices)

    @property
    def is_far(self) -> bool:
        return self.model.transfer is None

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "far-field scan" if self.is_far else "near-field scan"

    @property
    def mean_frame(self) -> np.ndarray:
        return (self._mean_counts - self.params.get(OFFSET, 0)).clip(0) / self.data_scale

    @property
    def probe(self) -> np.ndarray:
        return self.params["probe"]

    @property
    def slices(self) -> np.ndarray:
        """A thin specimen has one."""
        return slices_of(self.params)

    @property
    def depth(self) -> Depth:
        return Depth.of(self.params)

    @property
    def positions(self) -> np.ndarray:
        return self.params["positions"]

    @property
    def keeps_guess(self) -> bool:
        return self.has_guess and np.array_equal(self.probe, self.model.blocks["probe"].start)

    @property
    def geometry(self) -> Geometry:
        return geometry_between(self.given, self.positions)

    @property
    def corrections(self) -> np.ndarray:
        return summary.corrections(self.given, self.positions)

    @property
    def is_as_stated(self) -> bool:
        return self.geometry.is_near(Geometry(), STAGE_TOLERANCE)

    @property
    def expected(self) -> np.ndarray:
        """The positions as stated. A scan whose geometry is plainly another is held to its own."""
        return self.given if self.is_as_stated else self.geometry.applied(self.given)

    @cached_property
    def coverage(self) -> np.ndarray:
        return overlaid(brightness(self.probe), self.params["corners"], self.image_shape)

    @cached_property
    def tensor_scale(self) -> float:  # type: ignore[override]
        """A fitted probe has no scale of its own. The image then transmits one on average."""
        if self.keeps_guess:
            return self.data_scale * (self._probe_unit / self._unit) ** 2
        return float(np.prod(self.image_shape)) / self.total_light

    @cached_property
    def lit(self) -> np.ndarray:
        """In the near field, without the light that passes beside the detector."""
        coverage, model = self.coverage, self.model
        if model.transfer is not None:
            seen = brightness(self.probe) * np.pad(np.ones(model.frame_shape), model.margins)
            coverage = overlaid(seen, self.params["corners"], coverage.shape)
        return coverage > LIT * usual(coverage)

    @property
    def holes(self) -> np.ndarray:
        return np.zeros_like(self.covered)

    @property
    def real_unknowns(self) -> int:
        of_image = int(np.count_nonzero(self.lit)) * (1 if self.is_real else 2)
        return of_image * self.depth.slices + (0 if self.keeps_guess else 2 * self.probe.size)

    # Other values

    def placed(self, positions: np.ndarray) -> Self:
        """With a clear specimen, in the smallest image that holds these windows."""
        positions, shape = framed(positions, self.model.window_shape)
        moved = placed(positions, shape, self.model.window_shape)
        return self.at(self.params | moved | self.depth.around(self._clear(shape)))

    def with_image(self, image: np.ndarray) -> Self:
        """A blank one has blank slices."""
        if is_thick(self.params) and (image == image.flat[0]).all():
            return self.at(self.params | self.depth.around(image))
        return super().with_image(image)

    def with_slices(self, slices: np.ndarray) -> Self:
        return self.at(self.params | from_slices(self.params, slices))

    def with_depth(self, depth: Depth) -> Self:
        """Other slices begin with equal shares of the image."""
        if depth.slices == self.depth.slices and np.isclose(depth.thickness, self.depth.thickness):
            return self
        return self.at(self.params | depth.around(self.image))

    def with_probe(self, probe: np.ndarray) -> Self:
        """It normalises the probe, and the image takes the factor."""
        norm = _norm(probe, self.model.count, self.image_shape)
        probe = (probe / norm).astype(self.model.complex_type)
        return self.at(self.params | {"probe": probe, IMAGE: self.params[IMAGE] * norm})

    # The descent

    def choose(self, choices: Choices) -> Self:
        chosen = super().choose(choices)
        if not chosen.may_fit("probe") and not self.has_probe:
            raise InputError("calibrate leaves out the probe, so data.probe must give it")
        if not chosen.may_fit("probe") and choices.modes not in ("auto", count := len(self.probe)):
            raise InputError(f"modes: the probe has {count}, and calibrate leaves it as it is")
        return chosen

    def image_preconditioner(self, damping: float) -> Preconditioner:
        damping += DAMPING * usual(self.coverage)
        if self.is_real:
            return super().image_preconditioner(damping)
        reach, curvature = phase_reach(self.model, self.probe), self.coverage + damping
        if is_thick(self.params):  # where it is dark, a small change is a large one of each slice
            curvature *= np.maximum(1 / (squared_modulus(self.image) / self._transmitted + 1e-4), 1)
        return SlowPhasePreconditioner(self.image, curvature, reach, self.threads)

    @property
    def _transmitted(self) -> float:
        """The image's squared modulus, where the light falls."""
        return inner(self.image, self.image * self.coverage) / float(self.coverage.sum())

    def preconditioner(self, name: str, free: Names) -> Preconditioner:
        image, probe, corners = self.image, self.probe, self.params["corners"]
        if name == "probe":
            return ProbePreconditioner(self.model, probe, image, corners)
        if name == SLICES:
            curvature = self._transmitted * (self.coverage + DAMPING * usual(self.coverage))
            return SlicesPreconditioner(self.params[SLICES], curvature)
        if name in BEAM:
            scale = (self._beam_curvature(name) + self._beam_weight(name) + 1e-9) ** -0.5
            scale = scale * (self.frames.used_by_frame > 0)[:, None]
            return DiagonalPreconditioner(self.model.blocks[name], self.params[name], scale)
        if name != "positions":
            return super().preconditioner(name, free)
        curvature = position_curvatures(image, probe, corners)
        curvature += 0.1 * curvature.mean() + self._position_weight + 1e-9
        # A stage knows its scale better than the data do, unless it is plainly wrong.
        may_scale = "scale" in free and not self.is_as_stated
        gauge = _unsheared(self.positions, "rotation" in free, may_scale)
        gauge = without_mean if AFFINE in free else gauge
        bounds = corners - SLACK, corners + SLACK
        block = replace(self.model.blocks[name], bounds=bounds, gauge=gauge)
        return DiagonalPreconditioner(block, self.positions, curvature**-0.5)

    @property
    def _position_weight(self) -> float:
        """For errors that are independent, and as large as the corrections so far."""
        variance = np.var(self.positions - self.expected, axis=0).mean()
        doubt = variance + LEAST_DOUBT**2 if variance > 1e-9 else FIRST_DOUBT**2
        return float((self.params["misfit"] / 2) ** 2 / doubt)

    def _beam_curvature(self, name: str) -> np.ndarray:
        """Of each frame. It is measured on a few, and follows the light."""
        used = np.flatnonzero(self.frames.used_by_frame)
        part = self.part(used[:: -(-len(used) // PROBED_FRAMES)])
        curvature = np.mean(probed_scales(part.engine, part.params, name) ** -2)
        return curvature * (self.frames.levels / part.frames.levels.mean()).clip(0.1)[:, None]

    def _beam_weight(self, name: str) -> float:
        """For changes that are independent, and as large as those found so far."""
        first, variance = FIRST_BEAM_DOUBT * self.model.blocks[name].step, np.var(self.params[name])
        doubt = variance + (0.03 * first) ** 2 if variance else first**2
        return float((self.params["misfit"] / 2) ** 2 / doubt)

    def prior(self, name: str) -> Prior | None:
        loss, is_far = float(self.params["misfit"] / 2) ** 2 * self.frames.used_count, self.is_far
        if name in BEAM:
            return priors.gaussian(0.0, self._beam_weight(name))
        if name == "positions":  # where the specimen is blank, they stay where the stage says
            near = priors.gaussian(self.expected, self._position_weight)
            return priors.with_scale(near, self.given, self.scale_tolerance, loss)
        if name == "probe" and is_far:
            return priors.support(self.probe, loss)
        return priors.stray_light(loss) if name == BACKGROUND and not is_far else None

    @property
    def scale_tolerance(self) -> float:
        return priors.FAR_SCALE if self.is_far else priors.NEAR_SCALE

    def scale_factor(self, scale: float) -> float:
        """The scale's prior, as a factor on a loss."""
        return 1 + float(priors.excess(np.log(scale), self.scale_tolerance)) ** 2

    def may_fit(self, name: str) -> bool:
        return name == SLICES or super().may_fit("beam" if name in BEAM else name)

    # From one run to the next

    def unframed(self, image: np.ndarray) -> np.ndarray:
        """Corrected positions move the image's edges by a few pixels."""
        spare = np.subtract(image.shape, shape := self.image_shape)
        is_near = np.abs(spare).max() <= 2 * SLACK
        return reframed(image, spare // 2, shape) if is_near else super().unframed(image)

    def fitted_values(self, signal: np.ndarray) -> Params:
        others = {name: self.params[name] for name in ("corners", "shifts_probe", "misfit")}
        others |= {SPACING: self.params[SPACING]} if self.depth.thickness else {}
        return (
            super().fitted_values(signal)
            | others
            | {"shape": np.array(self.image_shape), "given": self.given}
        )

    def adopt(self, fitted: Mapping[str, np.ndarray]) -> Self:
        params = super().adopt(fitted).params
        params = params | {"probe": params["probe"].astype(self.model.complex_type)}
        if "shape" in fitted:
            params[IMAGE] = self._clear(tuple(fitted["shape"].tolist()))
        if SLICES in fitted:
            params[SLICES] = params[SLICES].astype(self.model.complex_type)
        return self.replaced(params=params, has_probe=self.has_probe or "probe" in fitted)

    def reuse(self, fitted: Mapping[str, np.ndarray]) -> Self:
        """The probe, the background, and how the scan lies to the detector."""
        if "probe" not in fitted or "given" not in fitted:
            raise InputError("holds no fitted probe")
        if (found := fitted["probe"].shape[1:]) != (shape := self.model.window_shape):
            raise InputError(f"its probe has the shape {found}, but here it is {shape}")
        other = self.adopt(
            {name: fitted[name] for name in ("probe", BACKGROUND, OFFSET) if name in fitted}
        )
        if "positions" in fitted:
            other = other.placed(
                geometry_between(fitted["given"], fitted["positions"]).applied(self.given)
            )
        return other.with_probe(other.probe)

    def follow(self, last: WarmStart) -> Self:
        """On the same path, a stage's errors tend to repeat. On another they are found anew."""
        other, fitted = self, {**last.fitted, "misfit": np.array(2 * last.amplitude_residual)}
        if not np.array_equal(fitted["given"], self.given):
            other = self.reuse(fitted).with_depth(Depth.of(fitted))
            names = fitted.keys() & {"probe", "positions", GAINS}
            fitted = {name: fitted[name] for name in fitted.keys() & {"misfit", BACKGROUND, OFFSET}}
            fitted |= {name: other.params[name] for name in names}
        return super(ScanProblem, other).follow(last._replace(fitted=fitted))

    def of_result(self, image: np.ndarray, fitted: Mapping[str, np.ndarray]) -> Self:
        other = self.adopt(fitted)
        return other.with_image((image / other.tensor_scale**0.5).astype(self.model.complex_type))

    def part(self, which: np.ndarray, moved: Params | None = None) -> Self:
        """Some frames as a problem of their own, with the part of the image that they see."""
        p = {name: self.params[name][which] for name in ("positions", "corners", GAINS, *BEAM)} | (
            moved or {}
        )
        shape = np.ptp(p["corners"], axis=0).astype(int) + self.model.window_shape + 4 * SLACK
        origin, size = p["corners"].min(axis=0) - 2 * SLACK, tuple(shape.tolist())
        p |= {"positions": p["positions"] - origin, "corners": p["corners"] - origin}
        p |= from_slices(self.params, reframed(self.slices, origin, size))
        p = {name: each for name, each in self.params.items() if name not in CORRECTIONS} | p
        engine = scan_engine(
            self.model.on(self.model.blocks["probe"].start, p["positions"], size), self.threads
        )
        engine = engine.derive(self.frames.subset(which))
        return self.replaced(_engine=engine, params=p, given=self.given[which] - origin)

    def middle(self, pixels: int) -> Self:
        """The frames round the scan's middle that have about so many."""
        distances = np.abs(self.positions - np.median(self.positions, axis=0)).max(axis=1)
        count = max(pixels // self.frames.layout.frame_size, 64)
        return self.part(np.sort(np.argsort(distances)[:count]))

    def with_first_gains(self) -> Params | None:
        """Each frame's light, if it differs between neighbours as much as over the scan. What the
        specimen absorbs changes smoothly, as the windows overlap."""
        is_used = self.frames.levels > 0
        logs, places = np.log(self.frames.levels[is_used]), self.positions[is_used]
        steps = logs - logs[KDTree(places).query(places, [min(2, len(logs))])[1][:, 0]]
        if self.has_start or np.var(steps) / 2 < max(0.5 * np.var(logs), FLICKER**2):
            return None
        gains = np.where(is_used, self.frames.levels, 1).clip(
            *self.model.blocks[GAINS].bounds or ()
        )
        return self.params | {GAINS: gains}

    def dark_frames(self) -> np.ndarray:
        return np.arange(self.frames.count * self.is_far)

    def excerpt(self) -> Self:
        return self.middle(EXCERPT) if self.frames.has_counts else self

    def parts(self) -> Iterator[tuple[np.ndarray, Self]]:
        numbers, most = (
            np.arange(self.frames.count),
            max(EXCERPT // self.frames.layout.frame_size, 1),
        )
        if len(numbers) <= most and not self.frames.has_counts:
            yield numbers, self
            return
        for which in np.array_split(numbers, -(-len(numbers) // most)):
            yield which, self.part(which)

    # For the result and the verdict

    def _defocus(self) -> dict[str, float]:
        return summary.defocus(self.probe, self.defocus_unit) if self.is_far else {}

    def calibration(self, fitted: Sequence[str]) -> dict[str, Any]:
        found = summary.calibration(self.params, self.given, fitted)
        found |= {BACKGROUND: level} if (level := self.background_level) else {}
        found |= summary.slicing(self.depth, self.defocus_unit)
        return found | (self._defocus() if "probe" in fitted else {})

    def findings(self) -> list[Finding]:
        found = summary.remarks(self.geometry, self.stated, self.scale_tolerance)
        found += self._twin_findings()
        if self.depth.slices == 1:
            found += summary.too_thick(float(self.params.get(SLICES_GAIN, 0)), self.thickness)
        if not self.is_far:
            found += summary.much_background(float(self.params[BACKGROUND].mean()))
        return found + summary.lacking_overlap(self.params, self.keeps_guess)

    def _twin_findings(self) -> list[Finding]:
        is_open = self.is_far and not self.has_guess and self.depth.slices == 1
        return [summary.open_twin(self._defocus())] if is_open else []

    def results(self, signal: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        unit = (self.data_scale / self.tensor_scale) ** 0.5 * self._probe_unit
        arrays = {"probe": probes.orthogonal(self.probe) * unit, "lit": self.lit}
        if is_thick(self.params):
            arrays[SLICES] = summary.evened(slices_of(self.params | {IMAGE: signal}), self.lit)
        return arrays | {"positions": self.positions, "position_corrections": self.corrections}, {}
