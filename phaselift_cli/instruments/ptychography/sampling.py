"""The size of a scan's image pixel, from the numbers on the bench."""

from phaselift_cli.instruments.setup import Setup


def magnification(setup: Setup) -> float:
    """Of a cone beam in the near field."""
    return 1 + setup["distance"] / setup.focus_distance if setup.focus_distance else 1.0


def image_pixel(setup: Setup, frame_shape: tuple[int, ...]) -> tuple[float, float] | None:
    """Along rows and columns, in metres, if the keys give it."""
    if setup.pixel:
        return setup.pixel, setup.pixel
    if not setup.detector_pixel:
        return None
    if setup.propagation == "near":
        return (pixel := setup.detector_pixel / magnification(setup)), pixel
    if not (setup.has("wavelength") and setup.distance):
        return None
    field = setup["wavelength"] * setup.distance / setup.detector_pixel
    return field / frame_shape[0], field / frame_shape[1]
