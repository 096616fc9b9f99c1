"""Fixes what a scan's data leave open: the image's frame, its ramp, and the probe's scale."""

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import reframed
from phaselift_cli.instruments.ptychography.problem import ScanProblem


def with_fixed_gauge(scan: ScanProblem) -> ScanProblem:
    moved = scan.placed(scan.positions)
    origin = np.rint(scan.positions[0] - moved.positions[0])
    scan = moved.with_image(reframed(scan.image, origin, moved.image_shape))
    if not scan.may_fit("probe"):
        return scan
    image, probe = scan.image, probes.orthogonal(scan.probe)
    if not (scan.has_probe or scan.is_real):
        image, probe = _without_ramp(image, probe, scan.lit)
    return scan.with_image(image).with_probe(probe)


def _without_ramp(
    image: np.ndarray, probe: np.ndarray, lit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Opposite ramps of image and probe cancel. The probe takes the image's usual one."""
    steps = (np.angle(image * np.roll(image, 1, axis).conj()) for axis in (0, 1))
    tilts = np.array([np.median(each[lit]) for each in steps])

    def ramp(shape: tuple[int, ...], sign: int) -> np.ndarray:
        pairs = zip(sign * tilts, shape, strict=True)
        return np.outer(*(np.exp(1j * t * np.arange(n)).astype(image.dtype) for t, n in pairs))

    return image * ramp(image.shape, -1), probe * ramp(probe.shape[1:], 1)
