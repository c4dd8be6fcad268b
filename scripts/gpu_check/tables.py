"""The manual's tables, from the JSON file of a check."""

from collections.abc import Iterable, Iterator
from typing import Any

from gpu_check import agreement, timings

_FAULTS = ("FAILED", "DIFFERS")

Found = dict[str, Any]


def faults(found: Found) -> list[str]:
    """The steps that failed, or whose results differ from the CPU's."""
    return [
        f"{name}: {step}"
        for part in ("agreement", *timings.PARTS)
        for name, steps in found.get(part, {}).items()
        for step, result in steps.items()
        if result.get("status") in _FAULTS
    ]


def _table(heads: list[str], rows: Iterable[list[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) if len(lines) > 2 else ""


def _agreement_rows(cases: Found) -> Iterator[list[str]]:
    for name in (name for name in agreement.NAMES if name in cases):
        steps: dict[str, list[str]] = {}
        for step, result in cases[name].items():
            steps.setdefault(result["status"], []).append(step.replace("_", " "))
        agreed = ", ".join(steps.pop("agrees", []))
        others = "; ".join(f"{status}: {', '.join(names)}" for status, names in steps.items())
        yield [name, cases[name].get("fit", {}).get("sampler", ""), agreed, others]


def _seconds(result: Found) -> str:
    if "running" in result:
        return " + ".join(f"{float(f'{result[key]:.3g}'):g}" for key in ("compiling", "running"))
    if result.get("status") == "cut" and result["seconds"]:
        return f"over {result['seconds']}"
    return "FAILED" if result.get("status") == "FAILED" else "not run"


def _time_rows(found: Found) -> Iterator[list[str]]:
    for part in timings.PARTS:
        for name, sides in found.get(part, {}).items():
            own, cpu = (sides.get(side, {}) for side in (found["mode"]["side"], "cpu"))
            both = "running" in own and "running" in cpu
            ratio = f"{cpu['running'] / own['running']:.2f}" if both else ""
            scores = " / ".join(f"{each['crps']:.4f}" for each in (own, cpu) if "crps" in each)
            yield [name, _seconds(own), _seconds(cpu), ratio, scores]


def markdown(found: Found) -> str:
    """A sentence on the machine, a table of times, and one of agreement."""
    machine = found["machine"]["machine"][found["mode"]["side"]]
    versions, size = machine["versions"], "reduced" if found["mode"]["small"] else "full"
    sentence = (
        f"On the {machine['device']}, beside {machine['cores']} cores of the same machine, at "
        f"{size} size, with Python {versions['python']} and JAX {versions['jax']}.\n"
    )
    heads = ["job", "device: compiling + running, s", "CPU: the same", "times faster, running"]
    times = _table([*heads, "CRPS, device / CPU"], _time_rows(found))
    heads = ["case", "sampler", "agrees with the CPU in", "otherwise"]
    agreed = _table(heads, _agreement_rows(found.get("agreement", {})))
    return "\n".join(part for part in (sentence, times, agreed) if part)
