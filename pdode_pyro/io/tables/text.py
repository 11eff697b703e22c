"""Opening a file: what kind it is, how its text is encoded, and whether it can be read at all."""

import codecs
import gzip
import hashlib
import io
import re
import zlib
from pathlib import Path
from typing import Any, TextIO

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.wording import did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP, GZIP, PARQUET = "a workbook or zip archive", "compressed", "a Parquet file"
OLD_WORKBOOK = "an old or password-protected Excel workbook"
_BINARY = {
    b"PK\x03\x04": ZIP,
    b"\x1f\x8b": GZIP,
    b"PAR1": PARQUET,
    b"\xd0\xcf\x11\xe0": OLD_WORKBOOK,
    b"%PDF-": "a PDF document",
}
_HEAD = 4096

# A byte that cannot be decoded is kept as a private character, so that the text can be tried in other code pages.
_KEPT = 0xF700
GARBLED = "[\uf700-\uf7ff\ufffd]"
_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1259), 850, 874, 932, 936, 949, 950)), "mac_roman")


def _keep_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    lost = error.object[error.start : error.end]
    return "".join("\u00a0" if byte == 0xA0 else chr(_KEPT + byte) for byte in lost), error.end


codecs.register_error("pdode_keep", _keep_bytes)


def spellings(text: str) -> list[str]:
    """``text``, or if it holds bytes that were not UTF-8, what it says in each legacy code page."""
    if not re.search(GARBLED, text):
        return [text]
    raw = b"".join(
        bytes([ord(char) & 0xFF]) if char == "\u00a0" or ord(char) >> 8 == _KEPT >> 8 else char.encode()
        for char in text
    )
    return list(dict.fromkeys(raw.decode(page, errors="replace") for page in _CODE_PAGES))


def printable(text: str) -> str:
    """``text`` for a message, on one line, and with a mark for each control code or byte not decoded."""
    return re.sub(f"{GARBLED}|[\x00-\x1f\x7f-\x9f]", "\ufffd", re.sub(r"[\t\r\n]+", " ", text))


def find_file(path: Path) -> Path | None:
    """``path``, or its neighbour whose name differs only in letter case, or None."""
    if path.exists():
        return path
    return next((other for other in sorted(path.parent.glob("*")) if other.name.lower() == path.name.lower()), None)


def binary_kind(path: Path) -> str | None:
    """What the first bytes say that the file is, such as `PARQUET`; None for text."""
    return _kind(_head(path))


def detect_encoding(path: Path, declared: str | None = None) -> str:
    """The encoding that a plain text file marks, else ``declared``, else UTF-8."""
    return _encoding(path.name, _head(path), declared)


def open_text(path: Path, declared: str | None = None) -> TextIO:
    """A text file, plain or gzipped, in the encoding of `detect_encoding`. Reading past a limit raises."""
    packed = binary_kind(path) == GZIP
    with io.BufferedReader(_Guarded(path, packed)) as file:
        encoding = _encoding(path.name, file.read(_HEAD), declared)
    return io.TextIOWrapper(io.BufferedReader(_Guarded(path, packed)), encoding=encoding, errors="pdode_keep")


def open_bytes(path: Path) -> io.BufferedReader:
    """A file, plain or gzipped, whose lines may be of any length. Reading past a limit raises."""
    return io.BufferedReader(_Guarded(path, binary_kind(path) == GZIP, in_lines=False))


def file_hash(path: Path) -> str:
    """SHA-256 of the file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _head(path: Path) -> bytes:
    try:
        limits.check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read(_HEAD)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")), "Check the path.")
        raise InputError(f"{path}: there is no such file. {hint}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Give the path of a readable file.") from None


def _kind(head: bytes) -> str | None:
    return next((kind for start, kind in _BINARY.items() if head.startswith(start)), None)


def _encoding(name: str, head: bytes, declared: str | None) -> str:
    if kind := _kind(head):
        raise InputError(f"{name}: the file is {kind}, not text. Save it as CSV.")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return declared or "utf-8"


class _Guarded(io.RawIOBase):
    """A file's bytes, unpacked if need be, and counted against the limits as they pass."""

    _file: gzip.GzipFile | io.BufferedReader | None = None

    def __init__(self, path: Path, packed: bool, *, in_lines: bool = True) -> None:
        self._name, self._packed, self._in_lines = path.name, packed, in_lines
        self._size = self._line = 0
        self._file = gzip.GzipFile(path) if packed else path.open("rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        assert self._file is not None
        try:
            block = self._file.read(len(buffer))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{self._name}: the file is damaged or cut short ({error}). Copy or download it again."
            ) from None
        self._size += len(block)
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        self._line = self._line + len(block) if end < 0 else len(block) - end
        limits.check_bytes(self._name, self._size, unpacked=self._packed)
        limits.check_line(self._name, self._line * self._in_lines)
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()
