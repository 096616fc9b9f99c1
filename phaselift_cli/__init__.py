"""Tensor-free PhaseLift."""

TYPE_CHECKING = False  # importing `typing` would delay the moment from which Ctrl-C is caught
if TYPE_CHECKING:
    from typing import Any

    from phaselift_cli.api import (
        BilinearOperator,
        InputError,
        LinearOperator,
        Outcome,
        QuadraticOperator,
        check_adjoints,
        retrieve_phase,
        solve,
    )

__version__ = "0.1.0"
__all__ = [
    "BilinearOperator",
    "InputError",
    "LinearOperator",
    "Outcome",
    "QuadraticOperator",
    "check_adjoints",
    "retrieve_phase",
    "solve",
]


def __getattr__(name: str) -> "Any":
    """Imports the numerical libraries on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from phaselift_cli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
