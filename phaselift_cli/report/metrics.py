"""Scores of an image against the truth and against the data, all in double precision."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

SSIM_WINDOW = 7
FRC_THRESHOLD = 0.5  # the usual criterion when one of the two images is free of noise


@dataclass(frozen=True)
class RingCurve:
    frequencies: np.ndarray  # cycles per pixel, from 0 to 0.5
    values: np.ndarray  # NaN where a ring holds no signal


@dataclass(frozen=True)
class Comparison:
    """An image beside its truth. A score that is undefined for the pair is None."""

    aligned: np.ndarray
    truth: np.ndarray
    relative_error: float
    relative_error_covered: float | None
    psnr: float
    ssim: float | None
    frc: RingCurve
    frc_resolution: float | None


def align_phase(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The image times the unit complex number that brings it closest to the truth."""
    image = np.asarray(image, dtype=np.complex128)
    return image * np.exp(1j * np.angle(np.vdot(image, truth)))


def relative_error(image: np.ndarray, truth: np.ndarray, where: np.ndarray | None = None) -> float:
    """min over φ of ‖exp(iφ) image − truth‖ / ‖truth‖, on the pixels `where` (default: all)."""
    if where is not None:
        image, truth = image[where], truth[where]
    return _distance(align_phase(image, truth), truth)


def psnr(amplitude: np.ndarray, truth: np.ndarray) -> float:
    """10 log10(max(truth)² / mean squared error), in dB.

    The error counts as at least one rounding unit, so that equal images score a finite 313 dB.
    """
    error = np.sqrt(np.mean(((amplitude - truth) / truth.max()) ** 2))
    return float(-20 * np.log10(max(error, np.finfo(float).eps)))


def ssim(amplitude: np.ndarray, truth: np.ndarray, lit: np.ndarray | None = None) -> float | None:
    """Mean structural similarity (Wang et al., 2004) over the windows inside the image.

    The data range is max(truth). The window shrinks for tiny images; under 3 pixels there is none.
    """
    from skimage.metrics import structural_similarity  # only where there is a truth

    shortest = min(truth.shape)
    window = min(SSIM_WINDOW, shortest - 1 + shortest % 2)
    if window < 3:
        return None
    x, y = amplitude / truth.max(), truth / truth.max()
    similarity = structural_similarity(x, y, win_size=window, data_range=1, full=True)[1]
    lit = np.ones(truth.shape) if lit is None else lit.astype(float)
    whole = uniform_filter(lit, window, mode="constant") > 0.999
    return float(similarity[whole].mean()) if whole.any() else None


class Rings:
    """Rings of equal spatial frequency in a corner-centred spectrum, out to Nyquist."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        side = min(shape)
        radius = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
        self._index = np.rint(radius * side).astype(np.intp).ravel()
        self.frequencies = np.arange(side // 2 + 1) / side

    def sum(self, values: np.ndarray) -> np.ndarray:
        count = len(self.frequencies)
        return np.bincount(self._index, values.ravel(), minlength=count)[:count]


def fourier_ring_correlation(image: np.ndarray, truth: np.ndarray) -> RingCurve:
    """|Σ F conj(T)| / sqrt(Σ|F|² Σ|T|²) on each ring, where F and T are the two spectra."""
    rings = Rings(truth.shape)
    found, wanted = (np.fft.fft2(np.asarray(a, dtype=np.complex128)) for a in (image, truth))
    product = found * wanted.conj()
    cross = np.hypot(rings.sum(product.real), rings.sum(product.imag))
    found_norm, wanted_norm = (np.sqrt(rings.sum(np.abs(a) ** 2)) for a in (found, wanted))
    norms = found_norm * wanted_norm
    values = np.divide(cross, norms, out=np.zeros_like(cross), where=norms > 0)
    values[wanted_norm <= 1e-12 * wanted_norm.max()] = np.nan  # only rounding to correlate with
    return RingCurve(rings.frequencies, values)


def frc_resolution(frc: RingCurve) -> float | None:
    """The period, in pixels, of the last ring before the correlation first falls below 0.5."""
    failed = np.flatnonzero(frc.values[1:] < FRC_THRESHOLD)
    frequency = frc.frequencies[failed[0] if failed.size else -1]
    return float(1 / frequency) if frequency > 0 else None


def score_aligned(
    aligned: np.ndarray,
    truth: np.ndarray,
    covered_error: float | None = None,
    lit: np.ndarray | None = None,
) -> Comparison:
    """Score an image whose ambiguities are already removed. The truth must not be zero. With
    `lit`, both are zero elsewhere, and that counts for nothing."""
    truth = np.asarray(truth, dtype=np.complex128)
    amplitude, true_amplitude = np.abs(aligned), np.abs(truth)
    frc = fourier_ring_correlation(aligned, truth)
    return Comparison(
        aligned=aligned,
        truth=truth,
        relative_error=_distance(aligned, truth),
        relative_error_covered=covered_error,
        psnr=psnr(*(each if lit is None else each[lit] for each in (amplitude, true_amplitude))),
        ssim=ssim(amplitude, true_amplitude, lit),
        frc=frc,
        frc_resolution=frc_resolution(frc),
    )


def scale_mismatch(aligned: np.ndarray, truth: np.ndarray) -> tuple[float, float] | None:
    """The factor between the two and the error without it, if that factor is most of the error."""
    if not aligned.any():
        return None
    factor = float(np.linalg.norm(truth) / np.linalg.norm(aligned))
    error = _distance(factor * aligned, truth)
    is_cause = not 0.5 < factor < 2 and error < 0.25
    return (factor, error) if is_cause else None


def _distance(image: np.ndarray, truth: np.ndarray) -> float:
    truth = np.asarray(truth, dtype=np.complex128)
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


@dataclass(frozen=True)
class Pattern:
    """One frame, with NaN at its invalid pixels."""

    frame: int
    measured: np.ndarray
    fitted: np.ndarray
    has_corner_beam: bool = True


@dataclass(frozen=True)
class DataFit:
    residual: float  # ‖model(image) − g‖ / ‖g‖ over the valid pixels
    by_ring: RingCurve | None = None  # the same quotient on each ring of the detector
    worst: Pattern | None = None  # the frame with the largest share of the misfit


def fit_patterns(
    patterns: Iterable[tuple[np.ndarray, np.ndarray]], has_corner_beam: bool
) -> DataFit | None:
    """From each frame as measured and as fitted. Data that are no pictures come flat."""
    misfit = signal = np.zeros(())
    worst, worst_share = None, -1.0
    for frame, (measured, fitted) in enumerate(patterns):
        use = ~np.isnan(measured)
        squares = np.abs(np.where(use, fitted - measured, 0)) ** 2
        misfit, signal = misfit + squares, signal + np.abs(np.where(use, measured, 0)) ** 2
        if use.ndim == 2 and use.any() and (share := squares.sum()) > worst_share:
            worst, worst_share = Pattern(frame, measured, fitted, has_corner_beam), share
    if not signal.any():
        return None
    by_ring = _by_ring(misfit, signal) if has_corner_beam else None
    return DataFit(float(np.sqrt(misfit.sum() / signal.sum())), by_ring, worst)


def _by_ring(misfit: np.ndarray, signal: np.ndarray) -> RingCurve:
    rings = Rings(signal.shape)
    norms = rings.sum(signal)
    squares = np.divide(rings.sum(misfit), norms, out=np.full_like(norms, np.nan), where=norms > 0)
    return RingCurve(rings.frequencies, np.sqrt(squares))
