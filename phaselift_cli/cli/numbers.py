"""Option types for numbers as people type them."""

import math
import re
from typing import Any

import click


class Finite(click.FloatRange):
    """click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if re.fullmatch(r"[\d.]+ ?%|\d+,\d+", str(value)):
            self.fail(
                f"{value}: write a plain number with a decimal point, such as 0.05.", param, ctx
            )
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        match = re.fullmatch(r"([1-9][0-9]{0,8})(?: *[xX×,] *([1-9][0-9]{0,8}))?", value.strip())
        if match is None:
            self.fail(f"{value!r} is not a size, such as 128 or 96x128.", param, ctx)
        return int(match[1]), int(match[2] or match[1])
