"""Imports run one way, and the base install needs no extra."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from bigspatial_jax.options.table import MODELS

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bigspatial_jax"


def imports():
    """For each module, those of the package that it names, for its types too."""
    files = {f.relative_to(PACKAGE): f for f in PACKAGE.rglob("*.py")}
    files |= {f.relative_to(ROOT): f for f in (ROOT / "experiments").glob("*.py")}
    files = {".".join(name.with_suffix("").parts): file for name, file in files.items()}
    graph = {}
    for name, file in files.items():
        named = set()
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                named |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = ".".join(filter(None, [name.split(".")[0] * node.level, node.module]))
                named |= {module, *(f"{module}.{each.name}" for each in node.names)}
        named = {each.removeprefix("bigspatial_jax.") for each in named}
        # A module does not depend on the folder that it lies in, but on any other that it names.
        named |= {f"{each}.__init__" for each in named if not name.startswith(f"{each}.")}
        graph[name] = named & files.keys() - {name}
    return graph


def row_numbers(heading, column):
    """For each name in that column of the manual's table under a heading."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    lines = page.partition(heading)[2].partition("\n## ")[0].splitlines()
    cells = [line.split("|")[column] for line in lines if line.startswith("| ")]
    return {name: k for k, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def test_imports_have_no_cycle_and_run_down_the_manuals_table():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    depth = row_numbers("# Architecture", 1) | {"__main__": -1, "__init__": -1}
    pairs = {(a.split(".")[0], b.split(".")[0]) for a, named in graph.items() for b in named}
    assert {("fitting", "posterior"), ("experiments", "harness")} <= pairs
    assert [(a, b) for a, b in pairs if depth[a] > depth[b] or (a != b and (b, a) in pairs)] == []


def test_only_a_models_own_folder_imports_it_or_compares_with_its_name():
    def folder(name):
        parts = name.split(".")
        return parts[1] if parts[0] == "models" and len(parts) > 2 else None

    graph = {a: named for a, named in imports().items() if not a.startswith("experiments")}
    pairs = {(folder(a), folder(b)) for a, named in graph.items() for b in named if folder(b)}
    # Others build on the stationary Matérn, and a tree's leaves are regions.
    assert {(a, b) for a, b in pairs if a != b and (not a or b != "stationary")} == {
        ("treed", "regional")
    }
    names = {*MODELS, "collapsed", "gibbs", "dynamic", "gneiting", "binomial", "poisson"}
    attributes = {"random_tree", "fixed_tree", "collapsed", "dynamic", "time_model"}
    for name in (name for name in graph if not folder(name)):
        nodes = [*ast.walk(ast.parse((PACKAGE / f"{name.replace('.', '/')}.py").read_bytes()))]
        compared = [n for node in nodes if isinstance(node, ast.Compare) for n in ast.walk(node)]
        assert not names & {n.value for n in compared if isinstance(n, ast.Constant)}, name
        assert not attributes & {n.attr for n in nodes if isinstance(n, ast.Attribute)}, name


def test_every_folder_is_small_and_no_module_lies_loose():
    sizes = Counter(file.parent for file in PACKAGE.rglob("*.py"))
    assert max(sizes.values()) <= 20
    assert {file.stem for file in PACKAGE.glob("*.py")} == {"__init__", "__main__"}


def test_without_the_treed_model_the_others_work(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / PACKAGE.name)
    shutil.rmtree(copy / "models/treed")
    lines = (copy / "options/table.py").read_text(encoding="utf-8").splitlines(keepends=True)
    kept = "".join(line for line in lines if "treed" not in line)
    assert kept.count("\n") == len(lines) - 1
    (copy / "options/table.py").write_text(kept, encoding="utf-8")
    code = f"""
import pkgutil, warnings, bigspatial_jax as bsj
warnings.simplefilter("ignore")
for each in pkgutil.walk_packages(bsj.__path__, "bigspatial_jax."):
    each.name.endswith("__main__") or __import__(each.name)
import bigspatial_jax.experiments
from bigspatial_jax.cli.parser import build_parser
from pathlib import Path
build_parser()
for run in Path({str(ROOT)!r}).glob("tests/workflow/format*/*/summary.csv"):
    "treed" in run.parent.name or bsj.load(run.parent).describe()
table = {{"x": [0.0, 1, 2, 3, 5, 8], "z": [1.0, 2, 4, 3, 1, 0]}}
frame = __import__("pandas").DataFrame(table)
print(len(bsj.fit(frame, "x", "z", method="map", progress=False).predict(frame)), bsj.__file__)
bsj.fit(frame, "x", "z", model="treed")
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(f"6 {copy}"), done.stderr
    assert "model must be one of stationary, varying, spectral; got 'treed'" in done.stderr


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
