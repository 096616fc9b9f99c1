"""The verdict's fitted numbers. `python -m benchmarks.trust --fit` prints this table."""

from typing import NamedTuple


class Terms(NamedTuple):
    """Relative errors from each source. Their squares add up, each times its factor's."""

    bootstrap: float
    plain: float  # of a fit without a penalty, under which a replicate has lost its detail
    model: float  # the misfit that is no noise
    hidden: float  # the fewer the data, the more of a model's fault the image takes up
    slow: float  # a slow phase that stands out from the rest of the image


class Factors(NamedTuple):
    terms: Terms
    limit: float  # the estimated error up to which a result is good
    margin: float = 1.1  # of the error bars over that estimate


FACTORS = {
    "coded diffraction": Factors(Terms(1.08, 0.13, 0.8, 1.46, 0.0), 0.1, 1.35),
    "far-field scan": Factors(Terms(1.45, 0.5, 1.57, 0.0, 4.59), 0.1, 1.51),
    "near-field scan": Factors(Terms(1.73, 0.0, 0.8, 0.0, 0.0), 0.1, 1.56),
    "Fourier ptychography": Factors(Terms(2.08, 0.0, 1.1, 0.0, 2.35), 0.1, 1.24),
    "through focus": Factors(Terms(1.9, 0.0, 2.1, 0.0, 0.3), 0.1, 1.3),
    "pupil": Factors(Terms(1.37, 0.57, 0.88, 0.0, 0.0), 0.155, 1.42),
    "cdi": Factors(Terms(1.0, 0.0, 0.8, 0.0, 0.0), 0.12, 1.31),
    "hologram": Factors(Terms(1.0, 0.0, 0.8, 8.51, 0.71), 0.1, 1.9),
}
