"""The built-in bilinear problems, by the name that a measurement file gives them."""

from phaselift_cli.instruments.bilinear.deautoconvolution import Deautoconvolution
from phaselift_cli.instruments.bilinear.deconvolution import Deconvolution
from phaselift_cli.instruments.bilinear.mri import ParallelMri

PROBLEMS: dict[str, type[Deconvolution | Deautoconvolution | ParallelMri]] = {
    kind.name: kind for kind in (Deconvolution, Deautoconvolution, ParallelMri)
}
