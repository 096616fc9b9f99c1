"""The problems that can be simulated, and the options that only some of them take."""

PROBLEMS = ("masked-fourier", "deconvolution", "deautoconvolution", "mri")
TAKEN_BY = {
    "masks": PROBLEMS[:3],
    "num_masks": PROBLEMS[:3],
    "oversample": ("masked-fourier",),
    "photons": ("masked-fourier",),
    "kernel": ("deconvolution",),
    "kernel_size": ("deconvolution",),
    "coils": ("mri",),
    "acceleration": ("mri",),
}
