"""Finds where a scan's descent can start: a probe, and how the scan lies to the detector.

The shadows suggest a geometry, and short reconstructions of a patch decide.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.patch import Patch, Trial
from phaselift_cli.instruments.ptychography.shadows import shadow_motion
from phaselift_cli.optics.scan import ScanOptics

STATED = Geometry()
GLANCE, LOOK = 8, 16  # epochs
MOST_LOOKS = 10
CLEARLY = 0.95  # the factor by which another geometry's loss must beat that of the stated one
SCALE_GAIN = 0.015  # of the loss, to leave the stated scale
STAGE_TOLERANCE = 0.01  # of rotation and scale
SAME = 0.06  # geometries that are this near differ by what a refinement can find


def parabola(less: float, here: float, more: float) -> tuple[float, float]:
    """From losses a step apart: the steps to its minimum, at most two, and what is gained there."""
    slope, bend = (more - less) / 2, more + less - 2 * here
    length = -slope / max(bend, abs(slope) / 2, 1e-30)
    return length, -length * slope / 2


@dataclass(frozen=True, eq=False)
class Survey:
    optics: ScanOptics
    patch: Patch
    moves_probe: bool
    turns: bool  # the scan may be turned and mirrored
    stretches: bool

    def start(self, guess: np.ndarray | None) -> Trial:
        geometries, guesses = self._candidates(guess)
        best = self._best_of([Trial(each, probe) for each in geometries for probe in guesses])
        is_confirmed = best.geometry == STATED and self._shown and STATED.is_near(self._shown, SAME)
        if self.turns and not is_confirmed and (turned := self._turned(best, guess)):
            other = self._best_of([Trial(turned, probe) for probe in guesses])
            best = min(best, other, key=self._merit)
        return self.aligned(self._settled(best), (0.08, 0.05, 0.03), CLEARLY)

    def aligned(self, trial: Trial, steps: Sequence[float], needed: float) -> Trial:
        """With a better rotation and scale. To leave the stated ones, the loss must fall by the
        factor `needed`."""
        for step in steps:
            moved = self._refined(trial, step, needed if trial.geometry == STATED else 1)
            if moved is None:
                break
            trial = self._settled(moved)
        return trial

    def returned(self, trial: Trial, so_far: Geometry) -> Trial:
        """At the stated scale again, unless that fits clearly worse. The patch has `so_far` in its
        positions. While those were rough, a shrunken scan fitted better for its smaller errors."""
        whole = so_far.times(trial.geometry.factor)
        if not self.stretches or abs(whole.scale - 1) < STAGE_TOLERANCE:
            return trial
        is_upright = self.turns and whole.times(1 / whole.scale).is_near(STATED, SAME / 2)
        back = trial.geometry.times(1 / (whole.factor if is_upright else whole.scale))
        trials = [Trial(each, trial.probe) for each in (trial.geometry, back)]
        for _ in range(2):
            trials = self.patch.run_all(trials, LOOK, self.moves_probe)
        here, there = trials
        return trial if here.loss < (1 - SCALE_GAIN) * there.loss else self._settled(there)

    @cached_property
    def _motion(self) -> Geometry | None:
        frames, is_far = self.patch.frames(), self.optics.scan.transfer is None
        return shadow_motion(
            scipy.fft.fftshift(frames, (1, 2)) if is_far else frames, self.patch.positions
        )

    @cached_property
    def _shown(self) -> Geometry | None:
        """What the shadows show. In the far field, they leave the scale and a half turn open."""
        if (motion := self._motion) is None or not self.turns:
            return None
        if self.optics.scan.transfer is None:
            return motion.times(1 / motion.scale).facing(STATED)
        is_likely = self.stretches and 0.5 < motion.scale < 2
        return motion.times(-1 if is_likely else -1 / motion.scale)

    def _candidates(self, guess: np.ndarray | None) -> tuple[list[Geometry], list[np.ndarray]]:
        mean, transfer = self.optics.mean_frame, self.optics.scan.transfer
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
                spread = -np.sign(turn.real) * len(mean) / abs(turn)
                guesses.append(probes.centred(probes.defocused(mean, spread)))
        return geometries, [self._doubled(each) for each in guesses]

    def _doubled(self, probe: np.ndarray) -> np.ndarray:
        """A second mode takes up what is wrong at first, and so frees the first from many a
        local minimum."""
        return probes.with_modes(probe, max(2, len(probe))) if self.moves_probe else probe

    def _merit(self, trial: Trial) -> float:
        return trial.loss * (CLEARLY if trial.geometry == STATED else 1)

    def _best_of(self, trials: Sequence[Trial]) -> Trial:
        trials = sorted(self.patch.run_all(trials, GLANCE, self.moves_probe), key=self._merit)
        stated = [each for each in trials[2:] if each.geometry == STATED]
        finalists = self.patch.run_all(
            [*trials[:2], *(stated or trials[2:])[:1]], LOOK, self.moves_probe
        )
        return min(finalists, key=self._merit)

    def _turned(self, best: Trial, guess: np.ndarray | None) -> Geometry | None:
        """Tries the geometries all round, with a probe that has learnt none of them."""
        is_symmetric = guess is None and self.optics.scan.transfer is None
        probe = self._candidates(guess)[1][probes.PINHOLE if is_symmetric else 0]
        angles = range(-60, 91, 30) if is_symmetric else range(-135, 181, 45)
        geometries = [
            Geometry.of(angle, 1, mirrored) for mirrored in (False, True) for angle in angles
        ]
        others = [each for each in geometries if not each.is_near(best.geometry, 0.2)]
        trials = [Trial(each, probe) for each in (best.geometry, *others)]
        here, *elsewhere = self.patch.run_all(trials, GLANCE, self.moves_probe)
        finalists = [here, *sorted(elsewhere, key=lambda trial: trial.loss)[:3]]
        here, *elsewhere = self.patch.run_all(finalists, LOOK, self.moves_probe)
        other = min(elsewhere, key=lambda trial: trial.loss)
        return other.geometry if self._merit(other) < self._merit(here) else None

    def _settled(self, trial: Trial) -> Trial:
        for _ in range(MOST_LOOKS if self.moves_probe else 0):
            earlier, trial = trial, self.patch.run(trial, LOOK, self.moves_probe)
            if trial.loss > 0.97 * earlier.loss:
                break
        if self.moves_probe and self.optics.scan.transfer is None:
            return trial._replace(probe=probes.centred(trial.probe))
        return trial

    def _refined(self, trial: Trial, step: float, needed: float) -> Trial | None:
        """A descent hardly turns or stretches a scan, as the image would have to move along. So
        each is tried from a clear specimen, a step to either side, and a parabola decides."""
        axes = [axis for axis, is_free in ((1j, self.turns), (1, self.stretches)) if is_free]
        if not axes:
            return None
        changes = [0, *(sign * step * axis for axis in axes for sign in (-1, 1))]
        trials = [Trial(trial.geometry.times(np.exp(each)), trial.probe) for each in changes]
        here, *aside = self.patch.run_all(trials, LOOK, self.moves_probe)
        change, expected = 0j, here.loss
        for axis, less, more in zip(axes, aside[::2], aside[1::2], strict=True):
            length, gain = parabola(less.loss, here.loss, more.loss)
            is_stated_scale = axis == 1 and abs(trial.geometry.scale - 1) < 1e-9
            if is_stated_scale and gain < SCALE_GAIN * here.loss:
                continue
            change, expected = change + length * step * axis, expected - gain
        if not expected < min(needed, 0.995) * here.loss:
            return None
        moved = Trial(trial.geometry.times(np.exp(change)), trial.probe)
        moved = self.patch.run(moved, LOOK, self.moves_probe)
        return moved if moved.loss < needed * here.loss else None
