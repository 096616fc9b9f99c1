"""The verdict's fitted numbers. `python -m benchmarks.trust --fit` prints this table."""

from typing import NamedTuple


class Terms(NamedTuple):
    """Relative errors from each source. Their squares add up, each times its factor's."""

    bootstrap: float
    far: float  # a replicate starts nearby, and the run did not; nothing guides a rough image
    plain: float  # of a fit without a penalty, under which a replicate has lost its detail
    model: float  # the misfit that is no noise
    hidden: float  # the fewer the data, the more of a model's fault the image takes up
    slow: float  # a slow phase that stands out from the rest of the image


class Factors(NamedTuple):
    terms: Terms
    limit: float  # the estimated error up to which a result is good


FACTORS = {
    "coded diffraction": Factors(Terms(1.02, 0.0, 0.3, 0.35, 2.57, 0.0), 0.1),
    "far-field scan": Factors(Terms(1, 0, 0, 1, 0, 0), 0.11),
    "near-field scan": Factors(Terms(1, 0, 0, 1, 0, 0), 0.11),
    "Fourier ptychography": Factors(Terms(2.02, 0.0, 0.0, 0.88, 0.0, 1.38), 0.1),
    "through focus": Factors(Terms(1.86, 0.0, 0.0, 2.16, 0.0, 0.04), 0.1),
    "pupil": Factors(Terms(1.37, 0.0, 0.57, 0.88, 0.0, 0.0), 0.155),
}
