"""Writing a table, so that a spreadsheet shows the user's text and never runs it."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bigspatial_jax.base import InputError, optional, warn_of_data
from bigspatial_jax.io import atomic
from bigspatial_jax.io.output import numerals, workbooks

TABLES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".xlsx")
_PACKAGES = {".parquet": "pyarrow", ".xlsx": "openpyxl"}

# Where some spreadsheet ends a cell, whichever separator the file has.
_BREAK = r"[;\t\r\n]"
# The start of what a spreadsheet would evaluate. A signed number is harmless.
_FORMULA = rf"(?:[=@]|[-+](?!(?:[-\d., ]*(?:[eE][-+]?\d+)?|[iI]nf) *(?:$|{_BREAK})))"
# Excel in a country of semicolons overlooks quotes in the middle of a line. The closing quote still
# spoils a formula in the last piece of a cell, but not one that another break follows.
_PLACES = (r"\A", rf"\s*{_FORMULA}"), (rf"(?<={_BREAK})", rf" *{_FORMULA}.*{_BREAK}")
_UNGUARDED = "|".join(f"{before}(?={after})" for before, after in _PLACES)
_GUARDED = "|".join(f"{before}'(?={after})" for before, after in _PLACES)
# A quick first look for either. Most signs begin numbers, which need no closer one.
_SUSPECT = rf"(?:^|{_BREAK})[\s']*(?:[=@]|[-+].*[^\d.])"
# Text that a spreadsheet with another separator would split, and that pandas leaves unquoted.
_SPLITTABLE = r"[;\t\r]|,\s*[-+=@]"


def ending(path: Path) -> str:
    """The ending that names a file's format, in lower case. A pipe that has none takes CSV."""
    if not path.suffix and atomic.is_stream(path):
        return ".csv"
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def require_ending(path: Path, endings: Sequence[str]) -> None:
    """Refuse a name that promises a format which is not among these. A pipe needs no ending."""
    if ending(path) not in endings and (path.suffix or not atomic.is_stream(path)):
        listed = f"{', '.join(endings[:-1])} or {endings[-1]}"
        raise InputError(f"Cannot write {path.name}: its name must end in {listed}.")


def require_place(path: Path) -> None:
    """Refuse, before any long work, a place where no file can be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    folder = Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent
    if not path.exists() and not folder.is_dir():
        raise InputError(f"The folder {folder} does not exist.")
    if not os.access(guarded := path if path.exists() else folder, os.W_OK):
        raise InputError(f"{guarded} is read-only; choose another place.")


def require_writable(path: Path, shape: tuple[int, int] = (0, 0)) -> None:
    """Refuse a file, for a table of this shape, that `write_table` is sure to fail on."""
    require_place(path)
    require_ending(path, TABLES)
    if (kind := ending(path)) in _PACKAGES:
        optional(_PACKAGES[kind], f"Writing {kind}")
    if kind == ".xlsx":
        workbooks.require_shape(*shape)


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write what the name's ending says: CSV or TSV, perhaps gzipped; Parquet; or Excel."""
    path = Path(path)
    require_writable(path, frame.shape)
    kind = ending(path)
    with atomic.delivering(path) as partial:
        if kind == ".parquet":
            _for_parquet(frame).to_parquet(partial, index=False)
        elif kind == ".xlsx":
            workbooks.write_workbook(frame, partial)
        else:
            _write_text(frame, partial, kind)


def _write_text(frame: pd.DataFrame, path: Path, kind: str) -> None:
    frame, changed = _respelt(frame, _UNGUARDED, "'")
    if changed:
        warn_of_data(
            f"Text such as {changed[0][:40]!r} is written with an apostrophe, so that a "
            f"spreadsheet does not run it as a formula. Parquet and .xlsx keep it as it is."
        )
    texts = [frame.columns.astype(str), *_texts(frame).values()]
    quoted = any(each.str.contains(_SPLITTABLE).any() for each in texts)
    (numerals.with_numbers(frame) if quoted else frame).to_csv(
        path,
        sep="\t" if kind.startswith(".tsv") else ",",
        index=False,
        quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL,
        compression="gzip" if kind.endswith(".gz") else None,
    )


def unguarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the apostrophes that `write_table` puts before formulas."""
    return _respelt(frame, _GUARDED, "")[0]


def _texts(frame: pd.DataFrame) -> dict[int, pd.Series]:
    """Each column that may hold text, as text, under its position."""
    places = (k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biufcmM")
    return {k: frame.iloc[:, k].astype(str) for k in places}


def _respelt(frame: pd.DataFrame, pattern: str, new: str) -> tuple[pd.DataFrame, list[str]]:
    """The frame with `new` for the pattern in its names and cells, and those that had it."""
    substitute, changed = re.compile(pattern).subn, []

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text, count = substitute(new, value)
        if count:
            changed.append(value)
        return text

    frame = pd.DataFrame(frame).set_axis([cell(name) for name in frame.columns], axis=1)
    for k, text in _texts(frame).items():
        if text.str.contains(_SUSPECT).any():
            frame.isetitem(k, frame.iloc[:, k].astype(object).map(cell))
    return frame, changed


def _for_parquet(frame: pd.DataFrame) -> pd.DataFrame:
    """It needs a name for each column, and one type in each."""
    frame = frame.copy()
    if frame.attrs.pop(numerals.UNTYPED, False):
        frame = numerals.with_numbers(frame)
    frame.columns = pd.Index(
        [str(name) or f"column_{k + 1}" for k, name in enumerate(frame.columns)]
    )
    for name, column in frame.items():
        if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
            frame[name] = numerals.with_numbers(column.astype("string").to_frame())[name]
    return frame
