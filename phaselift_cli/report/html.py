"""The report: one HTML file that loads nothing from anywhere else."""

import base64
import hashlib
import io
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from ruamel.yaml import YAML

from phaselift_cli.problems.base import RANKING
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.panels import panels_of
from phaselift_cli.report.plots import overview_maps
from phaselift_cli.report.scores import COLUMNS, Column, Scores
from phaselift_cli.report.series import Glimpse, series_plots
from phaselift_cli.report.units import accuracy
from phaselift_cli.text import printable
from phaselift_cli.version import __version__

TOO_WIDE = ("amplitude_residual", "ssim")  # for the table of a batch; the CSV file has them


@dataclass(frozen=True)
class Row:
    """The little that a batch report keeps of each result."""

    scores: Scores
    thumbnails: Sequence[bytes] = ()
    glimpse: Glimpse | None = None  # if it belongs to a series

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Row":
        thumbnails = [each.thumbnail() for each in overview_maps(evaluation)]
        return cls(evaluation.scores, thumbnails, Glimpse.of(evaluation))

    @property
    def time(self) -> int:
        return self.glimpse.place.time if self.glimpse else -1


def result_page(evaluation: Evaluation, plots: Mapping[str, bytes]) -> str:
    return _render(
        "result.html",
        scores=evaluation.scores,
        columns=[each for each in _known_columns([evaluation.scores]) if each.key != "resolution"],
        plots=plots,
        panels=panels_of(evaluation),
        config=_yaml_lines(evaluation.config, compact=True),
        accuracy=accuracy(evaluation.details, evaluation.pixel_size),
        details=_yaml_lines(_rounded(evaluation.details), True) if evaluation.details else [],
    )


def batch_page(rows: Sequence[Row]) -> str:
    scores = [row.scores for row in rows]
    labels = [each.label for each in scores]
    order = (*RANKING, *sorted(set(labels) - set(RANKING)))
    in_time = sorted(rows, key=lambda row: row.time)
    series = series_plots([row.glimpse for row in in_time if row.glimpse])
    worst_first = sorted(rows, key=lambda row: row.scores.badness(), reverse=True)
    return _render(
        "batch.html",
        rows=in_time if series else worst_first,
        series=series,
        columns=[each for each in _known_columns(scores) if each.key not in TOO_WIDE],
        pictures=("amplitude", "phase", "error map")[: max(len(r.thumbnails) for r in rows)],
        counts={label: labels.count(label) for label in order if label in labels},
        order=order,
    )


def _known_columns(scores: Sequence[Scores]) -> list[Column]:
    return [c for c in COLUMNS if any(c.value(each) is not None for each in scores)]


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [*map(_rounded, value)]
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _yaml_lines(content: Mapping[str, Any], compact: bool = False) -> list[str]:
    """In the form of a config file, so that a run can be repeated from its report."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width, yaml.default_flow_style = sys.maxsize, None if compact else False
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(dict(content), text)
    return text.getvalue().removesuffix("\n").split("\n")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")


def _render(template: str, **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("phaselift_cli.report", "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(base64=_base64, printable=printable)
    script = (files("phaselift_cli.report") / "page" / "sort.js").read_text(encoding="utf-8")
    digest = _base64(hashlib.sha256(script.encode()).digest())
    return environment.get_template(template).render(
        version=__version__, script=script, script_digest=digest, **content
    )
