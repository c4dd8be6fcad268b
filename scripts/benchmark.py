"""Run the benchmarks one after another, and print their tables or put them in the manual."""

import argparse
import os
import sys
from pathlib import Path

from measuring import process

from bigspatial_jax.harness import pages

SCRIPTS = Path(__file__).resolve().parent
PAGE = SCRIPTS.parent / "docs" / "performance.md"
_METHODS = ("--fit=--method map", "--fit=--method mcmc")
# A word "--python" is followed by the interpreters.
PARTS = {
    "likelihood": ["benchmark_likelihood.py", "--python"],
    "heaton": ["benchmark_job.py", "heaton_satellite", *_METHODS, "--python"],
    "argo": ["benchmark_job.py", "argo2016", *_METHODS, "--fit=--model varying --method laplace"],
    "accuracy": ["benchmark_accuracy.py"],
    "small": ["benchmark_size.py", "small", "--python"],
    "large": ["benchmark_size.py", "large"],
    "simulation": ["benchmark_simulation.py", "speed"],
}


def with_table(page: str, part: str, table: str) -> str:
    """The page, with `table` between that part's two comments."""
    page, count = pages.with_table(page, part, table)
    if count != 1:
        sys.exit(f"{PAGE} needs one <!-- {part} --> ... <!-- end -->")
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}")
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="to run ours in")
    parser.add_argument("--write", action="store_true", help="rewrite docs/performance.md's tables")
    arguments = parser.parse_args()
    for part in set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {part}")
    device = "import jax; print(jax.devices()[0].device_kind)"
    print("Device:", process([sys.executable, "-c", device]).printed, flush=True)
    for part in arguments.parts or PARTS:
        script, *words = PARTS[part]
        if "--python" in words:
            words += map(os.path.abspath, arguments.python)
        if part == "accuracy" and arguments.write:
            words += ["--figure", str(PAGE.parent / "figures" / "accuracy.png")]
        printed = process([sys.executable, str(SCRIPTS / script), *words]).printed
        table = "\n".join(line for line in printed.splitlines() if line.startswith("|"))
        print(f"{part}\n\n{table}\n", flush=True)
        if arguments.write:
            page = with_table(PAGE.read_text(encoding="utf-8"), part, table)
            PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
