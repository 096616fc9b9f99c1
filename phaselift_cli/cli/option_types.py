"""Option types for numbers, sizes and lists, as people type them."""

import math
import re
from typing import Any

import click
from click.shell_completion import CompletionItem

LONGEST_RANGE = 1000
optics_option = click.option(
    "--set",
    "optics",
    multiple=True,
    metavar="optics.KEY=VALUE",
    help="A number of the instrument, such as 'optics.wavelength=633 nm'.",
)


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


def size(value: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9][0-9]{0,8})(?: *[xX×,] *([1-9][0-9]{0,8}))?", value.strip())
    if match is None:
        raise click.BadParameter(f"{value!r} is not a size, such as 128 or 96x128.")
    return int(match[1]), int(match[2] or match[1])


class CommaList(click.ParamType):
    """`a,b,c`. In a list of whole numbers, `2-5` stands for 2,3,4,5."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, list):
            return value
        if isinstance(self.item, click.types.FloatParamType) and re.search(r"\d,0\d", str(value)):
            self.fail(f"{value}: commas separate values; use a decimal point", param, ctx)
        items: list[Any] = []
        for word in re.split(r"\s*,\s*|\s+", str(value).strip(", ")):
            span = re.fullmatch(r"([0-9]+)[-–]([0-9]+)", word)
            if span and isinstance(self.item, click.types.IntParamType):
                first, last = (self.item(end, param, ctx) for end in span.groups())
                if not 0 <= last - first < LONGEST_RANGE:
                    self.fail(f"{word} must rise, by less than {LONGEST_RANGE}", param, ctx)
                items += range(first, last + 1)
            else:
                items.append(self.item.convert(word, param, ctx))
        return items

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        done, comma, last = incomplete.rpartition(",")
        endings = self.item.shell_complete(ctx, param, last)
        return [CompletionItem(done + comma + ending.value) for ending in endings]


def joined(_ctx: click.Context, _param: click.Parameter, lists: tuple[list, ...]) -> tuple:
    """The callback of a repeatable CommaList option: its distinct values, in the order given."""
    return tuple(dict.fromkeys(value for values in lists for value in values))
