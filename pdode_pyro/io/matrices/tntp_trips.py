"""The trip tables of the TNTP format: "Origin 1", and then "2 : 100.0;" for each destination."""

import math
import re
from array import array
from pathlib import Path

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, cell_table
from pdode_pyro.io.tables.text import file_hash, open_text, printable
from pdode_pyro.network.settings import Settings

_METADATA = re.compile(r"<([^>]*)>(.*)")
_ORIGIN = re.compile(r"origin\s*([0-9]{1,18})(?![\d.])(.*)", re.IGNORECASE)
_ENTRY = re.compile(r"\s*([0-9]{1,18})\s*:\s*([^\s;:]+)[\s;]*")
_TOTAL_TOLERANCE = 1e-3  # published totals are rounded


def read_tntp_trips(path: Path, settings: Settings, warnings: list[str]) -> Matrix:
    """Read a trip table, in which a cell that is left out is zero. Appends to ``warnings``."""
    stated: dict[str, float] = {}
    origins, destinations, lines, trips = array("q"), array("q"), array("q"), array("d")
    origin, named = None, set()
    with open_text(path, settings.encoding) as file:
        for number, line in enumerate(file, start=1):
            text = printable(line.partition("~")[0]).strip("\ufeff\x1a\0").strip()
            where = f"{path.name} line {number}"
            if found := _METADATA.match(text):
                key = " ".join(found[1].upper().split())
                if key in ("NUMBER OF ZONES", "TOTAL OD FLOW"):
                    stated[key] = _amount(found[2].strip(), where)
                continue
            if found := _ORIGIN.match(text):
                origin, text = int(found[1]), found[2].strip()
                named.add(origin)
            position = 0
            while position < len(text):
                entry = _ENTRY.match(text, position)
                if origin is None or entry is None:
                    raise InputError(
                        f'{where}: "{text[position : position + 40]}" is not part of a TNTP trip table. Give a line '
                        'such as "Origin 1", and under it entries such as "2 : 100.0;".'
                    )
                origins.append(origin)
                destinations.append(int(entry[1]))
                trips.append(_amount(entry[2], where))
                lines.append(number)
                position = entry.end()
            if len(trips) > limits.MATRIX_CELLS:
                raise InputError(
                    f"{where}: there are over {limits.MATRIX_CELLS:,} cells. Cut the matrix to the study area."
                )

    zones = _zones(path.name, named | set(destinations), stated.get("NUMBER OF ZONES"))
    volume, total = np.array(trips), stated.get("TOTAL OD FLOW")
    labels = [str(zone) for zone in zones]
    ends = {end: (labels, np.searchsorted(zones, ids)) for end, ids in zip(ENDS, (origins, destinations), strict=True)}
    cells = cell_table(path.name, file_hash(path), ends, lambda cell: f"line {lines[cell]}")
    if total is not None and abs(volume.sum() - total) > max(_TOTAL_TOLERANCE * total, 0.5):
        warnings.append(
            f"{path.name}: the cells add up to {volume.sum():,.0f} trips, but <TOTAL OD FLOW> says {total:,.0f}. Cells "
            "that are left out are taken as zero, so check that the file is whole."
        )
    return Matrix(cells, volume, np.full(len(volume), np.nan), zones=tuple(labels))


def _amount(text: str, where: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f'{where}: "{text[:40]}" is not a number from 0 up. Write a plain one, such as 1200 or 0.5.')
    return value


def _zones(name: str, named: set[int], stated: float | None) -> list[int]:
    """1 to the stated number, unless the file numbers its zones in another way."""
    if max(len(named), stated or 0) > limits.MATRIX_ZONES:
        raise InputError(
            f"{name}: there are over {limits.MATRIX_ZONES:,} zones. Check <NUMBER OF ZONES>, or merge zones."
        )
    numbered = range(1, int(stated or 0) + 1)
    return list(numbered) if all(zone in numbered for zone in named) else sorted(named)
