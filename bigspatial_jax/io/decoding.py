"""From a file's bytes to text."""

import codecs
import gzip
import zlib
from pathlib import Path

from bigspatial_jax.base.errors import InputError, warn_of_data
from bigspatial_jax.io import limits

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")
_MARKS[codecs.BOM_UTF8] = "utf-8-sig"


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file that may be gzipped. A byte-order mark overrules `encoding`."""
    raw = _unpacked(path)
    known = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    known = known or _unmarked_utf16(raw[:2000])
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; try cp1250, cp1251 or cp932.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        problem = f"{path} is not {known or 'UTF-8'} text (see line {line})"
        text = raw.decode("cp1252", errors="replace")
        if known or "\ufffd" in text or "\0" in text:
            raise InputError(f"{problem}. Name its encoding, or save it as UTF-8 CSV.") from None
        warn_of_data(
            f"{problem}, so it is read as Windows-1252. If any letters look wrong, name its "
            f"encoding, such as cp1250."
        )
    if "\0" in text:
        raise InputError(f"{path} is not text, nor in a format that can be read. Save it as CSV.")
    return text.removesuffix("\x1a")


def _unpacked(path: Path) -> bytes:
    try:
        limits.require_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read()
            parts, stream = [], gzip.GzipFile(fileobj=file)
            while part := stream.read(2**24):
                parts.append(part)
                limits.require_bytes(path, stream.tell())
            return b"".join(parts)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators have a zero for one of their two bytes."""
    for name, high, low in (("le", start[1::2], start[::2]), ("be", start[::2], start[1::2])):
        if high.count(0) > len(high) / 2 > 10 * low.count(0):
            return f"utf-16-{name}"
    return None
