"""Notices when falling figures have stopped falling."""

from phaselift_cli.core.state import Stateful


class Stall(Stateful):
    kept = ("records", "waited")

    def __init__(self, patience: float, factor: float) -> None:
        """Stalled once no figure has beaten `factor` times its record for `patience` steps."""
        self._patience, self._factor = patience, factor
        self.records: list[float] = []
        self.waited = 0

    def observe(self, *figures: float) -> None:
        self.waited += 1
        self.records = self.records or list(figures)
        for index, figure in enumerate(figures):
            if figure < self._factor * self.records[index]:
                self.records[index], self.waited = figure, 0

    def reset(self) -> None:
        self.records, self.waited = [], 0

    @property
    def stalled(self) -> bool:
        return self.waited >= self._patience
