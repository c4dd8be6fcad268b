"""Imports run one way, and the base install needs no extra."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bigspatial_jax"


def imports():
    """For each module, those of the package that it names."""
    files = {f.relative_to(PACKAGE): f for f in PACKAGE.rglob("*.py")}
    files |= {f.relative_to(ROOT): f for f in (ROOT / "experiments").glob("*.py")}
    files = {".".join(name.with_suffix("").parts): file for name, file in files.items()}
    graph = {}
    for name, file in files.items():
        # Imports under TYPE_CHECKING never run.
        parts = [n for n in ast.parse(file.read_bytes()).body if not isinstance(n, ast.If)]
        named = set()
        for node in (n for part in parts for n in ast.walk(part)):
            if isinstance(node, ast.Import):
                named |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = ".".join(filter(None, [name.split(".")[0] * node.level, node.module]))
                named |= {module, *(f"{module}.{each.name}" for each in node.names)}
        graph[name] = {each.removeprefix("bigspatial_jax.") for each in named} & files.keys()
    return graph


def row_numbers(heading, column):
    """For each name in that column of the manual's table under a heading."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    lines = page.partition(heading)[2].partition("\n## ")[0].splitlines()
    cells = [line.split("|")[column] for line in lines if line.startswith("| ")]
    return {name: k for k, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def test_the_workflow_imports_only_its_earlier_stages():
    stage = {f"workflow.{name}": k for name, k in row_numbers("## The workflow", 2).items()}
    graph = {name: named for name, named in imports().items() if name.startswith("workflow.")}
    assert graph.keys() - {"workflow.__init__"} == stage.keys()
    assert [(a, b) for a in stage for b in graph[a] if stage.get(b, 0) > stage[a]] == []


def test_imports_have_no_cycle_and_run_down_the_manuals_table():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    depth = row_numbers("# Architecture", 1)
    depth |= {"__main__": -1}
    pairs = {(a.split(".")[0], b.split(".")[0]) for a, named in graph.items() for b in named}
    assert {("workflow", "models"), ("experiments", "harness")} <= pairs
    assert [(a, b) for a, b in pairs if depth[a] > depth[b]] == []


def test_no_extra_is_needed_to_import_everything_else():
    code = """
import sys
extras = "geopandas openpyxl pyarrow pyogrio pyproj python_calamine rasterio sklearn submitit"
for name in extras.split():
    sys.modules[name] = None
from bigspatial_jax import *
import bigspatial_jax as bsj, bigspatial_jax.cli.commands, bigspatial_jax.harness.app
try:
    bsj.SpatialRegressor
except bsj.MissingExtraError as error:
    print(error)
"""
    assert 'pip install ".[sklearn]"' in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )
