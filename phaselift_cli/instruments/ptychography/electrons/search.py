"""The coarse search of a scan with electrons. Their probe is the aperture at some defocus, so short
reconstructions of the subscan need only tell the geometry, that defocus and the thickness."""

from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from phaselift_cli.instruments.ptychography.coarse_search import (
    SAME,
    SHORT_TRIAL,
    STATED,
    TRIAL,
    CoarseSearch,
    Subscan,
    Trial,
    parabola,
)
from phaselift_cli.instruments.ptychography.depth import MOST_SLICES, Depth
from phaselift_cli.instruments.ptychography.electrons import twin
from phaselift_cli.instruments.ptychography.electrons.deflection import without_curl
from phaselift_cli.instruments.ptychography.electrons.problem import ElectronScan
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.problem import slices_bytes

DEFLECTED = 2**22  # pixels of the frames whose centres of mass are taken
THICKER, THICKER_GAIN = 1.7, 0.04  # from one thickness to the next, and what that must gain
UNDERSTATED = 1.3  # times a stated thickness, which is tried too
SPARE = 1.2  # empty slices do no harm, and short trials favour a thin specimen
ALIKE, UNLIKE = 1.05, 1.3  # ratios of the losses of twins
ROTATION_STEPS, WIDER = (0.05, 0.02), 256  # in radians; and the frames for the second
SQUARE = 0.005  # a scan that is so near to the detector's axes is taken to follow them
MOST_MOVES = 4


class Guess(NamedTuple):
    geometry: Geometry
    focus: float  # the defocus in the middle of the specimen
    depth: Depth

    @property
    def twin(self) -> "Guess":
        return Guess(self.geometry.times(-1), -self.focus, self.depth)


class ElectronSearch(CoarseSearch):
    def __init__(self, scan: ElectronScan, slices: int | str) -> None:
        super().__init__(scan)
        self._scan, self._slices, self._tried = scan, slices, dict[Guess, Trial]()
        self._frequency = scan.column.disc.radius / len(self._mean)  # of the aperture's rim
        self._depth_of_focus = self._frequency**-2
        self._is_twin_open, stated = self.turns, scan.column.defocus
        self._stated = stated and stated / scan.defocus_unit + scan.depth.thickness / 2

    def start(self, guess: np.ndarray | None, is_doubted: bool) -> Trial:
        if self._scan.has_own_probe or not is_doubted:
            return super().start(guess, is_doubted)
        foci = self._foci()
        thin = [
            self._best([Guess(g, focus, Depth()) for focus in foci]) for g in self._geometries()
        ]
        best = min(thin, key=lambda each: self._tried[each].fitted_loss)
        best = self._focused(best._replace(depth=self._scan.depth))
        if self._scan.thickness is None and self._slices != 1:
            best = self._thickened(best)
        elif best.depth.slices > 1:
            best = self._if_understated(best)
        best = self._with_bright_atoms(best)
        if self.turns:
            best = self._rotated(best, self.subscan, ROTATION_STEPS[0])
            best = self._rotated(best, Subscan(self._scan, WIDER), ROTATION_STEPS[1])
        found = self.subscan.run(self._trial(best), SHORT_TRIAL, False)
        return self.subscan.run(found, TRIAL, self.moves_probe)

    def _geometries(self) -> list[Geometry]:
        found = [STATED]
        if self.turns:
            part = self._scan.middle(DEFLECTED)
            for each in filter(
                None, (without_curl(part.frames.read()[0], part.positions), self._shown)
            ):
                if not any(each.facing(other).is_near(other, SAME) for other in found):
                    found.append(each.facing(STATED))
        return found

    def _foci(self) -> list[float]:
        """As far as the probe stays in its window, with what the Ronchigram and the user say."""
        widest = len(self._mean) / 2 / self._frequency
        steps = (self._depth_of_focus * max(n, 1.45**n) for n in count(1))
        sizes = [*takewhile(lambda each: each < widest, steps), self._depth_of_focus / 2]
        sizes += [len(self._mean) / self._motion.scale] if self._motion else []
        sizes += [self._stated] if self._stated else []
        return [0.0, *(sign * size for size in sizes for sign in (1, -1))]

    def _trial(self, guess: Guess) -> Trial:
        probe = self._scan.column.probe(self._scan.lag, guess.focus - guess.depth.thickness / 2)
        return Trial(guess.geometry, probe, depth=guess.depth)

    def _best(self, guesses: list[Guess]) -> Guess:
        new = [each for each in guesses if each not in self._tried]
        ends = self.subscan.run_all([*map(self._trial, new)], SHORT_TRIAL, False)
        self._tried |= zip(new, ends, strict=True)
        return min(guesses, key=self._loss)

    def _loss(self, guess: Guess) -> float:
        return self._tried[guess].loss

    def _refocused(self, guess: Guess) -> Guess:
        step, at = max(self._depth_of_focus / 3, guess.depth.thickness / 6), 0
        for _ in range(MOST_MOVES):
            near = {guess._replace(focus=guess.focus + n * step): n for n in (at, at - 1, at + 1)}
            if near[best := self._best([*near])] == at:
                break
            at = near[best]
        return best

    def _focused(self, guess: Guess) -> Guess:
        """Only slices fit one of the twins better. Once they plainly do, the other is dropped."""
        if guess.depth.slices == 1 or not self._is_twin_open:
            return self._refocused(guess)
        best, other = sorted(map(self._refocused, (guess, guess.twin)), key=self._loss)
        self._is_twin_open = self._loss(other) < UNLIKE * self._loss(best)
        return best

    def _thickened(self, best: Guess) -> Guess:
        thickest, last = self._scan.thickest_slice, best
        thickness = 2 * thickest
        image = self._scan.image
        room = self._scan.choices.spare_bytes / slices_bytes(image.size, image.real.itemsize)
        while thickness < min(THICKER * MOST_SLICES, (room - 1) / SPARE) * thickest:
            other = self._focused(last._replace(depth=Depth.parted(thickness, thickest)))
            if not self._loss(other) < self._loss(last):
                break
            best = other if self._loss(other) < (1 - THICKER_GAIN) * self._loss(best) else best
            last, thickness = other, THICKER * thickness
        thickness = SPARE * best.depth.thickness
        if self._slices != "auto":
            thickness = thickness or 2 * thickest
        return self._best([best._replace(depth=Depth.parted(thickness, thickest, self._slices))])

    def _if_understated(self, best: Guess) -> Guess:
        """Too little thickness does far more harm than too much, and few are known to a fifth."""
        scan = self._scan
        depth = Depth.parted(UNDERSTATED * best.depth.thickness, scan.thickest_slice, self._slices)
        more = slices_bytes(scan.image.size, scan.image.real.itemsize) * (
            depth.slices - best.depth.slices
        )
        if more > scan.choices.spare_bytes:
            return best
        other = self._refocused(best._replace(depth=depth))
        return min(best, other, key=self._loss)

    def _rotated(self, guess: Guess, subscan: Subscan, step: float) -> Guess:
        """A descent hardly turns a scan, so a parabola decides. The trials have the same unknowns,
        and so all their pixels may judge them."""
        turned = [guess.geometry.times(np.exp(1j * step * n)) for n in (-1, 0, 1)]
        trials = [self._trial(guess._replace(geometry=each)) for each in turned]
        losses = (each.fitted_loss for each in subscan.run_all(trials, SHORT_TRIAL, False))
        found = guess.geometry.times(np.exp(1j * step * np.nan_to_num(parabola(*losses)[0])))
        square = Geometry(1j ** round(found.rotation / 90), found.mirrored)
        return guess._replace(geometry=square if found.is_near(square, SQUARE) else found)

    def _with_bright_atoms(self, guess: Guess) -> Guess:
        """Of twins that fit alike. Without atoms, the stated defocus decides."""
        found = self._tried[guess]
        if not self.turns or found.slices is None:
            return guess
        skewness = twin.skewness(found.slices, self.subscan.lit(found))
        is_wrong = (
            skewness < 0 if abs(skewness) > twin.PLAIN else guess.focus * (self._stated or 0) < 0
        )
        if is_wrong and self._loss(other := self._best([guess.twin])) < ALIKE * found.loss:
            return other
        return other if is_wrong and guess.depth.slices == 1 else guess
