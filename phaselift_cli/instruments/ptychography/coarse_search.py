"""Finds where a scan's descent can start: a probe, and how the scan lies to the detector.

Ronchigram shifts suggest a geometry, and trial reconstructions of a subscan decide.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product, starmap
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import squared_modulus
from phaselift_cli.core.threads import shared_out
from phaselift_cli.engines.frames import Frames
from phaselift_cli.engines.native_scan import scan_engine
from phaselift_cli.engines.scan import Rates, ScanEngine
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.depth import Depth
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed
from phaselift_cli.instruments.ptychography.preconditioners import position_curvatures
from phaselift_cli.instruments.ptychography.probes import scaled_to
from phaselift_cli.instruments.ptychography.problem import LIT, ScanProblem
from phaselift_cli.instruments.ptychography.ronchigram import ronchigram_shift
from phaselift_cli.models.base import IMAGE, Params, without_mean
from phaselift_cli.models.beam import TILTS
from phaselift_cli.models.coverage import brightness, overlaid, usual
from phaselift_cli.models.detector import GAINS
from phaselift_cli.models.scan import placed, without_trend
from phaselift_cli.models.slices import from_slices, slices_of
from phaselift_cli.solvers.polish.rpie import stepped_gains

FRAMES = 64
BATCH, LAST_RATE = 2, 0.3
POSITIONS_EVERY = 4  # epochs
STATED = Geometry()
SHORT_TRIAL, TRIAL = 8, 16  # epochs
MOST_TRIALS = 10
CLEARLY = 0.95  # the factor by which another geometry's loss must beat that of the stated one
OVERRULES = 0.8  # and by which another probe's must beat that of the user's guess
GEOMETRY_STEPS = (0.08, 0.05, 0.03)  # of rotation and scale, as shares
SCALE_GAIN = 0.06  # of the loss, to leave the stated scale
SAME = 0.06  # geometries that are this near differ by what a refinement can find


class Trial(NamedTuple):
    geometry: Geometry
    probe: np.ndarray
    slices: np.ndarray | None = None
    loss: float = np.inf  # of the held-out pixels, with the scale's prior
    offsets: np.ndarray | float = 0.0  # of the positions, from where the geometry puts them
    gains: np.ndarray | None = None
    tilts: np.ndarray | float = 0.0
    depth: Depth | None = None  # if it is not the scan's
    fitted_loss: float = np.inf

    def times(self, factor: complex) -> "Trial":
        """In another geometry, from a clear specimen."""
        return self._replace(geometry=self.geometry.times(factor), slices=None)


def _neighbours(positions: np.ndarray, middle: np.ndarray, reach: float, count: int) -> np.ndarray:
    """A dense scan is thinned out, so that the subscan is still wider than the probe."""
    distances = np.linalg.norm(positions - middle, axis=1)
    near = np.argsort(distances, kind="stable")[: max(count, np.sum(distances <= reach))]
    return np.sort(np.random.default_rng(0).permutation(near)[:count])


def _variety(frames: Frames, which: np.ndarray) -> float:
    return float(np.sqrt(np.maximum(frames.read(which[::4])[0], 0)).var(axis=0).sum())


def _stepped_positions(engine: ScanEngine, p: Params, gradient: np.ndarray) -> Params:
    """Newton's step, but for a linear map, which is the geometry's."""
    curvature = position_curvatures(p[IMAGE], p["probe"], p["corners"])
    move = np.clip(-1.5 * gradient / (curvature + 0.3 * curvature.mean() + 1e-9), -1, 1)
    moved = p["positions"] + without_trend(p["positions"])(np.nan_to_num(move))
    return placed(moved, p[IMAGE].shape, engine.model.window_shape)


def _stepped_tilts(mean_frame: np.ndarray, p: Params, gradient: np.ndarray) -> Params:
    """Newton's step. A tilt moves a far-field frame, and so shows by that frame's edges."""
    amplitudes = np.sqrt(mean_frame)
    curvature = np.mean([np.sum((amplitudes - np.roll(amplitudes, 1, n)) ** 2) for n in (0, 1)])
    move = np.nan_to_num(-gradient / (curvature * p[GAINS][:, None])).clip(-0.3, 0.3)
    return {TILTS: without_mean(p[TILTS] + move)}


class Subscan:
    """A few neighbouring frames, on which a reconstruction takes a moment. They lie in the scan's
    middle, unless the specimen has far more detail elsewhere."""

    def __init__(self, scan: ScanProblem, count: int = FRAMES) -> None:
        self._scan, reach, is_used = (
            scan,
            min(scan.model.window_shape) / 3,
            scan.frames.used_by_frame > 0,
        )
        positions, numbers = scan.positions[is_used], np.flatnonzero(is_used)
        low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
        places = [(row, column) for row in (low[0], high[0]) for column in (low[1], high[1])]
        choices = [
            numbers[_neighbours(positions, np.array(at), reach, count)] for at in (middle, *places)
        ]
        varieties = [_variety(scan.frames, each) for each in choices]
        chosen = choices[np.argmax([1.5 * varieties[0], *varieties[1:]])]
        self.positions, self._gains = scan.positions[chosen], scan.params[GAINS][chosen]
        self._support = (1 - probes.outside(scan.model.window_shape) / 2).astype(
            scan.model.real_type
        )
        self._free = [*filter(scan.may_fit, ["positions", *[TILTS] * scan.is_far])]
        self._frames = scan.frames.subset(chosen).holding_out(scan.choices.seed)

    def frames(self) -> np.ndarray:
        """Pixels that are not used show the mean frame."""
        data, roles = self._frames.read()
        data = data / self._gains[:, None, None]
        return np.where(roles, np.maximum(data, 0), self._scan.mean_frame).astype("f")

    def run(self, trial: Trial, epochs: int, moves_probe: bool, is_alone: bool = True) -> Trial:
        """Epochs of rPIE, from the trial's image or from a clear specimen. Gains, positions and
        tilts move too, or a false scale or defocus would make up for their errors."""
        scan, probe, depth = self._scan, trial.probe, trial.depth or self._scan.depth
        stated, shape = framed(trial.geometry.applied(self.positions), scan.model.window_shape)
        if trial.slices is None:
            probe = scaled_to(probe, scan.mean_frame)
        model = scan.model.on(probe.astype(scan.model.complex_type), stated, shape)
        threads = min(scan.threads, BATCH) if is_alone else 1
        engine, rng = scan_engine(model, threads).derive(self._frames), np.random.default_rng(0)
        p = model.start | placed(stated + trial.offsets, shape, model.window_shape)
        p |= depth.around(np.ones(shape, scan.model.complex_type))
        p |= {} if trial.slices is None else from_slices(p, trial.slices)
        p |= {GAINS: self._gains if trial.gains is None else trial.gains}
        p |= {TILTS: p[TILTS] + trial.tilts}
        for left in range(epochs)[::-1]:
            rate = min(1, LAST_RATE * 1.35**left)
            rates = Rates(BATCH, rate, (0.8 if depth.slices == 1 else 0.3) * rate * moves_probe)
            p, met = engine.epoch(p, rng.permutation(len(stated)), rates)
            if not np.isfinite(met.loss):
                return trial._replace(loss=np.inf)
            if moves_probe and scan.is_far and left % POSITIONS_EVERY == 3:
                p |= {"probe": p["probe"] * self._support}
            if scan.may_fit(GAINS):
                p |= {GAINS: stepped_gains(engine, p, met)}
            if self._free and left % POSITIONS_EVERY == 2:
                found = engine.evaluate(p, free=self._free).gradients
                p |= (
                    _stepped_positions(engine, p, found["positions"])
                    if "positions" in found
                    else {}
                )
                p |= _stepped_tilts(scan.mean_frame, p, found[TILTS]) if TILTS in found else {}
        loss = met.held_out_loss * scan.scale_factor(scan.geometry.scale * trial.geometry.scale)
        ends = p["probe"], slices_of(p), loss, p["positions"] - stated, p[GAINS], p[TILTS]
        return Trial(trial.geometry, *ends, trial.depth, met.loss)

    def lit(self, trial: Trial) -> np.ndarray:
        """Of its slices."""
        corners, shape = framed(trial.geometry.applied(self.positions), trial.probe.shape[1:])
        coverage = overlaid(brightness(trial.probe), corners, shape)
        return coverage > LIT * usual(coverage)

    def run_all(self, trials: Sequence[Trial], epochs: int, moves_probe: bool) -> list[Trial]:
        run = partial(self.run, epochs=epochs, moves_probe=moves_probe)
        threads = self._scan.threads
        abreast = len(trials) - (len(trials) % threads == 1)  # one that is left over gets all cores
        done = shared_out(partial(run, is_alone=False), trials[:abreast], threads)
        return [*done, *map(run, trials[abreast:])]


def parabola(less: float, here: float, more: float) -> tuple[float, float]:
    """From losses a step apart: the steps to its minimum, at most two, and what is gained there."""
    derivative, bend = (more - less) / 2, more + less - 2 * here
    length = -derivative / max(bend, abs(derivative) / 2, 1e-30)
    return length, -length * derivative / 2


def _with_light(scan: ScanProblem, found: Trial) -> Params:
    """In the trial's geometry, with its probe, and with as much light as the data."""
    if found.geometry != STATED:
        scan = scan.placed(found.geometry.applied(scan.positions))
    scan = scan.with_depth(found.depth or scan.depth)
    if scan.may_fit("probe"):
        scan = scan.with_probe(found.probe)
    light = np.sum(scan.coverage * squared_modulus(scan.image), dtype=np.float64)
    return scan.params | {IMAGE: scan.image * float(scan.total_light / light) ** 0.5}


def searched(scan: ScanProblem, search: Callable[[Any], "CoarseSearch"]) -> Params:
    found, modes = Trial(STATED, scan.probe), scan.choices.modes
    may_move = scan.may_fit("rotation") or scan.may_fit("scale")
    is_doubted = scan.keeps_guess and scan.may_fit("probe")
    if not scan.has_probe or ((may_move or is_doubted) and not scan.has_start):
        found = search(scan).start(scan.probe if scan.has_probe else None, is_doubted)
    count = len(found.probe) if modes == "auto" else modes
    probe = probes.with_modes(found.probe, count)
    if scan.has_start and scan.has_probe:  # its light is right already
        return scan.params | {"probe": probe}
    return _with_light(scan, found._replace(probe=probe))


class CoarseSearch:
    def __init__(self, scan: ScanProblem) -> None:
        self.subscan = Subscan(scan)
        self._mean, self._transfer = scan.mean_frame, scan.model.transfer
        # A scan that turns may be mirrored too.
        self.moves_probe, self.turns, self.scales = map(
            scan.may_fit, ("probe", "rotation", "scale")
        )

    def start(self, guess: np.ndarray | None, is_doubted: bool) -> Trial:
        """A guess that `is_doubted` gives way to an automatic start that fits far better."""
        geometries, guesses = self._candidates(guess)
        best = self._best_of([*starmap(Trial, product(geometries, guesses))])
        if is_doubted:
            geometries, own = self._candidates(None)
            other = self._best_of([*starmap(Trial, product(geometries, own))])
            if other.loss < OVERRULES * best.loss:
                best, guess, guesses = other, None, own
        is_confirmed = best.geometry == STATED and self._shown and STATED.is_near(self._shown, SAME)
        if self.turns and not is_confirmed and (turned := self._turned(best, guess)):
            other = self._best_of([Trial(turned, probe) for probe in guesses])
            best = min(best, other, key=self._merit)
        best = self._settled(best)
        for step in GEOMETRY_STEPS:
            if (moved := self._refined(best, step)) is None:
                break
            best = min(best, self._settled(moved), key=lambda trial: trial.loss)
        return best

    @cached_property
    def _motion(self) -> Geometry | None:
        frames, is_far = self.subscan.frames(), self._transfer is None
        return ronchigram_shift(
            scipy.fft.fftshift(frames, (1, 2)) if is_far else frames, self.subscan.positions
        )

    @cached_property
    def _shown(self) -> Geometry | None:
        """What the Ronchigram shows. In the far field, it leaves the scale and a half turn open."""
        if (motion := self._motion) is None or not self.turns:
            return None
        if self._transfer is None:
            return motion.times(1 / motion.scale).facing(STATED)
        is_likely = self.scales and 0.5 < motion.scale < 2
        return motion.times(-1 if is_likely else -1 / motion.scale)

    def _candidates(self, guess: np.ndarray | None) -> tuple[list[Geometry], list[np.ndarray]]:
        mean, transfer = self._mean, self._transfer
        geometries = [STATED]
        if self._shown is not None and not self._shown.is_near(STATED, SAME):
            geometries.append(self._shown)
        if guess is not None:
            guesses = [guess]
            if self.turns and transfer is None:  # a probe tells a half turn
                geometries += [each.times(-1) for each in geometries]
        elif transfer is not None:
            guesses = [probes.near_guess(mean, transfer)]
        else:
            guesses = probes.far_guesses(mean)
            if self._motion is not None:
                turn = self._motion.factor / (self._shown or STATED).factor
                defocus = -np.sign(turn.real) * len(mean) / abs(turn)
                guesses.append(probes.centred(probes.defocused(mean, defocus)))
        return geometries, [self._doubled(each) for each in guesses]

    def _doubled(self, probe: np.ndarray) -> np.ndarray:
        """A second mode takes up what is wrong at first, and so frees the first from many a
        local minimum."""
        return probes.with_modes(probe, max(2, len(probe))) if self.moves_probe else probe

    def _merit(self, trial: Trial) -> float:
        return trial.loss * (CLEARLY if trial.geometry == STATED else 1)

    def _best_of(self, trials: Sequence[Trial]) -> Trial:
        trials = sorted(
            self.subscan.run_all(trials, SHORT_TRIAL, self.moves_probe), key=self._merit
        )
        stated = [each for each in trials[2:] if each.geometry == STATED]
        finalists = self.subscan.run_all(
            [*trials[:2], *(stated or trials[2:])[:1]], TRIAL, self.moves_probe
        )
        return min(finalists, key=self._merit)

    def _turned(self, best: Trial, guess: np.ndarray | None) -> Geometry | None:
        """Tries the geometries all round, with a probe that has learnt none of them."""
        is_symmetric = guess is None and self._transfer is None
        probe = self._candidates(guess)[1][probes.PINHOLE if is_symmetric else 0]
        angles = range(-60, 91, 30) if is_symmetric else range(-135, 181, 45)
        geometries = [
            Geometry.of(angle, 1, mirrored) for mirrored in (False, True) for angle in angles
        ]
        others = [each for each in geometries if not each.is_near(best.geometry, 0.2)]
        trials = [Trial(each, probe) for each in (best.geometry, *others)]
        here, *elsewhere = self.subscan.run_all(trials, SHORT_TRIAL, self.moves_probe)
        finalists = [here, *sorted(elsewhere, key=lambda trial: trial.loss)[:3]]
        here, *elsewhere = self.subscan.run_all(finalists, TRIAL, self.moves_probe)
        other = min(elsewhere, key=lambda trial: trial.loss)
        return other.geometry if self._merit(other) < self._merit(here) else None

    def _settled(self, trial: Trial) -> Trial:
        for _ in range(MOST_TRIALS if self.moves_probe else 0):
            earlier, trial = trial, self.subscan.run(trial, TRIAL, self.moves_probe)
            if trial.loss > 0.97 * earlier.loss:
                break
        if self.moves_probe and self._transfer is None:
            return trial._replace(probe=probes.centred(trial.probe))
        return trial

    def _refined(self, trial: Trial, step: float) -> Trial | None:
        """A descent hardly turns or scales a scan, as the image would have to move along. So
        each is tried from a clear specimen, a step to either side, and a parabola decides."""
        axes = [axis for axis, is_free in ((1j, self.turns), (1, self.scales)) if is_free]
        if not axes:
            return None
        needed = CLEARLY if trial.geometry == STATED else 1
        changes = [0, *(sign * step * axis for axis in axes for sign in (-1, 1))]
        trials = [trial.times(np.exp(each)) for each in changes]
        here, *aside = self.subscan.run_all(trials, TRIAL, self.moves_probe)
        change, expected = 0j, here.loss
        for axis, less, more in zip(axes, aside[::2], aside[1::2], strict=True):
            length, gain = parabola(less.loss, here.loss, more.loss)
            is_stated_scale = axis == 1 and abs(trial.geometry.scale - 1) < 1e-9
            if is_stated_scale and gain < SCALE_GAIN * here.loss:
                continue
            change, expected = change + length * step * axis, expected - gain
        if not expected < min(needed, 0.995) * here.loss:
            return None
        moved = self.subscan.run(trial.times(np.exp(change)), TRIAL, self.moves_probe)
        return moved if moved.loss < needed * here.loss else None
