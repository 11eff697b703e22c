"""Opening a file: what kind it is, how its text is encoded, and whether it can be read at all."""

import gzip
import hashlib
import io
import math
import re
import zlib
from pathlib import Path
from typing import Any, TextIO

from charset_normalizer import from_bytes

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.wording import did_you_mean, some

ZIP, GZIP, PARQUET, HDF5 = "a workbook or zip archive", "compressed", "a Parquet file", "an HDF5 or OMX file"
OLD_WORKBOOK = "an old or password-protected Excel workbook"
_BINARY = {
    b"PK\x03\x04": ZIP,
    b"\x1f\x8b": GZIP,
    b"PAR1": PARQUET,
    b"\x89HDF": HDF5,
    b"\xd0\xcf\x11\xe0": OLD_WORKBOOK,
    b"%PDF-": "a PDF document",
}
_SAMPLE = 2**20  # bytes that show the encoding
_UNICODE = ["ascii", "utf_8", "utf_16", "utf_32"]
_UNLESS_DECLARED = ["utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def printable(text: str) -> str:
    """``text`` for a message, on one line, and with a mark for each control code."""
    return re.sub("[\x00-\x1f\x7f-\x9f]", "\ufffd", re.sub(r"[\t\r\n]+", " ", text))


def encoding_cure(text: str) -> str:
    """A sentence to add to a message about a text that matches nothing, if a wrong code page could explain that."""
    return "" if text.isascii() else ' If its letters look wrong, set encoding to the code page, such as "cp1250".'


def find_file(path: Path) -> Path | None:
    """``path``, or its neighbour whose name differs only in letter case, or None."""
    if path.exists():
        return path
    return next((other for other in sorted(path.parent.glob("*")) if other.name.lower() == path.name.lower()), None)


def find_one(folder: Path, pattern: str, cure: str) -> Path | None:
    """The one entry of a folder whose name matches, in any letter case."""
    found = [path for path in sorted(folder.glob("*")) if re.fullmatch(pattern, path.name.lower())]
    found = [path for path in found if ".xml" not in path.name.lower()] or found  # a table comes before XML
    if len(found) > 1:
        raise InputError(f"{folder}: it is not clear which of {some([path.name for path in found])} to read. {cure}")
    return found[0] if found else None


def binary_kind(path: Path) -> str | None:
    """What the first bytes say that the file is, such as `PARQUET`; None for text."""
    try:
        limits.check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return _kind(file.read(8))
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")), "Check the path.")
        raise InputError(f"{path}: there is no such file. {hint}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Give the path of a readable file.") from None


def open_text(path: Path, declared: str | None = None) -> TextIO:
    """A text file, plain or gzipped. Unless it is Unicode, it is read as ``declared``. Reading past a limit raises."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE)
    if kind := _kind(sample):
        raise InputError(f"{path.name}: the file is {kind}, not text. Save it as CSV.")
    if len(sample) == _SAMPLE:
        line_end = max(sample.rfind(b"\n"), sample.rfind(b"\r"))
        sample = sample[: line_end + line_end % 2]  # so as not to cut a character in two
    return io.TextIOWrapper(open_bytes(path, in_lines=True), encoding=_encoding(sample, declared), errors="replace")


def open_bytes(path: Path, *, in_lines: bool = False) -> io.BufferedReader:
    """A file, plain or gzipped, whose lines may be of any length unless ``in_lines``. Reading past a limit raises."""
    file = gzip.GzipFile(path) if binary_kind(path) == GZIP else path.open("rb")
    return io.BufferedReader(_Guarded(path.name, file, in_lines))


def file_hash(path: Path) -> str:
    """SHA-256 of the file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _kind(head: bytes) -> str | None:
    return next((kind for start, kind in _BINARY.items() if head.startswith(start)), None)


def _encoding(sample: bytes, declared: str | None) -> str:
    """Of the encodings that can read the sample, the one that gives the largest share of delimiters and line ends.

    The library's own ranking and threshold are made for prose, and take some short UTF-8 tables for other encodings.
    """
    found = from_bytes(sample, threshold=math.inf, cp_isolation=_UNICODE + ([] if declared else _UNLESS_DECLARED))
    best = max(found, key=lambda match: _delimiter_share(str(match)), default=None)
    if best is None or best.encoding == "ascii":
        return declared or "utf-8"
    return "utf-8-sig" if best.encoding == "utf_8" else best.encoding


def _delimiter_share(text: str) -> float:
    return sum(map(text.count, "\n\r\t,; ")) / (len(text) + 1)


class _Guarded(io.RawIOBase):
    """A file's bytes, unpacked if need be, and counted against the limits as they pass."""

    def __init__(self, name: str, file: io.BufferedIOBase, in_lines: bool) -> None:
        self._name, self._file, self._in_lines = name, file, in_lines
        self._size = self._line = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            block = self._file.read(len(buffer))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{self._name}: the file is damaged or cut short ({error}). Copy or download it again."
            ) from None
        self._size += len(block)
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        self._line = self._line + len(block) if end < 0 else len(block) - end
        limits.check_bytes(self._name, self._size, unpacked=isinstance(self._file, gzip.GzipFile))
        limits.check_line(self._name, self._line * self._in_lines)
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        self._file.close()
        super().close()
