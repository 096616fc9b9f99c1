"""The panels that follow the image in a report, in their order."""

from collections.abc import Callable
from functools import partial

from phaselift_cli.report import coherence, scan
from phaselift_cli.report.aberrations import aberrations
from phaselift_cli.report.calibration import calibration
from phaselift_cli.report.evaluation import Evaluation
from phaselift_cli.report.figures import map_row
from phaselift_cli.report.maps import amplitude_map, mosaic, phase_map
from phaselift_cli.report.panel import Panel
from phaselift_cli.report.quantities import exported, uncertainty


def partner(evaluation: Evaluation) -> Panel | None:
    if evaluation.partner is None:
        return None
    image = mosaic(evaluation.partner)
    maps = [
        amplitude_map(image, title="Partner amplitude"),
        phase_map(image, title="Partner phase"),
    ]
    caption = "The problem's second unknown. A stack is laid out frame by frame."
    return Panel("partner", "Partner", caption, partial(map_row, maps))


# Each gives None for a result that has nothing for it to show.
PANELS: list[Callable[[Evaluation], Panel | None]] = [
    exported,
    uncertainty,
    partner,
    aberrations,
    scan.probe,
    scan.positions,
    scan.angles,
    coherence.modes,
    coherence.coherence,
    calibration,
]


def panels_of(evaluation: Evaluation) -> list[Panel]:
    return [panel for make in PANELS if (panel := make(evaluation))]
