"""Loading the numerical libraries, which takes longer than a small reconstruction."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def starting_up() -> Iterator[None]:
    """Wrap a command's late imports. What they create lives to the end, so it is never swept."""
    from phaselift_cli.core.resources import limit_blas_threads

    limit_blas_threads()  # before NumPy starts its threads
    if "numpy" in sys.modules:  # inside another program, whose collector is its own affair
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
