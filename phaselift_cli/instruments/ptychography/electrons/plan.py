"""The plan of a scan with electrons: that of any scan, from a search of its own."""

from typing import Any

from phaselift_cli.instruments.ptychography.coarse_search import CoarseSearch
from phaselift_cli.instruments.ptychography.electrons.problem import ElectronScan
from phaselift_cli.instruments.ptychography.electrons.search import ElectronSearch
from phaselift_cli.instruments.ptychography.plan import ScanCalibration, ScanPlan
from phaselift_cli.solvers.steps import Steps


class ElectronCalibration(ScanCalibration):
    def search(self, scan: Any) -> CoarseSearch:
        return ElectronSearch(scan, self.settings.slices)

    def steps(self) -> Steps[None]:
        yield from super().steps()
        if len(self.allowed("probe", "rotation")) == 2:
            self.run.change("twin", ElectronScan.with_bright_atoms)  # type: ignore[arg-type]


class ElectronPlan(ScanPlan):
    calibration_class = ElectronCalibration
