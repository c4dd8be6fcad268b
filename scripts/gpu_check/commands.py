"""The commands `check`, `table` and `pack` of scripts/gpu."""

import argparse
import json
import sys
from pathlib import Path

from bigspatial_jax.base import BigspatialError
from bigspatial_jax.harness import pages
from gpu_check import agreement, runner, tables
from gpu_check.pack import pack

_DOCS = Path(__file__).resolve().parents[2] / "docs"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("scripts/gpu")
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser(
        "check", help="compare a GPU with the CPU, and time both"
    ).add_argument
    add("parts", nargs="*", metavar="PART", help=f"default: {', '.join(runner.WEIGHTS)}")
    add("--out", type=Path, default=Path("gpu-check.json"), help="the JSON file to add to")
    add("--case", action="append", choices=agreement.NAMES, help="only this one; repeatable")
    add("--forced", action="store_true", help="run the code for a GPU on the CPU")
    add("--small", action="store_true", help="reduce all the sizes")
    add("--minutes", type=float, default=runner.WHOLE_LIMIT, help="for all the parts together")
    add = commands.add_parser("table", help="put a check's tables in the manual").add_argument
    add("results", type=Path, nargs="+", metavar="FILE", help="of checks; later ones prevail")
    add = commands.add_parser("pack", help="make a folder from which the check runs").add_argument
    add("folder", type=Path, metavar="FOLDER")
    return parser


def _check(arguments: argparse.Namespace) -> int:
    for part in set(arguments.parts) - runner.WEIGHTS.keys():
        raise BigspatialError(f"There is no part {part}; choose among {', '.join(runner.WEIGHTS)}.")
    mode = {"side": "forced" if arguments.forced else "gpu", "small": arguments.small}
    results = runner.Results(arguments.out, mode)
    check = runner.Check(results, **mode)
    check.run(arguments.parts or list(runner.WEIGHTS), arguments.case or (), arguments.minutes)
    print("", tables.markdown(results.found), sep="\n")
    if faults := tables.faults(results.found):
        raise BigspatialError(f"See {arguments.out} for these faults: {'; '.join(faults)}.")
    return 0


def main() -> int:
    """Run a command, and return its exit status."""
    arguments = _parser().parse_args()
    try:
        if arguments.command == "check":
            return _check(arguments)
        if arguments.command == "pack":
            print(f"{arguments.folder} has {pack(arguments.folder) / 1e6:.1f} MB.")
            return 0
        text = tables.markdown(
            tables.merged([json.loads(f.read_bytes()) for f in arguments.results])
        )
        if not (filled := pages.fill(_DOCS, "gpu", text)):
            raise BigspatialError(f"No page in {_DOCS} has <!-- gpu --> and <!-- end -->.")
        print(f"The tables are in {filled[0]}.")
        return 0
    except (BigspatialError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
