"""Scores as plain text tables. Widths are fixed, so that rows can be printed as they come."""

from phaselift_cli.report.scores import COLUMNS, Column, Scores
from phaselift_cli.report.units import length_text
from phaselift_cli.text import printable

VERDICT_WIDTH = len("interrupted")
WIDTHS = {
    "relative_error": 8,
    "relative_error_covered": 8,
    "psnr": 5,
    "ssim": 7,
    "residual": 8,
    "rank": 4,
}
STREAMED = [column for column in COLUMNS if column.key in WIDTHS]


def single_table(scores: Scores) -> str:
    rows = [("result", scores.input), ("verdict", scores.label)]
    rows += [("", reason) for reason in scores.reasons]
    rows += [(c.meaning, c.text(scores)) for c in COLUMNS if c.value(scores) is not None]
    rows += [("pixel size", length_text(scores.pixel_size))] if scores.pixel_size else []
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
