"""Every choice that steers a solver, typed and checked. The config file extends these."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from phaselift_cli.problems.base import Calibrate

MAX_MODES, MAX_SLICES = 32, 64


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


Number = Annotated[float, BeforeValidator(_not_a_switch), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=0, le=10**9)]
Count = Annotated[Whole, Field(ge=1)]
Weight = Annotated[NonNegative, Field(le=1e6)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class SpaceSettings(Section):
    kind: Literal["sobolev", "l2"] = "sobolev"
    mu: tuple[Annotated[Weight, Field(ge=1e-6)], Weight, Weight] = (0.25, 1.0, 1.0)


class FidelitySettings(Section):
    kind: Literal["auto", "exact", "tikhonov", "ball", "poisson"] = "auto"
    alpha: Positive | None = None
    noise: Annotated[Positive, Field(lt=1)] | None = None
    weights: bool = True

    @model_validator(mode="after")
    def _parameters_fit_kind(self) -> Self:
        if self.alpha is not None and self.kind not in ("tikhonov", "poisson"):
            raise ValueError(f"alpha belongs to kind tikhonov or poisson, not {self.kind}")
        if self.noise is not None and self.kind != "ball":
            raise ValueError(f"noise belongs to kind ball, not {self.kind}")
        if self.kind == "tikhonov" and self.alpha is None:
            raise ValueError("kind tikhonov needs alpha; kind auto chooses it from the data")
        if self.kind == "ball" and self.noise is None:
            raise ValueError("kind ball needs noise, the noise norm as a fraction of the data's")
        return self


class SolverSettings(Section):
    algorithm: Literal["primal-dual", "forward-backward", "fista", "admm"] = "primal-dual"
    iterations: Count = 1000
    tolerance: NonNegative = 1e-6
    max_rank: Annotated[Count, Field(le=1024)] = 5
    steps: Literal["auto", "safe"] = "auto"
    tau: Positive | None = None
    sigma: Positive | None = None
    theta: Annotated[NonNegative, Field(le=1)] = 1.0
    precondition: bool = True
    seed: Whole = 0

    @property
    def automatic(self) -> bool:
        return self.steps == "auto" and self.tau is None and self.sigma is None


class ThresholdingSettings(Section):
    method: Literal["block", "lanczos", "subspace", "dense"] = "block"
    k: Annotated[Count, Field(ge=2, le=2048)] = 10
    l: Annotated[Count, Field(le=1024)] = 5  # noqa: E741  (the paper's name)
    delta: Annotated[Positive, Field(lt=1)] | None = None
    warm_start: bool = True

    @model_validator(mode="after")
    def _room_to_restart(self) -> Self:
        if self.method == "lanczos" and self.l >= self.k:
            raise ValueError(f"l ({self.l}) must be smaller than k ({self.k})")
        return self


class ReweightingSettings(Section):
    every: Count = 10
    strength: Annotated[NonNegative, Field(lt=1)] = 0.5


class PriorSettings(Section):
    real: bool = False
    phase: Literal["positive", "negative"] | None = None
    tv: bool | None = None  # by default, wherever the strength is chosen from the data


def _names_or_word(value: Any) -> Any:
    """YAML reads `no` and `off` as false, and one name needs no brackets."""
    if value is None or isinstance(value, bool) or value in ([], ()):
        return "auto" if value is True else "none"
    if isinstance(value, str) and value.strip().lower() not in ("auto", "none"):
        return value.replace(",", " ").split()
    if not isinstance(value, str | list | tuple) or not all(isinstance(v, str) for v in value):
        raise ValueError("expected auto, none, or a list of names such as [gains, background]")
    return value.strip().lower() if isinstance(value, str) else value


def _auto_or_count(most: int) -> Any:
    def checked(value: Any) -> Any:
        if value != "auto" and not (str(value).isdecimal() and 1 <= int(value) <= most):
            raise ValueError(f"expected auto, or a whole number from 1 to {most}")
        return value

    return BeforeValidator(checked)


def _device(value: Any) -> str:
    if not re.fullmatch(r"cpu|mps|cuda(:[0-9]{1,3})?", name := str(value).strip().lower()):
        raise ValueError("expected cpu, cuda, a numbered one such as cuda:1, or mps")
    return name


class Settings(Section):
    space: SpaceSettings = SpaceSettings()
    fidelity: FidelitySettings = FidelitySettings()
    solver: SolverSettings = SolverSettings()
    thresholding: ThresholdingSettings = ThresholdingSettings()
    reweighting: ReweightingSettings | Literal[False] = ReweightingSettings()
    prior: PriorSettings = PriorSettings()
    polish: bool = True
    calibrate: Annotated[Calibrate, BeforeValidator(_names_or_word)] = "auto"
    modes: Annotated[Literal["auto"] | int, _auto_or_count(MAX_MODES)] = "auto"
    slices: Annotated[Literal["auto"] | int, _auto_or_count(MAX_SLICES)] = "auto"
    uncertainty: Literal["auto", "full"] = "auto"
    certificate: bool = False
    precision: Literal["single", "double"] = "single"
    engine: Literal["auto", "native", "numpy", "torch"] = "auto"
    device: Annotated[str, BeforeValidator(_device)] = "cpu"
