"""What a run has found out about the microscope, for the result and for the verdict."""

from typing import Any

import numpy as np
import scipy.ndimage

from phaselift_cli.instruments.fourier_ptychography.microscope import WIDER, Microscope
from phaselift_cli.instruments.ptychography.geometry import Geometry, geometry_between
from phaselift_cli.instruments.ptychography.sampling import settling_keys, stated_geometry
from phaselift_cli.problems.base import RANKING, Finding
from phaselift_cli.trust.doubts import LIMITS
from phaselift_cli.trust.judgement import graded

FARTHEST_SHIFT = 0.3  # of a frame; the model's margin cannot hold what comes from further off


def corrections(given: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """What is left of each angle's change once the LEDs have moved as a whole."""
    stated, change = np.column_stack([given, np.ones(len(given))]), angles - given
    return change - stated @ np.linalg.lstsq(stated, change)[0]


def placement(given: np.ndarray, angles: np.ndarray) -> dict[str, Any]:
    geometry = geometry_between(given, angles)
    tilt = (angles - geometry.applied(given)).mean(axis=0)
    found = {"rotation": geometry.rotation, "mirrored": geometry.mirrored}
    return found | {"scale": geometry.scale, "tilt": tilt.tolist()}


def findings(
    microscope: Microscope, pupil: np.ndarray, given: np.ndarray, angles: np.ndarray
) -> list[Finding]:
    shift = abs(microscope.defocus_of(pupil[0])) * microscope.na / microscope.setup["pixel"]
    found = []
    if microscope.is_padded and shift > FARTHEST_SHIFT * min(microscope.frame_shape):
        reason = (
            f"The defocus moves the specimen by {shift:.0f} pixels as the light tilts, so few "
            "frames see the image's edges. Focus, or cut larger frames."
        )
        found.append(Finding("uncertain", reason, 0.3))
    if not (geometry := geometry_between(given, angles)).is_near(Geometry(), 0.02):
        keys = settling_keys(geometry, stated_geometry(microscope.setup))
        reason = "The LEDs were fitted to lie otherwise than stated."
        if is_far := abs(np.log(geometry.scale)) > np.log(WIDER):
            reason += f" A scale of {geometry.scale:.2f} may make up for a wrong optics.na."
        found.append(Finding(RANKING[int(is_far)], reason, 0, f"`{keys}` states that."))
    sign = (
        "Negated angles and the conjugate image fit the frames alike. If the phase has the wrong "
        "sign, add 180 to optics.scan_rotation."
    )
    return [*found, Finding("good", sign, 0)]


def misplaced(bright_angles: np.ndarray, na: float) -> str | None:
    if np.hypot(*(bright_angles - bright_angles.mean(axis=0)).T).max() < 1.5 * na:
        return None
    return (
        "Some bright frames have angles far outside the pupil. Check that the angles are in the "
        "frames' order, and give unequal exposures under data.exposure."
    )


def beyond_reach(spectrum: np.ndarray, seen: np.ndarray) -> list[Finding]:
    """The specimen's spectrum goes on beyond the LEDs' reach. Its share there is
    extrapolated from the outermost quarter of what is seen, and the next."""
    depth = scipy.ndimage.distance_transform_edt(np.pad(seen, 1))[1:-1, 1:-1][seen]
    power = np.abs(spectrum[seen][np.argsort(depth, kind="stable")]).astype(float) ** 2
    edge, within, *_ = (each.mean() for each in np.array_split(power, 4))
    unseen = edge * min(edge / (within or 1), 1) * min(seen.size - len(power), len(power))
    error = float(unseen / (unseen + power.sum())) ** 0.5
    if (verdict := graded(error, LIMITS)) == "good":
        return [Finding(verdict, "", error)]
    reason = (
        "The spectrum is still strong where the LEDs' reach ends, so finer detail, about "
        f"{error:.0%} of the image, may be missing."
    )
    return [Finding(verdict, reason, error, "Use LEDs at larger angles.")]
