"""Delimited text tables, read as text so that nothing is changed or guessed on the way in."""

import codecs
import csv
import gzip
import io
import zlib
from collections import Counter
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bigspatial_jax.errors import InputError
from bigspatial_jax.io.atomic import replacing

Table: TypeAlias = pd.DataFrame | str | Path


def as_frame(table: Table) -> pd.DataFrame:
    """A data frame as it is, or the contents of a file."""
    if isinstance(table, str | Path):
        return read_table(Path(table))
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Expected a pandas data frame or a file name, not {type(table).__name__}."
        )
    return table


def read_table(path: Path) -> pd.DataFrame:
    """Read a table with one header row, split by commas, tabs, semicolons or bars."""
    text = _read_text(path).lstrip("\r\n")
    first_line = text.partition("\n")[0]
    separator = max(",\t;|", key=first_line.count)
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=separator, header=None, dtype=str, na_filter=False
        )
    except pd.errors.EmptyDataError:
        raise InputError(f"{path} is empty.") from None
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(
            f"{path} is not a table with its column names in the first line: {str(error).strip()}"
        ) from None
    names = [name.strip() for name in cells.iloc[0]]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"{path} has more than one column called {repeated[0]!r}.")
    frame = cells.iloc[1:].set_axis(names, axis=1)
    return frame[(frame != "").any(axis=1)].reset_index(drop=True)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not UTF-8 text (see line {line}). Save it as UTF-8 CSV."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8 CSV.")
    return text


def require_writable(path: Path) -> None:
    """Refuse, before any long work, a place where `write_table` is sure to fail or mislead."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.")
    if path.suffix.lower() in (
        ".parquet",
        ".xlsx",
        ".xls",
        ".nc",
        ".tif",
        ".tiff",
        ".gpkg",
        ".json",
    ):
        raise InputError(
            f"Cannot write {path.suffix} files; use .csv or .tsv, optionally with .gz."
        )


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write CSV, or TSV if the name says so; gzipped if it ends in .gz."""
    with replacing(path) as partial:
        frame.to_csv(partial, sep="\t" if ".tsv" in path.suffixes else ",", index=False)
