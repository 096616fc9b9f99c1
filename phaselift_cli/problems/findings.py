"""One thing that speaks for or against a result. The verdict is the worst of them."""

from typing import NamedTuple

RANKING = ("good", "uncertain", "poor")


class Finding(NamedTuple):
    verdict: str
    reason: str
    error: float = 1.0  # estimated; 1 if nothing is known, and 0 for a mere remark
