"""Writing a table as an Excel workbook, in which text is never a formula and no digit is lost."""

import math
import numbers
from pathlib import Path

import pandas as pd

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io.output import numerals

_MOST_ROWS = 1_048_575
_MOST_COLUMNS = 16_384
_MOST_CHARACTERS = 32_767


def require_shape(rows: int, columns: int) -> None:
    """Refuse a table that is larger than a worksheet."""
    if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
        raise InputError(f"A worksheet cannot hold {rows:,} × {columns:,} cells; use .csv.")


def require_short_cells(frame: pd.DataFrame) -> None:
    """Refuse a table that has text which a worksheet would cut short."""
    for name, column in frame.items():
        cells = [name] if column.dtype.kind in "biufcmM" else [name, *column]
        for row, length in enumerate(len(str(each)) for each in cells):
            if length > _MOST_CHARACTERS:
                place = f"data row {row}" if row else "its name"
                raise InputError(
                    f"Column {str(name)[:40]!r} has {length:,} characters in {place}, and a "
                    f"worksheet's cell holds {_MOST_CHARACTERS:,}. Use .csv or .parquet."
                )


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Write one sheet. Numerals become numbers, but for whole numbers that Excel would round."""
    openpyxl = optional("openpyxl", "Writing .xlsx")
    require_short_cells(frame)
    book = openpyxl.Workbook(write_only=True)
    sheet, altered = book.create_sheet(), []

    def cell(value: object, as_text: bool = True) -> object:
        if pd.api.types.is_scalar(value) and (pd.isna(value) or value == ""):
            return None
        if not as_text and isinstance(value, numbers.Real) and math.isfinite(value):
            return value
        text, count = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.subn("\ufffd", str(value))
        if count:
            altered.append(str(value))
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written

    frame = numerals.with_numbers(frame)
    long = [_has_long_integers(column) for _, column in frame.items()]
    sheet.append([cell(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append(list(map(cell, row, long)))
    book.save(path)
    if altered:
        warn_of_data(
            f"A worksheet cannot hold the control characters in text such as {altered[0][:40]!r}, "
            f"so each is written as \ufffd. CSV and Parquet keep them."
        )


def _has_long_integers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuO" and any(
        isinstance(each, numbers.Integral) and abs(int(each)) >= 10**numerals.EXACT_DIGITS
        for each in column
    )
