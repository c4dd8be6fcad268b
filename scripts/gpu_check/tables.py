"""The manual's tables, from the JSON file of a check."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from bigspatial_jax.base import InputError
from gpu_check import agreement, timings

_SOUND = ("agrees", "not offered", None)
# The share by which the two sides' CRPS may differ, at full size.
_CRPS_TOLERANCE = 0.01

Found = dict[str, Any]


def merged(checks: list[Found]) -> Found:
    """The results of several checks as one. A later result for a case or a job prevails."""
    if any(each["mode"] != checks[0]["mode"] for each in checks):
        raise InputError("These checks differ in --forced or --small, so they make no one table.")
    parts = {part for each in checks for part in each}
    return {
        part: {k: v for each in checks for k, v in each.get(part, {}).items()} for part in parts
    }


def _scores(found: Found, sides: Found) -> list[float]:
    """The CRPS on the device and on the CPU, where they ended. JSON holds NaN as null."""
    results = (sides.get(side, {}) for side in (found["mode"]["side"], "cpu"))
    return [
        math.nan if each["crps"] is None else each["crps"] for each in results if "crps" in each
    ]


def faults(found: Found) -> list[str]:
    """What failed, differs from the CPU, or could not be shown. The CPU's times may be cut."""
    listed = []
    for part in ("agreement", *timings.PARTS):
        for name, steps in found.get(part, {}).items():
            for step, result in steps.items():
                if (status := result.get("status")) not in _SOUND and (step, status) != (
                    "cpu",
                    "cut",
                ):
                    listed.append(f"{name}: {step} ({status})")
            scores, tolerance = (
                _scores(found, steps),
                1 if found["mode"]["small"] else _CRPS_TOLERANCE,
            )
            if scores and not abs(scores[0] / scores[-1] - 1) <= tolerance:
                listed.append(f"{name}: CRPS (DIFFERS)")
    return listed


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
        return f"process cut at {result['seconds']}"
    return "FAILED" if result.get("status") == "FAILED" else "not run"


def _times(own: Found, cpu: Found) -> list[str]:
    ratios = ["", ""]
    if "running" in own and "running" in cpu:
        wholes = [each["compiling"] + each["running"] for each in (own, cpu)]
        ratios = [f"{cpu['running'] / own['running']:.2f}", f"{wholes[1] / wholes[0]:.2f}"]
    return [_seconds(own), _seconds(cpu), *ratios]


def _time_rows(found: Found) -> Iterator[list[str]]:
    for part in timings.PARTS:
        for name, sides in found.get(part, {}).items():
            own, cpu = (sides.get(side, {}) for side in (found["mode"]["side"], "cpu"))
            scores = " / ".join(f"{score:.4f}" for score in _scores(found, sides))
            yield [name, *_times(own, cpu), scores]
            # A job may time a second call, under that call's name.
            for second in (key for key, value in own.items() if isinstance(value, dict)):
                yield [second, *_times(own[second], cpu.get(second, {})), ""]


def markdown(found: Found) -> str:
    """A sentence on the machine, a table of times, and one of agreement."""
    machine = found["machine"]["machine"][found["mode"]["side"]]
    versions, size = machine["versions"], "reduced" if found["mode"]["small"] else "full"
    sentence = (
        f"On the {machine['device']}, beside {machine['cores']} cores of the same machine, at "
        f"{size} size, with Python {versions['python']} and JAX {versions['jax']}.\n"
    )
    heads = ["job", "device: compiling + running, s", "CPU: the same", "times faster, running"]
    times = _table([*heads, "in all", "CRPS, device / CPU"], _time_rows(found))
    heads = ["case", "sampler", "agrees with the CPU in", "otherwise"]
    agreed = _table(heads, _agreement_rows(found.get("agreement", {})))
    return "\n".join(part for part in (sentence, times, agreed) if part)
