"""Single diffraction patterns and holograms, each drawn from its seed alone. Half have a fault of
which the solver has no model, from slight to grave."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks import particles
from benchmarks.trust_cases import Trial, between, pick, trial_of
from benchmarks.trust_instruments import OF_ANY_CAMERA, _faulty
from phaselift_cli.instruments.base import Answer, instrument_named
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.instruments.simulation import Recipe, Simulated, Specimen

Rng = np.random.Generator
PATTERN, HOLOGRAM = NAMES = "cdi", "hologram"
OF_A_PATTERN = ("second particle", "bandwidth", "stray light", "large beamstop", "undersampled")
OF_A_HOLOGRAM = ("blur", "condenser", "distance", "two depths", "camera offset")
WAVELENGTH, PIXEL = 0.5, 1.0  # in micrometres


def pattern(
    rng: Rng, frame: int, is_complex: bool, fault: str = "none", photons: tuple = (1e6, 1e8)
) -> tuple[str, Simulated]:
    """Behind a beamstop that is 0.6 to 2 speckles across, and with a gap of 1 to 3 pixels."""
    size = between(rng, 0.1, 1)
    side = int(frame / (rng.uniform(1.3, 2.2) if fault == "undersampled" else rng.uniform(3, 6)))
    hidden = rng.uniform(1.2, 3) if fault == "large beamstop" else rng.uniform(0.3, 1)
    recipe = Recipe(oversample=frame / side, faults={"beamstop": min(hidden / side, 0.25) * frame})
    kind, specimen = particles.particle(rng, side, is_complex)

    def make(specimen: Specimen) -> Simulated:
        return instrument_named("cdi").simulate(specimen, recipe, [0])

    light, made = _faulty(fault, rng, specimen, make)
    valid, middle = made.arrays["valid"], frame // 2
    match fault:
        case "second particle":
            other = make(particles.particle(rng, side, is_complex)[1]).arrays["intensities"]
            light = light + 0.7 * size * other * light.sum() / other.sum()
        case "bandwidth":
            scales = 1 + 0.2 * size * np.linspace(-1, 1, 7)
            zoomed = (
                ndimage.affine_transform(light[0], [s, s], middle * (1 - s), order=1)
                for s in scales
            )
            light = sum(zoomed)[None]
        case "stray light":
            y, x = np.indices(valid.shape[1:]) - middle - rng.normal(0, 2, (2, 1, 1))
            stray = (4 + y**2 + (x / rng.uniform(1, 6)) ** 2) ** -1.5 * valid
            light = light + 0.5 * size * stray * light.sum() / stray.sum()
    gap = middle + int(rng.integers(3, frame // 5))
    valid[..., gap : gap + int(rng.integers(1, 4))] = False
    # The photons count those that the beamstop hides.
    factor = between(rng, *photons) / np.sum(np.abs(made.arrays["truth"]) ** 2) / frame**2
    factor *= made.arrays["intensities"].sum() / light.sum()
    counts = rng.poisson(light * factor) * valid
    return kind, made._replace(arrays={**made.arrays, "intensities": counts, "valid": valid})


def hologram(rng: Rng, frame: int, kind: str, fault: str = "none", off: float = 0.0) -> Simulated:
    """The middle of a field half as wide again. The stated distance is `off` by this share."""
    wide, inside = 3 * frame // 2, (slice(frame // 4, frame // 4 + frame),) * 2
    distance, size = between(rng, 0.4, 2.5) * frame * PIXEL**2 / WAVELENGTH, between(rng, 0.1, 1)

    def optics(distance: float) -> Setup:
        lengths = {"wavelength": WAVELENGTH, "pixel": PIXEL, "defocus": distance}
        return Setup.model_validate({key: f"{each} um" for key, each in lengths.items()})

    def make(specimen: Specimen, distance: float = distance, condenser_na: float = 0) -> Simulated:
        recipe = Recipe(optics=optics(distance), faults={"condenser_na": condenser_na / 10})
        made = instrument_named("through-focus").simulate(specimen, recipe, [0])
        return made._replace(arrays={key: a[..., *inside] for key, a in made.arrays.items()})

    while (specimen := particles.field(kind, rng, wide)).image[
        inside
    ].std() < 0.4 * specimen.image.std():
        pass
    light, made = _faulty(fault * (fault != "distance"), rng, specimen, make)
    match fault:
        case "distance":
            off = (1.2 + 0.5 * size) ** pick(rng, (-1, 1)) - 1
        case "two depths":
            other = particles.field(kind, rng, wide)
            other = replace(other, picture=other.picture**size, phase=size * other.phase)
            light = light * make(other, distance * rng.uniform(1.4, 2.5)).arrays["intensities"]
        case "camera offset":
            light = light + 0.5 * size * light.mean()
    counts = rng.poisson(light * between(rng, 300, 3e4) / light.mean())
    return Simulated({**made.arrays, "intensities": counts}, optics(distance * (1 + off)))


def _against_moved_truth(trial: Trial, truth: np.ndarray) -> Trial:
    """The error bars lie on the image, so it is the truth that gets its shift and twin."""
    cdi = instrument_named("cdi")

    def errors(outcome):
        answer = Answer([outcome.image], {}, {}, None)
        answer = answer._replace(signals=[cdi.under(answer, truth)])
        moved = cdi.aligned(answer, {"truth": outcome.image}, 1.0)
        moved *= np.vdot(outcome.image, outcome.image).real / np.vdot(moved, outcome.image).real
        return np.abs(outcome.image - moved), moved, np.ones(moved.shape, bool)

    return trial._replace(errors=errors)


def draw_trial(name: str, seed: int) -> Trial:
    rng = np.random.default_rng([seed, 100 + NAMES.index(name)])
    own = OF_A_PATTERN if name == PATTERN else OF_A_HOLOGRAM
    fault = pick(rng, (*own, *OF_ANY_CAMERA)) if seed % 2 else "none"
    frame = pick(
        rng, (48, 64, 64, 64, 64, 80, 96, 128) if name == PATTERN else (48, 48, 64, 64, 96)
    )
    labels = {"instrument": name, "fault": fault, "noise": "counts", "plan": f"{frame}²"}
    if name == PATTERN:
        labels["object"], made = pattern(rng, frame, rng.random() < 0.5, fault, (1e5, 1e8))
        return _against_moved_truth(trial_of(labels, "cdi", made), made.arrays["truth"])
    labels["object"] = pick(rng, (*particles.FIELDS, *particles.FIELDS[:2]))
    made = hologram(rng, frame, labels["object"], fault, rng.uniform(-0.1, 0.1))
    return trial_of(labels, "through-focus", made)
