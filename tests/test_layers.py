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
    files = {
        ".".join(f.relative_to(PACKAGE).with_suffix("").parts): f for f in PACKAGE.rglob("*.py")
    }
    graph = {}
    for name, file in files.items():
        # Imports under TYPE_CHECKING never run.
        parts = [n for n in ast.parse(file.read_bytes()).body if not isinstance(n, ast.If)]
        nodes = [n for part in parts for n in ast.walk(part) if isinstance(n, ast.ImportFrom)]
        named = {n.module for n in nodes} | {f"{n.module}.{a.name}" for n in nodes for a in n.names}
        graph[name] = {each.removeprefix("bigspatial_jax.") for each in named} & files.keys()
    return graph


def test_imports_have_no_cycle_and_run_down_the_manuals_table():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("\n## ")[0]
    rows = [line.split("|")[1] for line in page.splitlines() if line.startswith("| `")]
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    depth |= {"__main__": -1}
    pairs = {(a.split(".")[0], b.split(".")[0]) for a, named in graph.items() for b in named}
    assert ("workflow", "models") in pairs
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
