"""A finished run and a memory estimate, in words."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from phaselift_cli.io.limits import format_bytes
from phaselift_cli.text import printable
from phaselift_cli.workflows.running.batch import Item
from phaselift_cli.workflows.running.job import Need
from phaselift_cli.workflows.running.progress import format_seconds


def describe_result(record: Mapping[str, Any], brief: bool, with_warnings: bool) -> Iterator[str]:
    """In a batch, a good result takes one line."""
    name, verdict = record["input"], record["verdict"]
    if record.get("skipped"):
        yield f"{name}: skipped, as {record['output']} is finished (verdict: {verdict})"
        return
    for warning in record["warnings"] if with_warnings else ():
        yield f"warning: {name}: {warning}"
    figures = (
        f"residual {record['residual']:.2e}, rank {record['rank']}, "
        f"{record['iterations']} iterations, {format_seconds(record['seconds'])}"
    )
    if record.get("amplitude_residual") and record["details"].get("calibration"):
        figures = f"amplitude residual {record['amplitude_residual']:.3g}, {figures}"
    fidelity = _describe_fidelity(record["details"])
    if brief:
        yield f"{name}: {verdict}; {figures}; fidelity {fidelity}"
    else:
        yield f"{name}: {figures}; stopped: {record['stop_reason']}"
        yield f"fidelity: {fidelity}"
        yield f"verdict: {verdict}"
    if not brief or verdict != "good":
        yield from (f"  {reason}" for reason in record["reasons"])
    if certificate := record["details"].get("certificate"):
        yield f"certificate: {certificate['meaning']}"


def describe_verdicts(verdicts: Counter[str]) -> str:
    counts = ", ".join(f"{count} {verdict}" for verdict, count in sorted(verdicts.items()))
    return f"{verdicts.total()} items done: {counts}"


def describe_estimate(item: Item, need: Need) -> str:
    plan = need.sizes.memory
    image, data = ("×".join(map(str, shape)) for shape in (need.sizes.image, need.sizes.data))
    return printable(
        f"{item.input}: image {image}, data {data}; "
        f"needs about {format_bytes(plan.bytes)} of memory "
        f"(at least {format_bytes(plan.minimum_bytes)}); "
        f"{'fits' if plan.fits else 'does not fit'} in {format_bytes(need.budget)}"
    )


def estimate_record(item: Item, need: Need) -> dict[str, Any]:
    return {
        "input": item.input,
        "output": item.output,
        "status": "dry-run",
        "image_shape": need.sizes.image,
        "data_shape": need.sizes.data,
        "memory_bytes": need.sizes.memory.bytes,
        "minimum_bytes": need.sizes.memory.minimum_bytes,
        "budget_bytes": need.budget,
        "fits": need.sizes.memory.fits,
    }


def _describe_fidelity(details: Mapping[str, Any]) -> str:
    text = str(details.get("fidelity"))
    if details.get("alpha"):
        text += f", alpha {details['alpha']:.3g}"
    if details.get("noise"):
        text += f", noise {100 * details['noise']:.2g} % of the data"
    return text
