"""All that follows a solve: the verdict, the error bars and the certificate.

The image is worth more than what is said of it, so a failure here is reported, and loses nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.core.factors import Factors
from phaselift_cli.problems.base import Problem
from phaselift_cli.problems.findings import Finding
from phaselift_cli.trust.assessment import Evidence
from phaselift_cli.trust.certificate import certificate_of
from phaselift_cli.trust.judgement import Judgement
from phaselift_cli.trust.tensor import judge_tensor


class Review(NamedTuple):
    judgement: Judgement
    has_modes: bool  # the answer is all modes, and not the strongest alone
    details: dict[str, Any]
    arrays: dict[str, np.ndarray]


def review(
    problem: Problem,
    tensor: Factors,
    image: np.ndarray,
    run: Evidence,
    residuals: Sequence[float],
) -> Review:
    """`image` is the answer as the user gets it, and `residuals` are the run's last."""
    try:
        with np.errstate(all="ignore"):
            judgement, has_modes = judge_tensor(problem, tensor, run)
            if not (np.isfinite(image).all() and image.any()):
                lost = Finding("poor", "The image is blank or not finite.")
                judgement = judgement.adding([lost])._replace(pattern=None)
            details, bars = run.summary.details | judgement.details(), judgement.uncertainty(image)
    except Exception as error:
        unjudged = Finding("uncertain", f"The result could not be judged: {_told(error)}.")
        judgement = Judgement(residuals[-1] if residuals else 1.0, [unjudged], {})
        has_modes, bars = bool(run.summary.claim.has_modes), None
        details = run.summary.details | judgement.details()
    if run.settings.certificate and run.stop_reason != "interrupted":
        try:
            found = certificate_of(problem, run.settings, details, judgement.residual, tensor)
        except Exception as error:
            found = {"attained": False, "meaning": f"It could not be computed: {_told(error)}."}
        details["certificate"] = found
    return Review(judgement, has_modes, details, {} if bars is None else {"uncertainty": bars})


def _told(error: Exception) -> str:
    message = " ".join(str(error).split())[:200]
    return f"{type(error).__name__}{': ' * bool(message)}{message}"
