"""What is done to a scan's image and parameters between descents. Each move returns the image."""

from typing import TYPE_CHECKING

import numpy as np

from phaselift_cli.instruments.ptychography import probes
from phaselift_cli.instruments.ptychography.geometry import Geometry, framed, reframed
from phaselift_cli.instruments.ptychography.patch import Patch, Trial
from phaselift_cli.instruments.ptychography.survey import STAGE_TOLERANCE, Survey
from phaselift_cli.optics.detector import Fit, squared_modulus
from phaselift_cli.optics.scan import Steps

if TYPE_CHECKING:
    from phaselift_cli.instruments.ptychography.problem import ScanProblem

EPOCHS, ROUGH_EPOCHS = 6, 3  # the rough ones spare the shifts by fractions of a pixel
LEAST_DOUBT, FIRST_DOUBT = 0.2, 1.5  # of a position, in pixels


def _survey(problem: "ScanProblem") -> Survey:
    patch = Patch(problem.optics, problem.values["positions"], problem.read)
    return Survey(problem.optics, patch, *map(problem.may_fit, ("probe", "rotation", "scale")))


def _restarted(problem: "ScanProblem", geometry: Geometry) -> np.ndarray:
    problem.place(geometry.applied(problem.values["positions"]))
    return np.ones(problem.optics.image_shape, problem.unknowns[0].dtype)


def _balanced(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    """It gives the data's light."""
    if problem.may_fit("probe"):
        problem.take_probe(problem.probe)
    problem.refresh()
    light = np.sum(problem.coverage * squared_modulus(image), dtype=np.float64)
    return image * float(problem.total_light / light) ** 0.5


def surveyed(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    probe, modes = problem.probe, problem.choices.modes
    may_move = problem.may_fit("rotation") or problem.may_fit("scale")
    if not problem.has_probe or (may_move and problem.start is None):
        found = _survey(problem).start(probe if problem.has_probe else None)
        if found.geometry != Geometry():
            image = _restarted(problem, found.geometry)
        probe = found.probe
    if problem.may_fit("probe"):
        problem.take_probe(probes.with_modes(probe, len(probe) if modes == "auto" else modes))
    return _balanced(problem, image)


def shuffled(corners: np.ndarray, batch: int, rng: np.random.Generator) -> np.ndarray:
    """Each batch has a frame from each strip of the scan, so that its frames seldom overlap."""
    strips = np.array_split(np.argsort(corners[:, 0], kind="stable"), batch)
    turns = np.concatenate([rng.permutation(len(strip)) for strip in strips])
    return np.concatenate(strips)[np.argsort(turns, kind="stable")]


def epoch(
    problem: "ScanProblem", image: np.ndarray, roles: np.ndarray, free: tuple[str, ...], number: int
) -> tuple[np.ndarray, Fit]:
    """The steps shrink from epoch to epoch, as the noise of small batches would else remain."""
    batch = int(np.clip(problem.optics.frames // 128, 2, 32))
    rng = np.random.default_rng([problem.choices.seed, number])
    order = shuffled(problem.values["corners"], batch, rng)
    steps = Steps(batch, 1.4 * 0.62**number, 0.5**number * ("probe" in free))
    positions = problem.values["positions"]
    if number < ROUGH_EPOCHS:
        problem.values = {"positions": problem.values["corners"]}
    moved, sums = problem.optics.epoch(image, problem.data, roles, order, steps)
    problem.values = {"positions": positions}
    return moved.real if problem.is_real else moved, Fit.of(moved[:0], sums, {})


def realigned(problem: "ScanProblem", image: np.ndarray) -> np.ndarray:
    """Rotation and scale show more sharply once the probe and the positions are near."""
    survey = _survey(problem)
    found = survey.aligned(Trial(Geometry(), problem.probe), (0.03, 0.02, 0.02), 0.98)
    found = survey.returned(found, problem.geometry)
    if found.geometry == Geometry():
        return image
    image, free = _restarted(problem, found.geometry), ("probe",) * problem.may_fit("probe")
    if free:
        problem.take_probe(found.probe)
    image = _balanced(problem, image)
    for number in range(EPOCHS):
        image, _ = epoch(problem, image, problem.split.roles, free, number)
    return image


def tidied(problem: "ScanProblem", image: np.ndarray, misfit: float) -> np.ndarray:
    """Fits the image to the positions as they are now, and fixes what the data leave open."""
    before = problem.values["positions"]
    positions, shape = framed(before, problem.optics.window_shape)
    image = reframed(image, np.rint(before[0] - positions[0]), shape)
    problem.place(positions)
    _tether(problem, misfit)
    if not problem.may_fit("probe"):
        return image
    probe = probes.orthogonal(problem.probe)
    if not (problem.has_probe or problem.is_real):
        image, probe = _levelled(problem, image, probe)
    return image * problem.take_probe(probe)


def _levelled(
    problem: "ScanProblem", image: np.ndarray, probe: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Opposite tilts of image and probe cancel. The probe takes the image's usual slope."""
    problem.refresh()
    tilts = np.zeros(2)
    for axis in (0, 1):
        slopes = np.angle(image * np.roll(image, 1, axis).conj())
        tilts[axis] = np.median(slopes[problem.lit])

    def wave(shape: tuple[int, ...], sign: int) -> np.ndarray:
        pairs = zip(sign * tilts, shape, strict=True)
        return np.outer(*(np.exp(1j * t * np.arange(n)).astype(image.dtype) for t, n in pairs))

    return image * wave(image.shape, -1), probe * wave(probe.shape[1:], 1)


def _tether(problem: "ScanProblem", misfit: float) -> None:
    """The prior of the positions: errors that are independent, and as large as the corrections so
    far. A scan whose geometry is plainly not the stated one is held to its own."""
    geometry = problem.geometry
    is_stated = geometry.is_near(Geometry(), STAGE_TOLERANCE)
    expected = problem.given if is_stated else geometry.applied(problem.given)
    variance = np.var(problem.values["positions"] - expected, axis=0).mean()
    doubt = variance + LEAST_DOUBT**2 if variance > 1e-9 else FIRST_DOUBT**2
    problem.values = {"expected": expected, "tether": np.array((misfit / 2) ** 2 / doubt)}
