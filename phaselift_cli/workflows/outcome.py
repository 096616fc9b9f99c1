"""A result as a Python program gets it: it can be saved, loaded and drawn."""

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phaselift_cli.errors import InputError
from phaselift_cli.io.store.atomic import check_output
from phaselift_cli.io.store.results import (
    Arrays,
    Header,
    holds_other_data,
    is_result,
    read_result,
    write_result,
)
from phaselift_cli.reconstruction import Solution
from phaselift_cli.workflows.running.run import ARRAY_KEYS, SUMMARY_KEYS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FileName = str | os.PathLike[str]


@dataclass(frozen=True, repr=False, eq=False)
class Outcome(Solution):
    log: Arrays = field(kw_only=True)
    snapshots: dict[int, Arrays] = field(kw_only=True)
    _header: Header = field(kw_only=True)

    def __repr__(self) -> str:
        size = "×".join(map(str, self.image.shape))
        return f"<Outcome: {size} image, {self.verdict}, residual {self.residual:.2g}>"

    @property
    def warnings(self) -> list[str]:
        return list(self._header.summary.get("warnings", ()))

    def save(self, path: FileName) -> None:
        """Writes a result file. It replaces an earlier result, and no other file."""
        target = Path(path).expanduser()
        if target.is_file() and target.stat().st_size and not is_result(target):
            kind = "other data" if holds_other_data(target) else "no result"
            raise InputError(f"{target}: holds {kind}, so it is not replaced")
        check_output(target, force=True)
        header = replace(self._header, summary=self._header.summary | {"output": str(target)})
        arrays = {key: getattr(self, key) for key in ARRAY_KEYS}
        write_result(target, header, log=self.log, snapshots=self.snapshots.items(), **arrays)

    def plot(self, path: FileName | None = None) -> "Figure":
        """Amplitude, phase and error bars. A notebook shows the figure; `path` also saves it."""
        from phaselift_cli.report.plots import summary_figure

        if self.image.ndim > 2:
            raise InputError(f"an unknown of shape {self.image.shape} is no picture")
        figure = summary_figure(self)
        if path is not None:
            figure.savefig(Path(path).expanduser())
        return figure


def outcome_of(solution: Solution, header: Header, **history: Any) -> Outcome:
    own = {each.name: getattr(solution, each.name) for each in fields(Solution)}
    return Outcome(**own, **history, _header=header)


def load(path: FileName) -> Outcome:
    """A result or a checkpoint, of this or any earlier version."""
    result = read_result(Path(path).expanduser())
    summary = result.summary
    unjudged: dict[str, Any] = {"stop_reason": "interrupted", "verdict": "uncertain", "details": {}}
    unjudged["pixel_aspect"] = 1.0
    unjudged["reasons"] = [] if result.finished else ["The run is not finished."]
    figures: dict[str, Any] = {
        key: unjudged.get(key) if summary.get(key) is None else summary[key] for key in SUMMARY_KEYS
    }
    return outcome_of(
        Solution(**figures, **{key: getattr(result, key) for key in ARRAY_KEYS}),
        Header(**{each.name: getattr(result, each.name) for each in fields(Header)}),
        log=result.log,
        snapshots={at: result.snapshot(at) for at in result.snapshot_iterations},
    )
