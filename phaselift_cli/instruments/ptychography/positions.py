"""Position refinement where gradients do not reach: the scan's scale, and outlying frames."""

import numpy as np
import scipy.fft
from scipy.ndimage import affine_transform, distance_transform_edt, gaussian_filter

from phaselift_cli.core.arrays import phasor
from phaselift_cli.engines.scan import Rates
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.coarse_search import parabola
from phaselift_cli.instruments.ptychography.gauge import with_fixed_gauge
from phaselift_cli.instruments.ptychography.geometry import STAGE_TOLERANCE
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import Params
from phaselift_cli.models.coverage import brightness, overlaid, usual
from phaselift_cli.models.detector import Loss, LossKind
from phaselift_cli.models.slices import slices_of
from phaselift_cli.solvers.polish.descent import Descent
from phaselift_cli.solvers.settings import Settings
from phaselift_cli.solvers.steps import Progress, Step

BORDER = 8  # pixels that keep a refocused image's edges apart
# Interpolation costs some of the fit. With this shift, it costs about the same at any scale.
SHIFT = 0.3
SEARCHED = 2**21  # pixels of the frames on which scales are tried
# Faint pixels hold light that the model lacks, and would bend a scan. Here they have little say.
BRIGHT = Loss(LossKind.POISSON, 0.1)
BRIGHTEST = Loss(LossKind.POISSON, 3.0)  # for the scale, which they bias most
SCALE_STEP, LEAST_CHANGE = 0.03, 0.002
LEAST_BEND = 0.01  # of the loss, over those steps
SHORT, LONG = 10, 60  # iterations
AS_GOOD, HOPELESS = 1.01, 2.0  # times the loss
ODD_LOSS, ODD_MOVE = 1.7, 1.3  # times what nine frames in ten stay under
MOST_OUTLYING = 64
REACH, JUMP = 5, 2  # pixels
FAR = 6.0  # usual corrections; a place this far from the stated one must halve the loss
SEEN = 0.1  # of the usual coverage


def _refocused(waves: np.ndarray, defocus: float) -> np.ndarray:
    squares = np.add.outer(*(np.fft.fftfreq(length) ** 2 for length in waves.shape[-2:]))
    transfer = phasor((-np.pi * defocus * squares).astype(waves.real.dtype))
    return scipy.fft.ifft2(scipy.fft.fft2(waves) * transfer)


def rescaled(scan: ScanProblem, change: float) -> ScanProblem:
    """A scan that is larger by this share, and that gives nearly the same frames.

    Under a defocused beam, a frame is much like a shadow of the specimen. It hardly changes if the
    scan, the specimen and the defocus all grow alike, and the specimen is refocused by as much.
    A descent only crawls along that valley.
    """
    moved, probe = scan.placed(scan.positions * (1 + change) + SHIFT), scan.probe
    centre, wider = probes.centre_of(probe), tuple(n + 2 * BORDER for n in moved.image_shape)
    origin = scan.positions[0] + centre - (moved.positions[0] + centre + BORDER) / (1 + change)
    matrix = np.eye(2) / (1 + change)
    slices = np.array(
        [affine_transform(s, matrix, origin, wider, order=5, mode="nearest") for s in scan.slices]
    )
    if scan.may_fit("probe") and scan.is_far:
        defocus = probes.defocus_of(probes.orthogonal(probe)) * change
        probe = _refocused(probe, defocus)
        slices = slices if scan.is_real else _refocused(slices, defocus)
    moved = moved.with_slices(slices[:, BORDER:-BORDER, BORDER:-BORDER].copy())
    return moved.at(moved.params | {"probe": probe})


def _descent_at(
    scan: ScanProblem, change: float, settings: Settings, free: tuple[str, ...], loss: Loss
) -> Descent:
    free = tuple(name for name in free if name != "positions")
    step = Step("trial", Descent, free=free, loss=loss, holds_out=True)
    return Descent(with_fixed_gauge(rescaled(scan, change)), settings, step)


def _unbiased_loss(progress: Progress) -> float:
    """A larger image fits more of the noise, and predicts held-out pixels worse by as much."""
    return progress.misfit * progress.held_out_loss**0.5


def stated_scale(scan: ScanProblem, settings: Settings, free: tuple[str, ...]) -> float:
    """The share by which the scan should grow to have it again, if long descents fit as well there;
    or zero. In short ones a smaller scan looks better, as it converges sooner."""
    if abs(change := 1 / scan.geometry.scale - 1) < SCALE_STEP:
        return 0.0
    part = scan.middle(SEARCHED)
    descents = [_descent_at(part, each, settings, free, BRIGHT) for each in (0, change)]
    for _ in range(LONG // SHORT):
        found, stated = (_unbiased_loss(each.advance_by(SHORT)) for each in descents)
        if stated > HOPELESS * found:
            return 0.0
    return change if stated < AS_GOOD * found else 0.0


def better_scale(scan: ScanProblem, settings: Settings, free: tuple[str, ...]) -> float:
    """The share by which the scan should grow, from short descents at three scales; or zero."""
    part = scan.middle(SEARCHED)
    ends = [
        _descent_at(part, change, settings, free, BRIGHTEST).advance_by(SHORT)
        for change in (-SCALE_STEP, 0, SCALE_STEP)
    ]
    factors = [scan.scale_factor(scan.geometry.scale * (1 + n * SCALE_STEP)) for n in (-1, 0, 1)]
    less, here, more = fitted = np.multiply(factors, [each.misfit**2 for each in ends])
    if less + more < (2 + LEAST_BEND) * here:  # a faint specimen shows no scale
        return 0.0
    both = np.multiply(factors, [*map(_unbiased_loss, ends)])
    changes = [1.5 * SCALE_STEP * parabola(*each)[0] for each in (fitted, both)]
    if abs(scan.geometry.scale - 1) >= STAGE_TOLERANCE:  # one is biased, and the other noisy
        return change if abs(change := float(np.mean(changes))) > LEAST_CHANGE else 0.0
    # It may err by the tolerance, so only twice that, by both measures, overrules the stated scale.
    change = float(np.median([0, *changes]))
    return change if abs(change) > 2 * STAGE_TOLERANCE else 0.0


def _outlying_frames(scan: ScanProblem) -> np.ndarray:
    """Those whose position may have caught on the wrong detail, where no descent can free it."""
    losses, moves = scan.evaluation.amplitude_misfits, np.linalg.norm(scan.corrections, axis=1)
    # At the scan's edge, the image bends to fit such a frame, and only its move betrays it.
    pairs = (losses, ODD_LOSS), (moves, ODD_MOVE)
    oddness = np.maximum(*(each / (odd * np.quantile(each, 0.9) + 1e-30) for each, odd in pairs))
    oddness *= scan.frames.used_by_frame > 0
    worst = np.argsort(-oddness)[:MOST_OUTLYING]
    return worst[oddness[worst] > 1]


def _slices_without(scan: ScanProblem, lost: np.ndarray) -> np.ndarray:
    """As the other frames see it. Where they do not, it goes on smoothly."""
    others, rng = np.setdiff1d(np.arange(scan.frames.count), lost), np.random.default_rng(0)
    engine, p = scan.engine.derive(scan.split), scan.params
    for rate in (1.0, 1.0, 0.7, 0.4):
        p, _ = engine.epoch(p, rng.permutation(others), Rates(2, rate, 0.0))
    coverage = overlaid(brightness(scan.probe), p["corners"][others], scan.image_shape)
    is_unseen = coverage < SEEN * usual(coverage)
    nearest = distance_transform_edt(is_unseen, return_distances=False, return_indices=True)
    slices = slices_of(p)
    slices = np.where(is_unseen, gaussian_filter(slices[:, *nearest], (0, 3, 3)), slices)
    return slices.real if scan.is_real else slices


def relocated(scan: ScanProblem) -> ScanProblem:
    """The image forgets the outlying frames. Then each tries every whole place near its own.
    If none finds another, the scan stays as it is."""
    before, positions = scan, scan.positions.copy()
    if not (lost := _outlying_frames(scan)).size:
        return scan
    scan, far = scan.with_slices(_slices_without(scan, lost)), FAR * np.std(scan.corrections) + 1e-9
    stated = scan.expected + np.median(positions - scan.expected, axis=0)
    offsets = np.indices((2 * REACH + 1,) * 2).reshape(2, -1).T - REACH
    for frame in lost:
        places, copies = np.rint(stated[frame]) + offsets, np.full(len(offsets), frame)
        moved: Params = {"positions": places, "corners": places}
        losses = scan.part(copies, moved).evaluation.amplitude_misfits
        # A blank specimen fits anywhere, and its noise must not choose.
        losses = losses * (1 + np.sum(((places - stated[frame]) / far) ** 2, axis=1))
        positions[frame] = places[losses.argmin()]
    has_jumped = np.abs(positions - before.positions).max() > JUMP
    return scan.at(scan.params | {"positions": positions}) if has_jumped else before
