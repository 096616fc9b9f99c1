"""The choice of the next stage, and the trial of a parameter."""

import numpy as np
import pytest

from phaselift_cli.engines.masks import masks_engine
from phaselift_cli.errors import InputError
from phaselift_cli.instruments.coded.problem import unit_masks
from phaselift_cli.models.detector import background_block, gains_block
from phaselift_cli.models.masks import Masks
from phaselift_cli.problems.intensity import IntensityProblem
from phaselift_cli.reconstruction import Reconstruction
from phaselift_cli.solvers.calibration import Calibration
from phaselift_cli.solvers.intensity import IntensityPlan
from phaselift_cli.solvers.polish.choice import Standing, next_stage
from phaselift_cli.solvers.settings import Settings

CHOICES = [
    ("explained ample smooth regularise calibrate", 0, "regularise"),
    ("explained ample smooth calibrate", 0, "end"),
    ("ample smooth regularise calibrate", 0, "calibrate"),
    ("ample regularise calibrate", 0, "attempt"),
    ("ample regularise calibrate", 2, "calibrate"),
    ("ample regularise", 2, "regularise"),
    ("smooth regularise calibrate", 0, "regularise"),
    ("smooth calibrate", 2, "attempt"),
    ("smooth calibrate", 3, "calibrate"),
    ("smooth", 3, "end"),
    ("regularise", 7, "attempt"),
    ("regularise", 8, "regularise"),
    ("explained", 2, "attempt"),
    ("explained", 3, "end"),
    ("underdetermined smooth calibrate", 0, "end"),
    ("exhausted", 0, "end"),
]


@pytest.mark.parametrize(("facts", "failures", "expected"), CHOICES)
def test_the_next_stage(facts, failures, expected):
    known = facts.split()
    standing = Standing(
        **{f"is_{name}": name in known for name in ("explained", "smooth", "ample")},
        **{f"can_{name}": name in known for name in ("regularise", "calibrate")},
        is_determined="underdetermined" not in known,
        can_attempt="exhausted" not in known,
        failures=failures,
    )
    assert next_stage(standing) == expected


class Flickering(IntensityProblem):
    calibratable = ("gains", "background")

    def __init__(self, gains):
        rng = np.random.default_rng(0)
        masks, image = np.exp(2j * np.pi * rng.random((4, 16, 16))), 1 + rng.random((16, 16))
        frames = abs(np.fft.fft2(masks * image, s=(32, 32))) ** 2 * np.reshape(gains, (4, 1, 1))
        frames *= 1 + 1e-3 * rng.standard_normal(frames.shape)
        masks, coverage, unit = unit_masks(masks, np.float32, 32 * 32)
        blocks = {"gains": gains_block(4), "background": background_block(1)}
        model = Masks(masks, (32, 32), blocks, background_shapes=np.ones((1, 32, 32), "f"))
        super().__init__(masks_engine(model).holding(frames, None), coverage=coverage, unit=unit)


class Trials(Calibration):
    def steps(self):
        for name in Flickering.calibratable:
            yield from self.trial(name, (name,), 60)


class Plan(IntensityPlan):
    calibration_class = Trials


def fitted(gains, **keys):
    outcome = Reconstruction(Flickering(gains), Plan, Settings(modes=1, **keys)).complete()
    return outcome.details.get("calibration", {})


def test_only_what_held_out_pixels_support_is_kept():
    found = fitted(gains := [1.2, 0.8, 1.1, 0.9])
    assert list(found) == ["gains"] and found["gains"] == pytest.approx(gains, abs=2e-3)
    assert not fitted([1, 1, 1, 1])


def test_the_user_can_forbid_or_demand_a_parameter():
    assert not fitted([1.2, 0.8, 1.1, 0.9], calibrate="none")
    assert list(fitted([1, 1, 1, 1], calibrate=["background"])) == ["background"]
    with pytest.raises(InputError, match="there is gains, background"):
        fitted([1, 1, 1, 1], calibrate="probe")
