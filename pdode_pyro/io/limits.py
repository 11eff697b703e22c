"""How much input is read. Each limit is well above real use, and turns a run out of memory into a refusal."""

from pdode_pyro.errors import InputError

FILE_BYTES = 8 * 10**9  # of one file, on disk and once unpacked
WORKBOOK_BYTES = 10**9  # of one workbook once unpacked; a full sheet of counts takes a fifth of this
LINE_BYTES = 2 * 10**6
FILES = 20_000  # in a folder of counts
COLUMNS = 20_000
ROWS = 50_000_000  # of one table, and of all counts together; a cell of a wide table is a row
CELLS = 200_000_000  # days times counted links times intervals
INTERVALS = 3000  # with the warm-up
NODES = 500_000
LINKS = 1_000_000
PAIRS = 1_000_000
DEFAULT_PAIRS = 250_000  # that are made up where none are listed
SPACED_BYTES = 500_000_000  # of a TNTP or MAC-POSTS network, which is read whole
MATRIX_ZONES = 50_000
MATRIX_CELLS = 50_000_000  # that hold trips
OMX_CELLS = 5_000_000_000  # of all chosen matrices, zeros included
OMX_CHUNK_BYTES = 2**30  # that HDF5 would have to hold at once
READERS = 300  # of matched vehicles; every ordered pair of them is a series
XML_DEPTH = 32  # of elements within each other. Their number is limited as rows are.
XML_ELEMENT_BYTES = 2 * 10**7  # between the starts of two elements

_LESS = "Keep only the days and counters that you need."
SMALLER_NETWORK = "Cut out the area around the counters, or leave out minor roads."
SMALLER_MATRIX = "Cut the matrix to the study area."


def check(where: str, number: float, most: int, noun: str, cure: str) -> None:
    """Refuse a ``number`` of things that is above the limit ``most``."""
    if number > most:
        raise InputError(f"{where}: there are {number:,.0f} {noun}, and the limit is {most:,}. {cure}")


def check_bytes(name: str, size: int, *, unpacked: bool = False, workbook: bool = False) -> None:
    """Refuse a file of ``size`` bytes if that is too many."""
    limit = WORKBOOK_BYTES if workbook else FILE_BYTES
    if size > limit:
        raise InputError(
            f"{name}: the file {'unpacks to' if unpacked else 'holds'} more than the limit of {limit / 1e9:g} GB. "
            + ("Save it as CSV or Parquet." if workbook else _LESS)
        )


def check_line(name: str, size: int) -> None:
    if size > LINE_BYTES:
        raise InputError(f"{name}: a line is longer than the limit of {LINE_BYTES / 1e6:g} MB. Give one row a line.")


def check_files(name: str, files: int) -> None:
    if files > FILES:
        raise InputError(f"{name}: the folder holds more than the limit of {FILES:,} files. Join them into fewer.")


def check_columns(name: str, columns: int) -> None:
    check(name, columns, COLUMNS, "columns", "Keep only those that you need.")


def check_rows(name: str, rows: int, noun: str = "rows") -> None:
    if rows > ROWS:
        raise InputError(f"{name}: there are more {noun} than the limit of {ROWS:,}. {_LESS}")


def check_cells(name: str, days: int, links: int, intervals: int) -> None:
    noun = f"counts in {days:,} days of {links:,} links and {intervals:,} intervals"
    check(name, days * links * intervals, CELLS, noun, "Set a longer interval, a shorter window or fewer days.")


def check_intervals(intervals: int) -> None:
    cure = "Set a longer interval, or a shorter window or warm-up."
    check("The window and its warm-up", intervals, INTERVALS, "intervals", cure)


def check_network(source: str, *, nodes: int = 0, links: int = 0) -> None:
    check(source, nodes, NODES, "nodes", SMALLER_NETWORK)
    check(source, links, LINKS, "links", SMALLER_NETWORK)


def check_matrix(where: str, *, zones: float = 0, cells: int = 0) -> None:
    check(where, zones, MATRIX_ZONES, "zones", SMALLER_MATRIX)
    check(where, cells, MATRIX_CELLS, "cells or more", SMALLER_MATRIX)
