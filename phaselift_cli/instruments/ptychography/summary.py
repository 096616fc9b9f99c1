"""What a scan's fit has found, in the user's terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.depth import Depth
from phaselift_cli.instruments.ptychography.geometry import Geometry, geometry_between
from phaselift_cli.instruments.ptychography.overlap import check_overlap
from phaselift_cli.instruments.ptychography.priors import STRAY_LIGHT
from phaselift_cli.instruments.ptychography.sampling import settling_keys
from phaselift_cli.models.base import Params, without_mean
from phaselift_cli.models.beam import DEFOCUS, TILTS
from phaselift_cli.problems.base import RANKING, Finding

THICK = 0.05, 0.5  # gains from further slices that make one uncertain, and poor
NOTABLE = 0.012  # a change of the geometry, as a share of a step


def corrections(given: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Of each position, beyond the scan's rotation, scale and origin."""
    return without_mean(found - geometry_between(given, found).applied(given))


def defocus(probe: np.ndarray, unit: float | None) -> dict[str, float]:
    found = probes.defocus_of(probes.orthogonal(probe))
    return ({"defocus": found * unit} if unit else {}) | {"defocus_in_pixels": found}


def calibration(p: Params, given: np.ndarray, fitted: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "probe" in fitted:
        found |= {"modes": len(p["probe"]), "mode_shares": probes.shares_of(p["probe"]).tolist()}
    if {"rotation", "scale", "positions"}.intersection(fitted):
        geometry = geometry_between(given, p["positions"])
        found |= {"rotation": geometry.rotation, "mirrored": geometry.mirrored}
        found["scale"] = geometry.scale
    if "positions" in fitted:
        moves = corrections(given, p["positions"])
        found["position_correction"] = float(np.sqrt(2 * np.mean(moves**2)))
    if "gains" in fitted:
        found["gains"] = p["gains"].tolist()
    if TILTS in fitted:
        found["beam_tilt"] = float(np.sqrt(2 * np.mean(p[TILTS] ** 2)))
        found["beam_defocus_in_pixels"] = float(p[DEFOCUS].std())
    return found


def slicing(depth: Depth, unit: float | None) -> dict[str, Any]:
    if depth.slices == 1:
        return {}
    found = {"slices": depth.slices} | ({"thickness": depth.thickness * unit} if unit else {})
    return found | {"thickness_in_pixels": depth.thickness}


def evened(slices: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """With the same product. No data tell the slices' constant factors, so they get equal ones."""
    means = slices.mean(axis=(1, 2), where=lit, keepdims=True, dtype=complex)
    return slices * (means.prod() ** (1 / len(slices)) / means).astype(slices.dtype)


def too_thick(gain: float, thickness: float | None) -> list[Finding]:
    """`gain` is the share of the loss that more slices than one would remove."""
    if gain < THICK[0]:
        return []
    cure = "Set slices to 2 or more." if thickness else "State optics.thickness, with slices: auto."
    reason = (
        f"The specimen's thickness shows in the data: further slices remove {gain:.0%} of the "
        f"misfit, and one slice bends the image and the scale to make up for them. {cure}"
    )
    reason += " Detail finer than a pixel can do the same." * (gain < THICK[1])
    return [Finding("uncertain" if gain < THICK[1] else "poor", reason, 0.0)]


def much_background(share: float) -> list[Finding]:
    """In the near field. Beyond its prior it comes out too low, and the contrast with it."""
    reason = (
        f"At least {share:.0%} of the frames' light is a background, which the near field hardly "
        "tells from a weaker specimen. If it is the camera's offset, set data.dark."
    )
    return [Finding("uncertain", reason, 0.0)] * (share > STRAY_LIGHT)


def lacking_overlap(p: Params, is_probe_known: bool) -> list[Finding]:
    verdict = "uncertain" if is_probe_known else "poor"
    notes = check_overlap(p["positions"], p["probe"])
    return [Finding(verdict, f"There is {note}.") for note in notes]


def remarks(geometry: Geometry, stated: Geometry, tolerance: float) -> list[Finding]:
    """`tolerance` is that of the scale's prior."""
    found = []
    if not geometry.is_near(Geometry(), NOTABLE):
        reason = (
            f"The scan was fitted as {'mirrored, ' * geometry.mirrored}turned by "
            f"{geometry.rotation:.1f}° and scaled by {geometry.scale:.3f} against the detector."
        )
        if is_far := abs(np.log(geometry.scale)) > tolerance:
            reason += " So large a change may make up for another fault."
        cure = f"`{settling_keys(geometry, stated)}` settles it."
        found.append(Finding(RANKING[int(is_far)], reason, 0.0, cure))
    return found


def open_twin(defocus: dict[str, float]) -> Finding:
    metres = defocus.get("defocus")
    key = "data.probe" if metres is None else f"`optics: {{defocus: {metres * 1e6:.4g} um}}`"
    side = "after" if defocus["defocus_in_pixels"] > 0 else "before"
    reason = (
        f"The specimen lies {side} the probe's focus. Negated positions, with the conjugate "
        f"image and the opposite defocus, fit any data as well; {key} picks one of the two."
    )
    return Finding("good", reason, 0.0)
