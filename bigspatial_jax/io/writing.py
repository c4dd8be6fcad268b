"""Writing a table, so that a spreadsheet shows the user's text and never runs it."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io.atomic import replacing

_PACKAGES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}
_NOT_TABLES = (".xls", ".ods", ".nc", ".tif", ".tiff", ".gpkg", ".json", ".shp")
_EXCEL_SHAPE = (1_048_575, 16_384)
# What a spreadsheet would evaluate. A signed number is harmless.
_FORMULA = r"\s*(?:[=@]|[-+](?![-\d.,\s]*(?:[eE][-+]?\d+)?\s*$|[iI]nf$))"
# A number that Excel would show as it is written, unlike 007 or a 16-digit code.
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:e[-+]\d\d)?")


def require_place(path: Path) -> None:
    """Refuse, before any long work, a place where no file can be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.")


def require_writable(path: Path, shape: tuple[int, int] = (0, 0)) -> None:
    """Refuse a file, for a table of this shape, that `write_table` is sure to fail on."""
    require_place(path)
    suffix = path.suffix.lower()
    if suffix in _NOT_TABLES:
        raise InputError(f"Cannot write a table as {suffix}; use .csv, .tsv, .parquet or .xlsx.")
    if suffix in _PACKAGES:
        optional(_PACKAGES[suffix], f"Writing {suffix}")
    if suffix == ".xlsx" and (shape[0] > _EXCEL_SHAPE[0] or shape[1] > _EXCEL_SHAPE[1]):
        raise InputError(f"A worksheet cannot hold {shape[0]:,} × {shape[1]:,} cells; use .csv.")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write CSV, or what the name says: TSV, Parquet or Excel. A name in .gz is gzipped."""
    path = Path(path)
    require_writable(path, frame.shape)
    with replacing(path) as partial:
        if path.suffix.lower() == ".parquet":
            _for_parquet(frame).to_parquet(partial, index=False)
        elif path.suffix.lower() == ".xlsx":
            _write_workbook(frame, partial)
        else:
            _guarded(frame).to_csv(
                partial, sep="\t" if ".tsv" in path.suffixes else ",", index=False
            )


def unguarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the apostrophes that `write_table` puts before formulas."""
    return _respelt(frame, "'" + _FORMULA, lambda text: text[1:])[0]


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    frame, changed = _respelt(frame, _FORMULA, lambda text: "'" + text)
    if changed:
        warn_of_data(
            f"Text such as {changed[0][:40]!r} is written after an apostrophe, so that a "
            f"spreadsheet does not run it as a formula. Parquet and .xlsx keep it as it is."
        )
    return frame


def _respelt(
    frame: pd.DataFrame, pattern: str, change: Callable[[str], str]
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with `change` made to the names and cells that match, and those that did."""
    matches, changed = re.compile(pattern).match, []

    def cell(value: object) -> object:
        if not (isinstance(value, str) and matches(value)):
            return value
        changed.append(value)
        return change(value)

    frame = pd.DataFrame(frame).set_axis([cell(name) for name in frame.columns], axis=1)
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            text = frame.iloc[:, k].astype(str)
            # Most signs begin numbers, which need no closer look.
            if text.str.contains(r"^[\s']*(?:[=@]|[-+].*[^\d.])").any():
                frame.isetitem(k, frame.iloc[:, k].astype(object).map(cell))
    return frame, changed


def _for_parquet(frame: pd.DataFrame) -> pd.DataFrame:
    """It needs a name for each column, and one type in each."""
    frame = frame.copy()
    frame.columns = pd.Index(
        [str(name) or f"column_{k + 1}" for k, name in enumerate(frame.columns)]
    )
    objects = [(name, each) for name, each in frame.items() if each.dtype == object]
    mixed = [name for name, each in objects if pd.api.types.infer_dtype(each).startswith("mixed")]
    return frame.astype(dict.fromkeys(mixed, "string"))


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = optional("openpyxl", "Writing .xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object, numeric: bool = False) -> object:
        if pd.api.types.is_scalar(value) and (pd.isna(value) or value == ""):
            return None
        if isinstance(value, int | float):
            return value
        if numeric:
            return float(str(value))
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"
        return written

    def holds_numbers(column: pd.Series) -> bool:
        """Labels such as 1.1 and 1.10 must stay apart."""
        texts = set(map(str, column.dropna())) - {""}
        return all(map(_PLAIN_NUMBER.fullmatch, texts)) and len({*map(float, texts)}) == len(texts)

    numeric = [holds_numbers(each) for _, each in frame.items()]
    sheet.append([cell(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append(list(map(cell, row, numeric)))
    book.save(path)
