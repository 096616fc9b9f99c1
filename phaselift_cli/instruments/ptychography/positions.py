"""Position refinement where gradients do not reach: the scan's scale, and outlying frames."""

import numpy as np
import scipy.fft
from scipy.ndimage import affine_transform, distance_transform_edt, gaussian_filter

from phaselift_cli.core.arrays import phasor
from phaselift_cli.engines.scan import Rates
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.coverage import brightness, overlaid, usual

BORDER = 8  # pixels that keep a refocused image's edges apart
# Interpolation costs some of the fit. With this shift, it costs about the same at any scale.
SHIFT = 0.3
ODD_LOSS, ODD_MOVE = 1.7, 1.3  # times what nine frames in ten stay under
MOST_OUTLYING = 64
REACH = 5  # pixels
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
    image = affine_transform(
        scan.image, np.eye(2) / (1 + change), origin, wider, order=5, mode="nearest"
    )
    if scan.may_fit("probe") and scan.model.transfer is None:
        defocus = probes.defocus_of(probes.orthogonal(probe)) * change
        probe, image = (
            _refocused(probe, defocus),
            image if scan.is_real else _refocused(image, defocus),
        )
    return moved.at(
        moved.params | {"probe": probe, IMAGE: image[BORDER:-BORDER, BORDER:-BORDER].copy()}
    )


def outlying_frames(scan: ScanProblem) -> np.ndarray:
    """Those whose position may have caught on the wrong detail, where no descent can free it."""
    losses, moves = scan.evaluation.by_frame[:, 3], np.linalg.norm(scan.corrections, axis=1)
    # At the scan's edge, the image bends to fit such a frame, and only its move betrays it.
    pairs = (losses, ODD_LOSS), (moves, ODD_MOVE)
    oddness = np.maximum(*(each / (odd * np.quantile(each, 0.9) + 1e-30) for each, odd in pairs))
    worst = np.argsort(-oddness)[:MOST_OUTLYING]
    return worst[oddness[worst] > 1]


def _image_without(scan: ScanProblem, lost: np.ndarray) -> np.ndarray:
    """As the other frames see it. Where they do not, it goes on smoothly."""
    others, rng = np.setdiff1d(np.arange(scan.frames.count), lost), np.random.default_rng(0)
    engine, p = scan.engine.derive(scan.split), scan.params
    for rate in (1.0, 1.0, 0.7, 0.4):
        p, _ = engine.epoch(p, rng.permutation(others), Rates(2, rate, 0.0))
    coverage = overlaid(brightness(scan.probe), p["corners"][others], scan.image_shape)
    is_unseen = coverage < SEEN * usual(coverage)
    nearest = distance_transform_edt(is_unseen, return_distances=False, return_indices=True)
    image = np.where(is_unseen, gaussian_filter(p[IMAGE][tuple(nearest)], 3), p[IMAGE])
    return image.real if scan.is_real else image


def relocated(scan: ScanProblem) -> ScanProblem:
    """The image forgets the outlying frames. Then each tries every whole place near its own."""
    lost, positions = outlying_frames(scan), scan.positions.copy()
    scan, far = scan.with_image(_image_without(scan, lost)), FAR * np.std(scan.corrections) + 1e-9
    stated = scan.expected + np.median(positions - scan.expected, axis=0)
    offsets = np.indices((2 * REACH + 1,) * 2).reshape(2, -1).T - REACH
    for frame in lost:
        places, copies = np.rint(stated[frame]) + offsets, np.full(len(offsets), frame)
        moved: Params = {"positions": places, "corners": places}
        losses = scan.part(copies, moved).evaluation.by_frame[:, 3]
        # A blank specimen fits anywhere, and its noise must not choose.
        losses = losses * (1 + np.sum(((places - stated[frame]) / far) ** 2, axis=1))
        positions[frame] = places[losses.argmin()]
    return scan.at(scan.params | {"positions": positions})
