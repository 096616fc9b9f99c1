"""Evaluate a stream of results and write what was asked for: exports, plots and summaries."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from phaselift_cli.errors import InputError
from phaselift_cli.io.frames.sources import source_files
from phaselift_cli.io.store.atomic import Inputs, check_output, write_bytes
from phaselift_cli.io.store.exports import export_files, export_picture
from phaselift_cli.io.store.picture import Picture
from phaselift_cli.io.store.results import holds_other_data, read_result
from phaselift_cli.io.store.tables import write_csv
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.scores import Scores
from phaselift_cli.report.slices import slices_picture
from phaselift_cli.workflows.evaluate import References, evaluate
from phaselift_cli.workflows.lookup import measurement_files
from phaselift_cli.workflows.presenting import Presenter
from phaselift_cli.workflows.running.batch import Attempt, Item, plan_items, run_items
from phaselift_cli.workflows.stacking import Stack

if TYPE_CHECKING:  # matplotlib is slow to load, so it is imported only for pictures
    from phaselift_cli.report.html import Row


@dataclass(frozen=True)
class Outputs:
    csv: Path | None = None
    report: Path | None = None
    plots: Path | None = None
    export: Path | None = None
    formats: tuple[str, ...] = ()
    force: bool = False
    stack: Path | None = None
    interval: float | None = None  # between the stack's pictures, in seconds


def without_measurements(paths: Iterable[Path], arguments: Iterable[str]) -> Iterator[Path]:
    """A result is written beside its measurement by default, so a folder often holds both."""
    named = {Path(os.path.expanduser(each)) for each in arguments}
    is_empty = True
    for path in paths:
        if path in named or path.parent not in named or not holds_other_data(path):
            is_empty = False
            yield path
    if is_empty:
        folders = ", ".join(sorted(map(str, named)))
        raise InputError(f"{folders}: no result files; run tfpr reconstruct first")


class EvaluationBatch:
    """Keeps only scores and thumbnails of past items, so that memory stays flat."""

    def __init__(
        self, references: References, presenter: Presenter, outputs: Outputs, inputs: Iterable[Path]
    ) -> None:
        self._references, self._presenter = references, presenter
        self._outputs = outputs
        self._inputs = Inputs(inputs)
        for path in filter(None, (references.truth_path, *presenter.inputs)):
            self._inputs.add(source_files(path))
        self._scores: list[Scores] = []
        self._rows: list[Row] = []
        self._only: Evaluation | None = None
        self._only_plots: dict[str, bytes] = {}
        if outputs.stack and outputs.stack.suffix.lower() not in (".tif", ".tiff"):
            raise InputError(
                f"{outputs.stack}: --stack writes a TIFF file; name it .tif, or .ome.tif"
            )
        self._check_summaries()
        self._stack = Stack(outputs.stack, outputs.interval) if outputs.stack else None

    def run(self, paths: Iterable[Path]) -> Iterator[tuple[Attempt, Scores]]:
        """Each item as soon as it is done. A failed one has scores too, which hold its error."""
        for attempt in run_items(self._evaluate, plan_items(paths, Path(), folder=True)):
            name = str(attempt.item.input)
            scores = attempt.value or Scores(name, name, "failed", error=str(attempt.error))
            self._scores.append(scores)
            if self._stack and attempt.error:
                self._stack.add_failure(name)
            if self._outputs.report and attempt.error:
                from phaselift_cli.report.html import Row

                self._rows.append(Row(scores))
            yield attempt, scores

    def finish(self) -> Iterator[Path]:
        """Write the files that cover all items, and name each."""
        self._check_summaries()  # again: inputs from a pipe were not known at the start
        if len(self._scores) == 1 and self._scores[0].error:
            return
        if self._stack and self._stack.write():
            yield self._stack.target
        if self._outputs.csv:
            write_csv(self._outputs.csv, Scores, self._scores)
            yield self._outputs.csv
        if self._outputs.report:
            write_bytes(self._outputs.report, self._page().encode())
            yield self._outputs.report

    def warnings(self) -> list[str]:
        """About the files that cover all items."""
        return self._stack.warnings() if self._stack else []

    def _check_summaries(self) -> None:
        outputs = self._outputs
        targets = [path for path in (outputs.csv, outputs.report, outputs.stack) if path]
        if len({path.resolve() for path in targets}) < len(targets):
            raise InputError(f"{targets[0]}: --stack, --csv and --report need different files")
        self._check(targets)

    def _check(self, targets: Iterable[Path]) -> None:
        for target in targets:
            check_output(target, self._inputs.same_as(target), self._outputs.force)

    def _evaluate(self, item: Item) -> Scores:
        outputs, is_first = self._outputs, not self._scores
        self._only, self._only_plots = None, {}
        self._inputs.add([item.input])
        result = read_result(item.input)
        self._inputs.add(measurement_files(result, self._references.data))
        may_be_page = is_first and outputs.report is not None
        evaluation = evaluate(
            result, self._references, snapshots=may_be_page or bool(outputs.plots)
        )
        if outputs.export or outputs.plots or outputs.stack or outputs.report:
            picture = self._presenter.picture(evaluation)
            evaluation = replace(evaluation, picture=picture, treatment=self._presenter.steps)
        files = self._export(evaluation, item.output.stem)
        plots = _render_plots(evaluation) if outputs.plots else {}
        files += self._save_plots(plots, item.output.stem)
        if self._stack and evaluation.picture:
            self._stack.add(evaluation.picture, evaluation.scores, evaluation.place)
        if outputs.report:
            from phaselift_cli.report.html import Row

            self._rows.append(Row.of(evaluation))
        if may_be_page:
            self._only, self._only_plots = evaluation, plots
        return replace(evaluation.scores, files=[str(path) for path in files])

    def _export(self, evaluation: Evaluation, stem: str) -> list[Path]:
        folder, formats = self._outputs.export, self._outputs.formats
        if folder is None or evaluation.picture is None:
            return []
        pictures = {folder / stem: evaluation.picture}
        if evaluation.partner is not None:
            pictures[folder / f"{stem}_partner"] = Picture(evaluation.partner)
        if evaluation.modes is not None:
            modes = Picture(evaluation.modes, pixel_size=evaluation.pixel_size)
            pictures[folder / f"{stem}_modes"] = modes
        if slices := slices_picture(evaluation):
            pictures[folder / f"{stem}_slices"] = slices
        if (probe := evaluation.arrays.get("probe")) is not None:  # or a pupil, without a pixel
            pixel = evaluation.pixel_size if "positions" in evaluation.arrays else None
            picture = Picture(probe, pixel_size=pixel, pixel_aspect=evaluation.pixel_aspect)
            pictures[folder / f"{stem}_probe"] = picture
        self._check(
            path for at, each in pictures.items() for path in export_files(each, at, formats)
        )
        return [path for at, each in pictures.items() for path in export_picture(each, at, formats)]

    def _save_plots(self, plots: dict[str, bytes], stem: str) -> list[Path]:
        if (folder := self._outputs.plots) is None:
            return []
        files = {folder / f"{stem}_{name}.png": png for name, png in plots.items()}
        self._check(files)
        for path, png in files.items():
            write_bytes(path, png)
        return list(files)

    def _page(self) -> str:
        from phaselift_cli.report.html import batch_page, result_page

        if self._only is None:
            return batch_page(self._rows)
        return result_page(self._only, self._only_plots or _render_plots(self._only))


def _render_plots(evaluation: Evaluation) -> dict[str, bytes]:
    from phaselift_cli.report.plots import render_plots

    return render_plots(evaluation)
