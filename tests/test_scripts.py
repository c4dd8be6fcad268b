"""The benchmarks' tables go to their own places in the manual."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "scripts")
    return importlib.import_module("benchmark")


def test_each_part_replaces_one_table_and_nothing_else(benchmark):
    page = benchmark.PAGE.read_text(encoding="utf-8")
    for part in benchmark.PARTS:
        before, after = benchmark.with_table(page, part, r"| \1 |").split("\n| \\1 |\n")
        old = page.removeprefix(before).removesuffix(after)
        assert old.split()
        assert all(line.startswith("|") for line in old.strip().splitlines())
    with pytest.raises(SystemExit, match="needs one"):
        benchmark.with_table(page, "other", "")
