"""Tensor-free PhaseLift."""

from phaselift_cli.version import __version__ as __version__

TYPE_CHECKING = False  # importing `typing` would delay the moment from which Ctrl-C is caught
if TYPE_CHECKING:
    from typing import Any

    from phaselift_cli.api import reconstruct as reconstruct
    from phaselift_cli.api import retrieve_phase as retrieve_phase
    from phaselift_cli.api import solve as solve
    from phaselift_cli.errors import InputError as InputError
    from phaselift_cli.problems.operators import BilinearOperator as BilinearOperator
    from phaselift_cli.problems.operators import LinearOperator as LinearOperator
    from phaselift_cli.problems.operators import QuadraticOperator as QuadraticOperator
    from phaselift_cli.problems.operators import check_adjoints as check_adjoints
    from phaselift_cli.workflows.outcome import Outcome as Outcome
    from phaselift_cli.workflows.outcome import load as load

_HOMES = {
    **dict.fromkeys(("reconstruct", "retrieve_phase", "solve"), "api"),
    **dict.fromkeys(("load", "Outcome"), "workflows.outcome"),
    **dict.fromkeys(
        ("BilinearOperator", "LinearOperator", "QuadraticOperator", "check_adjoints"),
        "problems.operators",
    ),
    "InputError": "errors",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> "Any":
    """Imports the numerical libraries on first use, so that the command starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
