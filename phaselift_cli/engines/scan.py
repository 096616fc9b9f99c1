"""The array engine of a scan, which also takes the steps of rPIE."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from phaselift_cli.core.arrays import Array, namespace, squared_modulus, to_host
from phaselift_cli.core.circular import circular_moments
from phaselift_cli.core.pointwise import chunks
from phaselift_cli.engines.array import Comparison, Engine
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.coverage import brightness
from phaselift_cli.models.detector import AMPLITUDES, GAINS, Evaluation
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.slices import SLICES, SPACING, from_slices, is_thick
from phaselift_cli.models.windows import without_margin

AMPLITUDE_SHARE = 0.8  # of a thin image's step, for all slices together: what they absorb adds up


def _phase_share(p: Params) -> float:
    """The same for their phases, which show in different ways once a depth of focus apart."""
    power = squared_modulus(scipy.fft.fft2(p["probe"][0]))
    moments = np.abs(circular_moments(power)) / power.sum()
    aperture = np.sum(1 - moments) / np.pi**2  # its squared radius, in cycles a pixel
    return float(min(1.6 + 0.6 * aperture * p[SPACING] * len(p[SLICES]), 4))


def _along_circles(step: Array, specimen: Array, damping: float) -> Array:
    """A long step along the tangent would also raise the amplitude, whose own step is damped."""
    xp = namespace(step)
    change = step * xp.conj(specimen) / (squared_modulus(specimen) + 1e-12)
    half = 0.5j * xp.imag(change)
    return specimen * ((1 - damping) * xp.real(change) + 2 * half / (1 - half))


class Rates(NamedTuple):
    """Of rPIE (Maiden, Johnson and Li, Optica 4, 736, 2017). After each batch of frames, image and
    probe move by these shares of the step that would undo the batch's misfit. Where the other of
    the two is faint, they move less. Slices share the image's step."""

    batch: int
    image: float
    probe: float

    def factors(self, p: Params) -> tuple[float, float, float, float]:
        """The image's, the probe's, the batch's other frames for each pixel of the scan, and the
        share by which a slice's amplitude moves less than its phase."""
        light = brightness(p["probe"])
        # In the middle of a scan that is narrower than its probe, all frames overlap.
        width = light.sum() / np.linalg.norm(light.astype(float))  # a diverging trial overflows
        area = float(np.prod(np.maximum(np.ptp(p["corners"], axis=0), width)))
        unit = 2 / light.size
        share, damping = 1.0, 0.0
        if is_thick(p):
            share = (whole := _phase_share(p)) / len(p[SLICES])
            damping = 1 - AMPLITUDE_SHARE / whole
        return (
            float(unit * self.image * share),
            float(unit * self.probe / self.batch),
            (self.batch - 1) / area,
            damping,
        )


class ScanEngine(Engine):
    model: Scan

    def epoch(self, p: Params, order: np.ndarray, rates: Rates) -> tuple[Params, Evaluation]:
        """rPIE on the amplitude loss, over the frames in `order`. The losses are those that were
        met on the way, and so is the gradient by the gains."""
        self.passes.count += 2
        image = p[IMAGE].astype(self.model.complex_type)
        scan = self.model.at(p | {IMAGE: image}, (), self._put)
        detector = Comparison(self, p, AMPLITUDES, (GAINS,))
        (of_image, of_probe, crowding, damping), xp = rates.factors(p), namespace(scan.slices)
        for part in chunks(len(order), rates.batch):
            specimen, waves, from_beam = scan.factors(frames := order[part])
            light, backward = scan.detected(specimen, waves)
            found = backward(detector.respond(frames, light))
            lit = xp.stack([xp.sum(squared_modulus(each), axis=1) for each in waves], axis=1)
            seen = squared_modulus(specimen[:, :1, ...])
            whole, squares, passed = (
                xp.sum(each, axis=(2, 3), keepdims=True)
                for each in (lit, lit**2, lit[:, :1, ...] * seen)
            )
            found[IMAGE] *= -of_image / (lit + squares / whole + 2 * crowding * whole)
            if damping:
                found[IMAGE] = _along_circles(found[IMAGE], specimen, damping)
            found["probe"] *= -of_probe / (seen + passed / whole[:, :1, ...] + 1e-30)
            scan.paste(frames, found | from_beam(found["probe"]), scan.slices, scan.probe)
        slices, probe = (without_margin(to_host(each)).copy() for each in (scan.slices, scan.probe))
        moved = from_slices(p, slices) | {"probe": self.model.entered(p, probe, True)}
        return p | moved, Evaluation(detector.sums, detector.gradients())
