"""Fixes what a scan's data leave open between the image and the probe."""

import numpy as np
import scipy.ndimage

from phaselift_cli.core.arrays import phasor
from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.depth import levelled
from phaselift_cli.instruments.ptychography.geometry import reframed
from phaselift_cli.instruments.ptychography.problem import ScanProblem
from phaselift_cli.models.base import Params, without_mean
from phaselift_cli.models.beam import TILTS
from phaselift_cli.models.detector import GAINS
from phaselift_cli.models.slices import from_slices

ASTRAY = 0.1  # of the window
SAMPLES = 1 << 13
REGIONS = 30  # of the specimen, that count as independent
TREND = 2.0  # what the tilts' trend along the scan may be, over the rest of them


def with_fixed_gauge(scan: ScanProblem) -> ScanProblem:
    """The image's frame, its ramp and curvature, and the probe's place and scale."""
    moved, slices = scan.placed(scan.positions), scan.slices
    slices = levelled(slices, scan.lit) if len(slices) > 1 else slices
    origin = np.rint(scan.positions[0] - moved.positions[0])
    if not scan.may_fit("probe"):
        return moved.with_slices(reframed(slices, origin, moved.image_shape))
    probe = probes.orthogonal(scan.probe)
    offset = probes.off_centre(probe)
    # Its tails go round the window and meet other parts of the image, so a small move does harm.
    if (
        scan.is_far
        and not scan.has_start
        and (np.abs(offset) > ASTRAY * np.array(probe.shape[1:])).any()
    ):
        origin, probe = origin + offset, np.roll(probe, -offset, (1, 2))
    scan = moved.with_slices(reframed(slices, origin, moved.image_shape)).with_probe(probe)
    if scan.params[TILTS].any() and not scan.is_real:
        scan = _without_curvature(scan)
    if np.ptp(scan.params[GAINS]) and scan.may_fit(GAINS) and not scan.has_start:
        scan = _without_wedge(scan)
    return scan if scan.has_probe or scan.is_real else _without_ramp(scan)


def _traded(scan: ScanProblem, of_image: np.ndarray, of_probe: np.ndarray) -> Params:
    """With factors on the first slice, and on the probe where it meets that."""
    model, p, slices = scan.model, scan.params, scan.slices
    probe = model.entered(p, model.entered(p, scan.probe) * of_probe, True)
    return from_slices(p, np.concatenate([slices[:1] * of_image, slices[1:]])) | {"probe": probe}


def _slopes(image: np.ndarray) -> list[np.ndarray]:
    return [np.angle(image * np.roll(image, 1, axis).conj()) for axis in (0, 1)]


def _ramp(slopes: np.ndarray, like: np.ndarray) -> np.ndarray:
    """exp(slopes · place), from the middle."""
    pairs = zip(slopes, like.shape[-2:], strict=True)
    return np.outer(
        *(np.exp(each * (np.arange(n) - n / 2)).astype(like.dtype) for each, n in pairs)
    )


def _without_ramp(scan: ScanProblem) -> ScanProblem:
    """Opposite ramps of image and probe cancel. The probe takes the image's usual one."""
    image, probe = scan.image, scan.probe
    tilts = np.array([np.median(each[scan.lit]) for each in _slopes(image)])
    moved = _traded(scan, _ramp(-1j * tilts, image), _ramp(1j * tilts, probe))
    return scan.at(scan.params | moved)


def _samples(scan: ScanProblem) -> tuple[np.ndarray, np.ndarray]:
    """Lit pixels, and where they lie from the middle of the scan."""
    pixels = (pixels := np.argwhere(scan.lit))[:: len(pixels) // SAMPLES | 1]
    return pixels, pixels - scan.positions.mean(axis=0) - np.array(scan.model.window_shape) / 2


def _least_absolute(
    design: np.ndarray, values: np.ndarray, stiffness: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """A regression under a Gaussian prior. A flat background stays flat, whatever is on it."""
    sizes = np.linalg.lstsq(design, values)[0]
    for _ in range(30):
        left = np.abs(values - design @ sizes) + 1e-9
        weighted = design.T * (REGIONS / left.sum() / (left + 0.02 * left.mean()))
        normal = weighted @ design + stiffness, weighted @ values + stiffness @ expected
        sizes = np.linalg.lstsq(*normal)[0]
    return sizes


def _without_wedge(scan: ScanProblem) -> ScanProblem:
    """Gains that rise along the scan give the same frames as an image that brightens. The gains
    take as much of the image's trend as their own scatter would give by chance."""
    pixels, places = _samples(scan)
    centres, logs = without_mean(scan.positions), np.log(scan.params[GAINS]) / 2
    of_frames, of_pixels = (
        np.column_stack([each, np.ones(len(each))]) for each in (centres, places)
    )
    trend = np.linalg.lstsq(of_frames, logs)[0]
    stiffness = np.pad(centres.T @ centres, (0, 1)) / (np.var(logs - of_frames @ trend) + 1e-12)
    amplitudes = np.abs(scan.image[*pixels.T])
    slope = _least_absolute(
        of_pixels, np.log(amplitudes + 0.01 * amplitudes.mean()), stiffness, -trend
    )[:2]
    middle = (
        scan.positions.mean(axis=0) + np.subtract(scan.model.window_shape, scan.image_shape) / 2
    )
    wedge = _ramp(-slope, scan.image) * float(np.exp(slope @ middle))
    moved = _traded(scan, wedge, _ramp(slope, scan.probe))
    moved[GAINS] = scan.params[GAINS] * np.exp(2 * centres @ slope)
    return scan.at(scan.params | moved).with_probe(moved["probe"])


def _terms(places: np.ndarray) -> np.ndarray:
    """The slopes along rows, and then along columns, of y, x, y² / 2, x y and x² / 2."""
    (y, x), one = places.T, np.ones(len(places))
    return np.hstack([[one, 0 * y, y, x, 0 * y], [0 * y, one, 0 * y, y, x]]).T


def _without_curvature(scan: ScanProblem) -> ScanProblem:
    """Tilts that grow evenly along the scan give the same frames as a curved image. The image
    keeps the least absolute slopes, unless the tilts would have to be far larger for it."""
    window, middle = np.array(scan.model.window_shape), scan.positions.mean(axis=0)
    centres = scan.positions - middle
    tilts, of_frames = (2 * np.pi * scan.params[TILTS] / window).T.ravel(), _terms(centres)
    trend = np.linalg.lstsq(of_frames, tilts)[0]
    doubt = TREND * np.std(tilts - of_frames @ trend) + 1e-9
    (pixels, places), smooth = _samples(scan), scipy.ndimage.gaussian_filter(scan.image, 1)
    slopes = np.concatenate([each[*pixels.T] for each in _slopes(smooth)])
    stiffness = of_frames.T @ of_frames / len(centres) / doubt**2
    stiffness[:2] = stiffness[:, :2] = 0
    sizes = _least_absolute(_terms(places), slopes, stiffness, -trend)
    curvature = sizes[[[2, 3], [3, 4]]]

    def factor(shape: tuple[int, ...], centre: np.ndarray) -> np.ndarray:
        y, x = (np.arange(length) - at for length, at in zip(shape, centre, strict=True))
        phase = np.add.outer(sizes[2] * y**2, sizes[4] * x**2) / 2 + sizes[3] * np.outer(y, x)
        return phasor(phase.astype(scan.model.real_type))

    of_image = factor(scan.image_shape, middle + window / 2).conj()
    moved = _traded(scan, of_image, factor(scan.model.window_shape, window / 2))
    moved[TILTS] = scan.params[TILTS] + centres @ curvature * window / (2 * np.pi)
    return scan.at(scan.params | moved)
