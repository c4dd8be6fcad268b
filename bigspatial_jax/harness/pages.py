"""Tables that a command keeps up to date in Markdown pages, between two comments."""

import re
from pathlib import Path

from bigspatial_jax.io.atomic import write_whole


def with_table(page: str, name: str, table: str) -> tuple[str, int]:
    """The page with `table` between each <!-- name --> and the next <!-- end -->, and how many."""
    opening, closing = f"<!-- {name} -->", "<!-- end -->"
    # A mark that is never closed must not reach the end of the next table, and swallow the prose.
    pattern = f"{re.escape(opening)}(?:(?!<!--).)*{closing}"
    return re.subn(pattern, lambda _: f"{opening}\n{table.strip()}\n{closing}", page, flags=re.S)


def fill(folder: Path, name: str, table: str) -> list[Path]:
    """Put the table in every page of the folder that has a place for it, and list those."""
    filled = []
    for file in sorted(folder.glob("*.md")):
        page, count = with_table(file.read_text(encoding="utf-8"), name, table)
        if count:
            write_whole(file, page)
            filled.append(file)
    return filled
