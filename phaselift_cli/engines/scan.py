"""The array engine of a scan, which also takes the steps of rPIE."""

from typing import NamedTuple

import numpy as np

from phaselift_cli.core.arrays import namespace, squared_modulus, to_host
from phaselift_cli.core.pointwise import chunks
from phaselift_cli.engines.array import Comparison, Engine
from phaselift_cli.models.base import IMAGE, Params
from phaselift_cli.models.coverage import brightness
from phaselift_cli.models.detector import AMPLITUDES, GAINS, Evaluation
from phaselift_cli.models.scan import Scan
from phaselift_cli.models.windows import without_margin


class Rates(NamedTuple):
    """Of rPIE (Maiden, Johnson and Li, Optica 4, 736, 2017). After each batch of frames, image and
    probe move by these shares of the step that would undo the batch's misfit. Where the other of
    the two is faint, they move less."""

    batch: int
    image: float
    probe: float

    def factors(self, p: Params) -> tuple[float, float, float]:
        """The image's, the probe's, and the batch's other frames for each pixel of the scan."""
        light = brightness(p["probe"])
        # In the middle of a scan that is narrower than its probe, all frames overlap.
        width = light.sum() / np.linalg.norm(light)
        area = float(np.prod(np.maximum(np.ptp(p["corners"], axis=0), width)))
        unit = 2 / light.size
        return (
            float(unit * self.image),
            float(unit * self.probe / self.batch),
            (self.batch - 1) / area,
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
        (of_image, of_probe, crowding), xp = rates.factors(p), namespace(scan.image)
        for part in chunks(len(order), rates.batch):
            specimen, probe, from_beam = scan.factors(frames := order[part])
            light, backward = scan.detected(specimen, probe)
            found = backward(detector.respond(frames, light))
            lit, seen = xp.sum(squared_modulus(probe), axis=1), squared_modulus(specimen)
            whole, squares, passed = (
                xp.sum(each, axis=(1, 2), keepdims=True) for each in (lit, lit**2, lit * seen)
            )
            found[IMAGE] *= -of_image / (lit + squares / whole + 2 * crowding * whole)
            found["probe"] *= (-of_probe / (seen + passed / whole + 1e-30))[:, None, ...]
            scan.paste(frames, found | from_beam(found["probe"]), scan.image, scan.probe)
        image, probe = (without_margin(to_host(each)).copy() for each in (scan.image, scan.probe))
        return p | {IMAGE: image, "probe": probe}, Evaluation(detector.sums, detector.gradients())
