"""Finding the table in delimited text or a workbook. Every cell is kept as text."""

import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import columns, decimals, limits

Row = Sequence[str]

_SAMPLE = 300
_SAMPLE_CHARACTERS = 2**21
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_DIGIT = re.compile(r"\s*[-+]?\d")
_BLANKS = r"\s+"


def from_text(path: Path, text: str, decimal: str | None) -> pd.DataFrame:
    """A table split by commas, tabs, semicolons, bars or spaces, below any title."""
    text = text.lstrip("\r\n")
    declared = re.match(r"\"?sep=(.)\"?\r?\n", text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    lines = list(itertools.islice(io.StringIO(text[:_SAMPLE_CHARACTERS], newline=""), _SAMPLE))
    try:
        separator = declared[1] if declared else _separator(lines)
        rows, starts = _split(lines, separator)
        skipped = lines[: starts[_header(rows)]] if rows else []
        # Empty lines in the title's place keep the parser's line numbers true.
        body = "\n" * len(skipped) + text[sum(map(len, skipped)) :]
        if separator == _BLANKS:
            body = _without_comments(body)
        body = body if "\n" in text else body.replace("\r", "\n")
        options = {"header": None, "dtype": str, "na_filter": False}
        cells = pd.read_csv(io.BytesIO(body.encode()), sep=separator, **options)
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} is empty.") from None
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(
            f"{path} is not a table with a line of column names: {str(error).strip()}"
        ) from None
    frame = _named(path, cells).reset_index(drop=True)
    if separator == _BLANKS:
        last, advice = frame.iloc[:, -1], "Between spaces, write a missing value as NA."
        columns.refuse_rows(last, (last == "").to_numpy(), "has no cell", advice)
    return decimals.with_decimal_points(frame, decimal)


def _without_comments(body: str) -> str:
    """Text split by spaces, whose first line has the names, with its comments' lines left empty.

    A line that begins with # is a row if it is as wide as the table and has a number in it.
    """
    # NumPy and others write the names as a comment.
    body = body.replace("#", "", 1) if body.lstrip().startswith("#") else body
    width = len(body.lstrip().partition("\n")[0].split())

    def unless_comment(line: re.Match[str]) -> str:
        label, *cells = line[0].split()
        is_row = label != "#" and len(cells) + 1 == width and any(map(_NUMBER.fullmatch, cells))
        return line[0] if is_row else ""

    return re.sub(r"(?m)^[ \t]*#.*", unless_comment, body)


def from_workbook(
    path: Path, sheet: str | None, decimal: str | None, needed: Sequence[str] = ()
) -> pd.DataFrame:
    """The table on that sheet of an Excel or OpenDocument file, or the first that has `needed`."""
    calamine = optional("python_calamine", "Reading a workbook")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            limits.require_bytes(path, sum(each.file_size for each in archive.infolist()))
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        if sheet is None and needed:
            filled = [
                name for name in filled if _has(book.get_sheet_by_name(name), needed)
            ] or filled
        values = book.get_sheet_by_name(choose_part(path, filled, sheet)).to_python()
    rows = [[_text(value) for value in row] for row in values]
    start = _header(rows[:_SAMPLE])
    frame = _named(path, pd.DataFrame(rows[start:], dtype=str))
    # Only cells that were typed as text can have another decimal mark.
    typed = np.array([[isinstance(v, str) for v in values[start + k]] for k in frame.index], bool)
    frame, typed = frame.reset_index(drop=True), typed.reshape(frame.shape)
    respelt = decimals.with_decimal_points(frame.where(typed, ""), decimal)
    return respelt.where(typed, frame.to_numpy()).astype(str)


def _has(sheet: Any, names: Sequence[str]) -> bool:
    rows = [[_text(value) for value in row] for row in sheet.to_python(nrows=_SAMPLE)]
    header = rows[_header(rows)] if rows else []
    return all(any(columns.same_name(name, cell) for cell in header) for name in names)


def choose_part(path: Path, names: Sequence[str], wanted: str | None) -> str:
    """The sheet or layer that was asked for; or else the first, with a warning of any others."""
    listed = ", ".join(map(repr, names))
    if not len(names):
        raise InputError(f"{path} is empty.")
    if wanted is not None and wanted not in names:
        raise InputError(f"{path} has no sheet or layer {wanted!r}, only {listed}.")
    if wanted is None and len(names) > 1:
        warn_of_data(f"{path} holds {listed}. The first is read; for another, name the sheet.")
    return wanted or names[0]


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return str(int(value) if whole else value)


def _split(lines: list[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows, and the line on which each begins."""
    if separator == _BLANKS:
        return [line.lstrip("# ").split() for line in lines], list(range(len(lines)))
    reader, starts = csv.reader(lines, delimiter=separator), [0]
    rows: list[Row] = []
    # A shape's text, or a wide line under the wrong separator, is one very long field.
    limit = csv.field_size_limit(_SAMPLE_CHARACTERS)
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    finally:
        csv.field_size_limit(limit)
    return rows, starts


def _usual(counts: Iterable[int]) -> tuple[int, int]:
    """The commonest count above zero and how often it comes; of equals, the last to appear."""
    tally = Counter(count for count in counts if count)
    return max(reversed(tally.items()), key=lambda item: item[1], default=(0, 0))


def _separator(lines: list[str]) -> str:
    """The one that splits most lines alike, below a line that could hold names."""

    def merit(separator: str) -> tuple[bool, int, int]:
        rows = _split(lines, separator)[0]
        width, count = _usual(map(len, rows))
        named = any(len(row) >= width > 1 and not any(map(_DIGIT.match, row)) for row in rows)
        return named, count * (width > 1), width

    if not any(merit(each)[0] for each in ",\t;|") and merit(_BLANKS)[:2] > (True, len(lines) / 2):
        return _BLANKS
    return max(",\t;|", key=merit)


def _header(rows: Sequence[Row]) -> int:
    """The first row that is as wide as the table, unless that one is data."""
    filled = [[k for k, cell in enumerate(row) if cell.strip()] for row in rows]
    reach = _usual(each[-1] + 1 for each in filled if each)[0]
    width = _usual(len(row) for row, each in zip(rows, filled, strict=True) if each)[0]

    def numbers(row: Row) -> int:
        return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row)

    wide = [
        k
        for k, each in enumerate(filled)
        if each and each[-1] + 1 >= reach and len(rows[k]) >= width and 2 * len(each) >= reach
    ]
    first = next((k for k, each in enumerate(filled) if each), 0)
    named = (
        len(rows[first]) == width and 2 * len(filled[first]) > reach and not numbers(rows[first])
    )
    for k, following in itertools.zip_longest(wide, wide[1:], fillvalue=-1):
        if k != first and numbers(rows[k]) >= (1 if named else len(filled[k]) / 2):
            break
        # A comment, or a title with commas in it, may be as wide by chance.
        above_names = following >= 0 and not numbers(rows[following])
        title = rows[k][0].startswith("#") or len(rows[k]) > width or len(filled[k]) == 1 < width
        if not (above_names and title):
            return k
    return first


def _named(path: Path, cells: pd.DataFrame) -> pd.DataFrame:
    """The first row gives the names. Empty rows and comments are dropped from the index."""
    names = [name.strip().lstrip("\ufeff") for name in cells.iloc[0]]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column called {repeated[0]!r}.")
    frame = cells.iloc[1:].set_axis(names, axis=1)
    lead = frame.iloc[:, 0].str.strip()
    marked = lead.str.match("#(?!N/A)").to_numpy() & (frame.shape[1] > 1)
    blank = (lead == "").to_numpy() | marked
    for k in range(1, frame.shape[1]):
        blank[blank] = (frame.iloc[blank, k].str.strip() == "").to_numpy()
    if 0 < np.sum(marked & ~blank) < len(frame) / 2:
        row = np.argmax(marked[~blank]) + 1
        warn_of_data(f"In {path}, data row {row} begins with #, but has values and is kept.")
    return frame[~blank]
