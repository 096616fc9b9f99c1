"""A beam that varies along a scan: for each frame, the probe is refocused and then tilted."""

from collections.abc import Callable

import numpy as np

from phaselift_cli.core.arrays import Array, beside, fft_of, namespace, phasor, total
from phaselift_cli.models.base import Gradients, Names, Params

# Tilts are (frame, axis), in cycles over the window: pixels of a far-field detector. The defocus is
# (frame, 1), as wavelength · distance / pixel².
TILTS, DEFOCUS = BEAM = "beam_tilts", "beam_defocus"
_AXES = (-2, -1)


def varies(name: str, p: Params, free: Names) -> bool:
    return name in free or bool(p[name].any())


def unit_phases(shape: tuple[int, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Along each axis: of a defocus of one by frequency, and of a tilt of one by place."""
    focus = [-np.pi * np.fft.fftfreq(length) ** 2 for length in shape]
    return focus, [2 * np.pi * (np.arange(length) / length - 0.5) for length in shape]


def varied(
    probe: Array, p: Params, frames: slice | np.ndarray, free: Names
) -> tuple[Array, Callable[[Array], Gradients]]:
    """`probe` is (frame, mode, row, column). The backward map takes the gradient by the result."""
    if not any(varies(name, p, free) for name in BEAM):
        return probe, lambda gradient: {"probe": gradient}
    xp, fft, refocuses = namespace(probe), fft_of(probe), varies(DEFOCUS, p, free)
    focus, ramps = (
        np.array(np.meshgrid(*each, indexing="ij")) for each in unit_phases(probe.shape[2:])
    )
    real = np.float32 if probe.dtype == xp.complex64 else np.float64

    def factors(name: str, phases: np.ndarray) -> Array:
        return beside(probe, phasor(np.tensordot(p[name][frames], phases, 1).astype(real))[:, None])

    def derivatives(gradient: Array, value: Array, phases: np.ndarray) -> np.ndarray:
        turns = xp.sum(xp.imag(gradient * xp.conj(value)), axis=1)
        return np.transpose(
            [total(turns * beside(turns, each.astype(real)), (1, 2)) for each in phases]
        )

    transfer, tilts = factors(DEFOCUS, focus := focus.sum(axis=0)[None]), factors(TILTS, ramps)
    spectra = fft.fftn(probe, axes=_AXES, norm="ortho") * transfer if refocuses else None
    tilted = tilts * (fft.ifftn(spectra, axes=_AXES, norm="ortho") if refocuses else probe)

    def backward(gradient: Array) -> Gradients:
        found = {TILTS: derivatives(gradient, tilted, ramps)} if TILTS in free else {}
        gradient = gradient * xp.conj(tilts)
        if refocuses:
            gradient = fft.fftn(gradient, axes=_AXES, norm="ortho")
            found |= {DEFOCUS: derivatives(gradient, spectra, focus)} if DEFOCUS in free else {}
            gradient = fft.ifftn(gradient * xp.conj(transfer), axes=_AXES, norm="ortho")
        return found | {"probe": gradient}

    return tilted, backward
