"""A calibration in the user's units, and in sentences that name the key to set."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from phaselift_cli.models.base import Params
from phaselift_cli.models.bench.model import BenchModel
from phaselift_cli.models.bench.modulator import Modulator
from phaselift_cli.problems.base import Finding

CURVE_POINTS = 17
LEFT_OVER = 0.25  # the error over the detail's share, as simulations show it


class Stated(NamedTuple):
    """What the user said of the bench, where a calibration may correct it."""

    level_2pi: float | None = None
    distance: float | None = None  # in metres
    is_near: bool = False


def in_users_units(
    bench: BenchModel, values: Params, names: Collection[str], count: float
) -> dict[str, Any]:
    """`count` is the solver's unit of intensity."""
    modulator = Modulator(bench.commands, bench.image_shape, 1, values)
    commanded = np.linspace(*bench.commands.span, CURVE_POINTS)
    leak = float(np.sum(values["zero_order"] ** 2))
    found = {
        **{name: values[name] for name in ("scale", "aspect", "rotation", "offset", "stroke")},
        "curve": np.array([commanded, modulator.response(commanded)]),
        "crosstalk": values["crosstalk"],
        "zero_order": leak / (1 + leak),
        "gains": values["gains"],
        "background": count
        * float(values["background"] @ bench.background_shapes.mean(axis=(1, 2))),
        "blur": max(float(values["blur"]), 0) ** 0.5,
        "envelope": values["envelope"],
    }
    return {name: np.round(each, 6).tolist() for name, each in found.items() if name in names}


def remarks(found: Mapping[str, Any], stated: Stated, mean_level: float) -> Iterator[str]:
    """Only what is large enough to matter."""
    yield from _of_modulator(found, stated)
    yield from _of_camera(found, stated)
    if np.ptp(gains := np.array(found.get("gains", 1))) > 0.02:
        listed = ", ".join(f"{each:.3g}" for each in gains[:16]) + ", ..." * (gains.size > 16)
        yield f"The frames are unevenly exposed, by [{listed}]: see data.exposure."
    if abs(level := found.get("background", 0)) > 0.01 * mean_level:
        yield (
            f"The frames hold a background of {level:.3g}, which is {level / mean_level:.1%} of "
            "their mean: stray light, or a wrong data.dark."
        )
    if count := found.get("outliers"):
        yield (
            f"Left out {count:,} outlier{'s' * (count > 1)}, such as hot pixels give; "
            "data.valid can mark them."
        )


def _of_modulator(found: Mapping[str, Any], stated: Stated) -> Iterator[str]:
    if abs((stroke := found.get("stroke", 1)) - 1) > 0.01:
        if stated.level_2pi:
            level = stated.level_2pi / stroke
            shown = f"{level:.0f}" if abs(level) >= 100 else f"{level:.3g}"
            yield f"2π is at level {shown}, not {stated.level_2pi:g}: set data.mask_2pi: {shown}."
        else:
            yield f"The masks' phases are {stroke:.3f} times those given; see data.mask_2pi."
    if "curve" in found:
        commanded, true = np.array(found["curve"])
        if (bend := np.abs(true - stroke * commanded).max()) > 0.05:
            yield f"The phase is not linear in the grey level: it departs by up to {bend:.2f} rad."
    if (width := found.get("crosstalk", 0)) > 0.05:
        yield f"Crosstalk blurs the masks by {width:.2f} of their pixels."
    if (share := found.get("zero_order", 0)) > 0.002:
        yield f"{share:.1%} of the light is not modulated."


def _of_camera(found: Mapping[str, Any], stated: Stated) -> Iterator[str]:
    if abs((scale := found.get("scale", 1)) - 1) > 0.001:
        if stated.distance:
            what = "distance" if stated.is_near else "distance or focal length"
            true, given = (f"{1e3 * stated.distance * each:.4g} mm" for each in (scale, 1))
            yield f"The {what} is {true}, not {given}: set optics.distance: {true}."
        else:
            yield f"The patterns are {scale:.4f} times the frames' period: state the optics keys."
    if abs((aspect := found.get("aspect", 1)) - 1) > 0.001:
        yield f"The patterns are {aspect:.4f} times as tall as they are wide."
    if abs(angle := found.get("rotation", 0)) > 0.03:
        sense = "anticlockwise" if angle > 0 else "clockwise"
        yield f"The patterns are turned by {abs(angle):.2f}° {sense} against the masks."
    rows, columns = found.get("offset", (0, 0))
    if np.hypot(rows, columns) > 1:
        yield (
            f"The beam lies {rows:+.1f} rows and {columns:+.1f} columns from its stated place "
            "(data.zero_frequency), or the specimen tilts it so far."
        )
    if (blur := found.get("blur", 0)) > 0.3:
        yield (
            f"The camera blurs by {blur:.2f} of its pixels, or the light is partially coherent, "
            "which looks the same: for its modes, set modes to a number."
        )


def of_detail(p: Params) -> list[Finding]:
    """A close fit says little once the detail is free, so its size must speak for the error."""
    if not len(p.get("detail", ())):
        return []
    share = float(np.linalg.norm(p["detail"]) / 2 / np.linalg.norm(p["detail_anchor"]))
    error = LEFT_OVER * share
    reason = (
        f"Detail finer than a mask pixel, or a fault that looks like it, makes {share:.0%} of the "
        f"field. It leaves an error of about {error:.0%}, which more masks would lower."
    )
    return [Finding("good" if error < 0.07 else "uncertain", reason * (error > 0.02), error)]
