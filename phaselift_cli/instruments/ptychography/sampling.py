"""What the `optics` keys say of a scan: the size of its pixels, and how it lies."""

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.ptychography.geometry import Geometry
from phaselift_cli.instruments.setup import Setup

GEOMETRY_KEYS = ("scan_mirrored", "scan_rotation", "scan_scale")


def stated_geometry(setup: Setup) -> Geometry:
    return Geometry.of(setup.scan_rotation or 0, setup.scan_scale or 1, bool(setup.scan_mirrored))


def settling_keys(change: Geometry, stated: Geometry) -> str:
    """The keys with which a later run starts where this change of the stated geometry leads."""
    factor = change.factor * (stated.factor.conjugate() if change.mirrored else stated.factor)
    found = Geometry(factor, change.mirrored != stated.mirrored)
    return (
        f"optics: {{scan_mirrored: {str(found.mirrored).lower()}, "
        f"scan_rotation: {round(found.rotation, 1) + 0:g}, scan_scale: {found.scale:.3f}}}"
    )


def magnification(setup: Setup) -> float:
    """Of a cone beam in the near field (Paganin, Coherent X-Ray Optics, appendix B)."""
    if setup.propagation != "near" or setup.focus_distance is None:
        return 1.0
    factor = 1 + setup["distance"] / setup.focus_distance
    if factor <= 0:
        raise InputError(
            "optics.focus_distance puts the focus between the specimen and the detector, "
            "which the near field's model does not cover; it is positive for a focus upstream"
        )
    return factor


def lacking_for_pixel(setup: Setup) -> list[str]:
    """The keys that `image_pixel` still needs."""
    if setup.pixel:
        return []
    if setup.detector_angle or (setup.voltage and not setup.distance):
        return [key for key in ("wavelength", "detector_angle") if not setup.has(key)]
    keys = ["wavelength", "distance"] * (setup.propagation != "near") + ["detector_pixel"]
    return [key for key in keys if not setup.has(key)]


def image_pixel(setup: Setup, frame_shape: tuple[int, ...]) -> tuple[float, float] | None:
    """Its height and width in metres, if the keys give them."""
    if lacking_for_pixel(setup):
        return None
    aspect = setup.detector_aspect or 1.0
    if setup.propagation == "near" and abs(aspect - 1) > 1e-3:
        raise InputError(
            f"the near field needs square detector pixels, but optics.detector_aspect is {aspect:g}"
        )
    if setup.pixel or setup.propagation == "near":
        side = setup.pixel or setup["detector_pixel"] / magnification(setup)
        return side, side / aspect
    angle = setup.detector_angle or setup["detector_pixel"] / setup["distance"]
    field = setup["wavelength"] / angle
    return field / frame_shape[-2], field / frame_shape[-1] / aspect
