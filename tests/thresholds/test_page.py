"""The manual's table of thresholds names only constants, functions and tests that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def rows():
    """The cells of each row that names a source file."""
    lines = (ROOT / "docs/thresholds.md").read_text(encoding="utf-8").splitlines()
    found = [line.strip("|").split("|") for line in lines if line.startswith("| `")]
    assert len(found) > 40
    return found


def test_each_constant_and_function_is_defined_in_its_file():
    for where, *_ in rows():
        for part in where.split(";"):
            file, *names = re.findall("`(.*?)`", part)
            source = (ROOT / "bigspatial_jax" / file).read_text(encoding="utf-8")
            assert names, file
            for name in names:
                definition = rf"^(\w+, )*{name}(, \w+)* = |def {name}\("
                assert re.search(definition, source, re.MULTILINE), (file, name)


def test_each_row_has_tests_that_exist():
    sources = (file.read_text(encoding="utf-8") for file in ROOT.glob("tests/**/test_*.py"))
    tests = [name for source in sources for name in re.findall(r"def (test_\w+)", source)]
    for where, *_, cell in rows():
        wanted = re.findall("`(.*?)`", cell)
        assert wanted, where
        for words in wanted:
            assert any(words in name for name in tests), words
