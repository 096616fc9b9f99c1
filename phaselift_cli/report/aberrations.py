"""The Zernike coefficients of a pupil."""

from functools import partial

from matplotlib.figure import Figure

from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import WIDTH
from phaselift_cli.report.panel import Panel

NAMES = {
    4: "defocus",
    5: "oblique astigmatism",
    6: "vertical astigmatism",
    7: "vertical coma",
    8: "horizontal coma",
    9: "vertical trefoil",
    10: "oblique trefoil",
    11: "spherical",
}


def aberrations(evaluation: Evaluation) -> Panel | None:
    found = {int(index): each for index, each in evaluation.details.get("zernike", {}).items()}
    if not (terms := {index: each for index, each in found.items() if index >= min(NAMES)}):
        return None
    rows = [(str(index), NAMES[index], f"{terms[index]:z.3f}") for index in NAMES if index in terms]
    table = [("Noll index", "Name", "rad rms"), *rows]
    caption = "The pupil's phase as Zernike terms, without piston and tilt."
    return Panel("aberrations", "Aberrations", caption, partial(_bars, terms), table)


def _bars(terms: dict[int, float]) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.8))
    axes = figure.subplots()
    axes.bar(list(terms), list(terms.values()))
    axes.axhline(0, color="#888888", linewidth=1)
    axes.set(xlabel="Noll index", ylabel="rad rms", xticks=list(terms))
    return figure
