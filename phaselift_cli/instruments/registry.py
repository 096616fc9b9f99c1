"""Every instrument, by the name that `problem` takes. It loads no numerical library."""

from typing import NamedTuple

MASKED_FOURIER = "masked-fourier"
MASK_FLAGS = ("masks", "num_masks")


class Row(NamedTuple):
    place: str  # module and class, below this package
    clues: tuple[str, ...]  # the arrays or keys that imply it, if `problem` is not given
    flags: tuple[str, ...]  # the options of `simulate` that it takes, of those that not all do


REGISTRY = {
    MASKED_FOURIER: Row(
        "coded.instrument:Coded",
        ("masks",),
        (*MASK_FLAGS, "oversample", "photons", "coherence", "modes"),
    ),
    "ptychography": Row(
        "ptychography.instrument:Ptychography",
        ("positions", "scan_step", "voltage", "semiangle"),
        ("frames", "photons"),
    ),
    "through-focus": Row(
        "through_focus.instrument:ThroughFocus", ("defocus", "defocus_step"), ("frames", "photons")
    ),
    "pupil": Row("pupil.instrument:Pupil", (), ("frames", "photons")),
    "fourier-ptychography": Row(
        "fourier_ptychography.instrument:FourierPtychography", ("angles",), ("frames", "photons")
    ),
    "cdi": Row("cdi.instrument:Cdi", (), ("oversample", "photons")),
    "deconvolution": Row(
        "bilinear.instruments:DeconvolutionRig",
        ("blurred",),
        (*MASK_FLAGS, "kernel", "kernel_size"),
    ),
    "deautoconvolution": Row(
        "bilinear.instruments:DeautoconvolutionRig", ("autoconvolutions",), MASK_FLAGS
    ),
    "mri": Row("bilinear.instruments:Scanner", ("kspace",), ("coils", "acceleration")),
}


def owners_of(flag: str) -> list[str]:
    """The instruments that take an option of `simulate`; none if all do."""
    return [name for name, row in REGISTRY.items() if flag in row.flags]
