"""The figures reported for one result, the columns that tables show of them, and text tables."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from phaselift_cli.io.store.picture import pixel_of
from phaselift_cli.problems.base import RANKING
from phaselift_cli.report.units import length_text
from phaselift_cli.text import printable

COMPARED = ("relative_error", "relative_error_covered", "psnr", "ssim", "frc_resolution")
TRUTH_KEYS = (*COMPARED, "ambiguities")
VERDICT_WIDTH = len("interrupted")
# Fixed, so that rows can be printed as they come
WIDTHS = {
    "relative_error": 8,
    "relative_error_covered": 8,
    "psnr": 5,
    "ssim": 7,
    "residual": 8,
    "rank": 4,
}


class Place(NamedTuple):
    """Where a result stands in its series."""

    first: str  # the series' first input
    time: int  # counts the inputs from 0
    missed: int = 0  # items that failed just before it

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Place | None":
        series = summary.get("series")
        return cls(*(series[key] for key in cls._fields)) if series else None


@dataclass(frozen=True)
class Scores:
    """The field names are the JSON keys and the CSV columns. None means unknown."""

    input: str
    output: str  # the same file, under the key that reconstruct gives it
    status: str
    verdict: str | None = None
    relative_error: float | None = None
    relative_error_covered: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    frc_resolution: float | None = None
    residual: float | None = None
    rank: int | None = None
    iterations: int | None = None
    passes: int | None = None
    seconds: float | None = None
    stop_reason: str | None = None
    measurement: str | None = None
    measurement_status: str | None = None
    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    error: str | None = None
    ambiguities: str | None = None  # what was removed before the image met the truth
    amplitude_residual: float | None = None
    pixel_size: float | None = None  # in metres
    resolution: float | None = None  # in pixels, found without the truth
    tensor_error: float | None = None
    pixel_aspect: float | None = None  # height over width

    @property
    def pixel_text(self) -> str:
        pixel = pixel_of(self.pixel_size, self.pixel_aspect)
        if pixel is None or pixel[0] == pixel[1]:
            return length_text(pixel[0]) if pixel else ""
        return f"{length_text(pixel[0])} high, {length_text(pixel[1])} wide"

    @property
    def label(self) -> str:
        """The verdict, or the reason that there is none."""
        return self.verdict or self.status

    def as_record(self) -> dict[str, Any]:
        """The JSON object: the scores against a truth are left out when there is none."""
        absent = [*TRUTH_KEYS] if self.relative_error is None else []
        absent += ["tensor_error"] * (self.tensor_error is None)
        return {key: value for key, value in asdict(self).items() if key not in absent}

    def badness(self) -> tuple[bool, float, int, float]:
        """Larger is worse: a failure, then the error, the verdict and the residual."""
        verdict = RANKING.index(self.verdict) if self.verdict in RANKING else 1
        # With no error to go by, a poor verdict ranks as a total loss.
        error = verdict / 2 if self.relative_error is None else self.relative_error
        return self.error is not None, error, verdict, self.residual or 0.0


@dataclass(frozen=True)
class Column:
    key: str
    heading: str
    meaning: str
    style: str  # a format specification

    def value(self, scores: Scores) -> float | None:
        return getattr(scores, self.key)

    def text(self, scores: Scores) -> str:
        value = self.value(scores)
        return "-" if value is None else format(value, self.style)


COLUMNS = (
    Column("relative_error", "error", "relative error, whole image", ".2e"),
    Column("relative_error_covered", "covered", "relative error, covered pixels", ".2e"),
    Column("tensor_error", "tensor", "relative error of all modes together", ".2e"),
    Column("psnr", "PSNR", "amplitude PSNR, dB", ".1f"),
    Column("ssim", "SSIM", "amplitude SSIM", ".4f"),
    Column("frc_resolution", "FRC", "resolution at FRC 0.5, pixels", ".1f"),
    Column("residual", "residual", "data residual", ".2e"),
    Column("amplitude_residual", "amplitudes", "amplitude residual", ".2e"),
    Column("resolution", "resolution", "resolution without a truth, pixels", ".1f"),
    Column("rank", "rank", "rank of the lifted iterate", "d"),
    Column("iterations", "iterations", "iterations", "d"),
    Column("passes", "passes", "passes", "d"),
    Column("seconds", "seconds", "seconds", ".1f"),
)


STREAMED = [column for column in COLUMNS if column.key in WIDTHS]


def single_table(scores: Scores) -> str:
    rows = [("result", scores.input), ("verdict", scores.label)]
    rows += [("", reason) for reason in scores.reasons]
    rows += [(c.meaning, c.text(scores)) for c in COLUMNS if c.value(scores) is not None]
    rows += [("pixel size", scores.pixel_text)] if scores.pixel_size else []
    rows += [("removed before scoring", scores.ambiguities)] if scores.ambiguities else []
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {printable(text)}" for label, text in rows)


def stream_heading() -> str:
    return _line("verdict", {column: column.heading for column in STREAMED}, "result")


def stream_row(scores: Scores) -> str:
    cells = {column: column.text(scores) for column in STREAMED}
    return _line(scores.label, cells, scores.input)


def _line(verdict: str, cells: dict[Column, str], name: str) -> str:
    numbers = [text.rjust(WIDTHS[column.key]) for column, text in cells.items()]
    return printable("  ".join([verdict.ljust(VERDICT_WIDTH), *numbers, name]))
