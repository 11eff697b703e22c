"""Finding out how a text file is encoded, and whether it can be read at all."""

import codecs
import hashlib
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.wording import did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {b"PK\x03\x04": "a workbook or zip archive", b"\x1f\x8b": "compressed", b"PAR1": "a Parquet file"}


def find_file(path: Path) -> Path | None:
    """``path``, or its neighbour whose name differs only in letter case, or None."""
    if path.exists():
        return path
    return next((other for other in sorted(path.parent.glob("*")) if other.name.lower() == path.name.lower()), None)


def detect_encoding(path: Path, declared: str | None = None) -> str:
    """The encoding that the file marks, else ``declared``, else UTF-8."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")), "Check the path.")
        raise InputError(f"{path}: there is no such file. {hint}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Give the path of a readable file.") from None
    for start, kind in _BINARY.items():
        if head.startswith(start):
            raise InputError(f"{path.name}: the file is {kind}, not text. Save it as CSV.")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return declared or "utf-8"


def file_hash(path: Path) -> str:
    """SHA-256 of the file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
