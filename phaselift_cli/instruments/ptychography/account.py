"""What a scan's fit has found, in the user's terms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.ptychography.overlap import check_overlap
from phaselift_cli.instruments.ptychography.sampling import settling_keys
from phaselift_cli.problems.findings import Finding

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

NOTABLE = 0.012  # a change of the geometry, as a share of a step
UNSETTLED = (
    "The run ended while it tried another scale for the scan, so the image may be a few percent "
    "too large or too small. Allow it more iterations."
)


def corrections(problem: "ScanProblem") -> np.ndarray:
    """Of each position, beyond the scan's rotation, scale and origin."""
    apart = problem.values["positions"] - problem.geometry.applied(problem.given)
    return apart - apart.mean(axis=0)


def _defocus(problem: "ScanProblem") -> dict[str, float]:
    if problem.optics.scan.transfer is not None:
        return {}
    spread, found = probes.spread_of(probes.orthogonal(problem.probe)), {}
    if problem.metres_per_spread:
        found["defocus"] = spread * problem.metres_per_spread
    return found | {"defocus_in_pixels": spread}


def calibration(problem: "ScanProblem", fitted: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "probe" in fitted:
        shares = probes.shares_of(problem.probe).tolist()
        found |= {"modes": len(shares), "mode_shares": shares} | _defocus(problem)
    if {"rotation", "scale", "positions"}.intersection(fitted):
        geometry = problem.geometry
        found |= {"rotation": geometry.rotation, "mirrored": geometry.mirrored}
        found["scale"] = geometry.scale
    if "positions" in fitted:
        found["position_correction"] = float(np.sqrt(2 * np.mean(corrections(problem) ** 2)))
    if "gains" in fitted:
        found["gains"] = problem.values["gains"].tolist()
    if "background" in fitted:
        found["background"] = float(problem.values["background"].mean() * problem.data_scale)
    return found


def lacking_overlap(problem: "ScanProblem") -> str | None:
    notes = check_overlap(problem.values["positions"], problem.probe)
    return f"There is {notes[0]}." if notes else None


def findings(problem: "ScanProblem") -> list[Finding]:
    remarks, geometry = [], problem.geometry
    if not geometry.is_near(Geometry(), NOTABLE):
        remarks.append(
            f"The scan is {'mirrored, ' * geometry.mirrored}turned by {geometry.rotation:.1f}° and "
            f"scaled by {geometry.scale:.3f} against the detector; "
            f"`{settling_keys(geometry, problem.stated)}` settles it."
        )
    if not problem.has_guess and (defocus := _defocus(problem)):
        metres = defocus.get("defocus")
        key = "data.probe" if metres is None else f"`optics: {{defocus: {metres * 1e6:.4g} um}}`"
        side = "after" if defocus["defocus_in_pixels"] > 0 else "before"
        remarks.append(
            f"The specimen lies {side} the probe's focus. Negated positions, with the conjugate "
            f"image and the opposite defocus, fit any data as well; {key} settles it."
        )
    found = [Finding("good", remark, 0.0) for remark in remarks]
    if problem.values.get("tries_scale"):
        found.append(Finding("uncertain", UNSETTLED))
    if lack := lacking_overlap(problem):
        found.append(Finding("uncertain" if problem.keeps_guess else "poor", lack))
    return found
