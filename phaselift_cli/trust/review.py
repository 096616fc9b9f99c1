"""All that follows a solve: the verdict, the error bars and the certificate.

The image is worth more than what is said of it, so a failure here is reported, and loses nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from phaselift_cli.core.coherence import modes_of
from phaselift_cli.core.factors import Factors
from phaselift_cli.models.detector import Loss
from phaselift_cli.problems.base import Finding, Problem
from phaselift_cli.problems.intensity import DETERMINED, IntensityProblem
from phaselift_cli.solvers.lifted.lifting import leading_signals
from phaselift_cli.solvers.plan import Claim
from phaselift_cli.solvers.polish.choice import SOLVED
from phaselift_cli.solvers.polish.incoherence import GAP, is_decisive, response_loss
from phaselift_cli.trust.assessment import Evidence
from phaselift_cli.trust.certificate import certificate_of
from phaselift_cli.trust.judgement import Judgement
from phaselift_cli.trust.verdict import judge

TRUSTED = 0.15  # the tensor's estimated error, in the Frobenius norm
HIDDEN = 4  # modes that were not found, in that norm, over the first of them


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


def judge_tensor(problem: Problem, tensor: Factors, evidence: Evidence) -> tuple[Judgement, bool]:
    """Also says whether the modes are the answer, and not the strongest alone.

    Extra rank lets a tensor fit data that no image fits. So the masks must determine its rank, and
    a tensor that no held-out pixel has tested must explain far more than one image can.
    """
    lit, claim = cast(IntensityProblem, problem), evidence.summary.claim  # no other claims modes
    if tensor.rank > 1 and claim.has_modes:
        return _judge_modes(lit, tensor, evidence, claim), True
    single = judge(problem, leading_signals(problem, tensor), evidence)
    is_open = tensor.rank > 1 and claim.has_modes is None and single.verdict != "good"
    if is_open and _beats_one_image(lit, _stack(problem, tensor)):
        return _judge_modes(lit, tensor, evidence, claim), True
    return single.adding(_limit_findings(claim, single, 1)), False


def _stack(problem: Problem, tensor: Factors) -> np.ndarray:
    return modes_of(tensor.left, tensor.values).reshape(-1, *problem.unknowns[0].shape)


def _beats_one_image(problem: IntensityProblem, modes: np.ndarray) -> bool:
    loss = problem.with_image(modes).evaluation.loss / problem.frames.used_count
    single = response_loss(problem.with_image(modes[0]), Loss())
    return is_decisive(loss, single, len(modes) / problem.redundancy)


def _judge_modes(
    problem: IntensityProblem, tensor: Factors, evidence: Evidence, claim: Claim
) -> Judgement:
    count, weights = tensor.rank, tensor.values / tensor.values.sum()
    whole = problem.replaced(mode_count=count)
    judgement = judge(whole, [_stack(problem, tensor)], evidence._replace(rank=1))
    found = f"The light has {count} modes. The image is the strongest, with {weights[0]:.0%} of it."
    # The tensor has each mode twice. Where the weights fade into the noise, many more hide there.
    hidden = min(claim.hidden, weights[-1]) if claim.hidden > GAP * weights[-1] else 0.0
    error = min(
        max(2**0.5 * judgement.error, float(HIDDEN * hidden / np.linalg.norm(weights))), 1.0
    )
    findings = [Finding("good", found, error), *_limit_findings(claim, judgement, count)]
    if error > TRUSTED and judgement.verdict == "good":
        doubt = f"Their tensor may be off by {error:.0%}. Use more light or {problem.cure}."
        findings.append(Finding("uncertain", doubt, error))
    is_open = whole.is_determined and not whole.is_ample and judgement.residual > SOLVED
    if is_open and judgement.verdict == "good":
        doubt = (
            f"With {whole.redundancy:.1f} measurements for each of their unknowns, modes can also "
            f"hide a fault or a failed search. Use {problem.cure}."
        )
        findings.append(Finding("uncertain", doubt, 0.0))
    if not whole.is_determined:
        most = int(problem.redundancy / DETERMINED)
        scarce = (
            f"The masks are too few for {count} modes: they determine at most {most}, and wrong "
            f"modes fit too. Use {problem.cure}."
        )
        findings.append(Finding("poor", scarce))
    return judgement.adding(findings)


def _limit_findings(claim: Claim, judgement: Judgement, count: int) -> list[Finding]:
    """Why a misfit may remain, where the search for modes was cut short."""
    if judgement.verdict == "good" or not claim.limit:
        return []
    causes = {
        "data": "the masks are too few for more. Use more masks, or oversampling",
        "memory": "there was no memory for more",
        "count": f"no more were sought. Set modes above {max(claim.tried, count)}",
    }
    reason = (
        f"Each of {claim.tried} incoherent modes improved the fit, so the light may have more; "
        f"but {causes[claim.limit]}."
    )
    return [Finding("good", reason, 0.0)]
