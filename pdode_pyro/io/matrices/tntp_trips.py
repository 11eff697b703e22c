"""The trip tables of the TNTP format: "Origin 1", and then "2 : 100.0;" for each destination."""

import re
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.matrices.listed import ListedCells
from pdode_pyro.io.matrices.matrix import Matrix
from pdode_pyro.io.tables.text import open_text, printable
from pdode_pyro.network.settings import Settings

_METADATA = re.compile(r"<([^>]*)>(.*)")
_ORIGIN = re.compile(r"origin\s*0*([0-9]{1,18})(?![\d.])(.*)", re.IGNORECASE)
_ENTRY = re.compile(r"\s*0*([0-9]{1,18})\s*:\s*([^\s;:]+)[\s;]*")
_TOTAL_TOLERANCE = 1e-3  # published totals are rounded


def read_tntp_trips(path: Path, settings: Settings, warnings: list[str]) -> Matrix:
    """Read a trip table, in which a cell that is left out is zero. Appends to ``warnings``."""
    stated: dict[str, float] = {}
    cells, origin, named = ListedCells(path), None, set()
    with open_text(path, settings.encoding) as file:
        for number, line in enumerate(file, start=1):
            text = printable(line.partition("~")[0]).strip("\ufeff\x1a\0").strip()
            if found := _METADATA.match(text):
                key = " ".join(found[1].upper().split())
                if key in ("NUMBER OF ZONES", "TOTAL OD FLOW"):
                    stated[key] = cells.amount(found[2].strip(), number)
                continue
            if found := _ORIGIN.match(text):
                origin, text = found[1], found[2].strip()
                named.add(origin)
            while text:
                entry = _ENTRY.match(text)
                if origin is None or entry is None:
                    raise InputError(
                        f'{path.name} line {number}: "{text[:40]}" is not part of a TNTP trip table. Give a line '
                        'such as "Origin 1", and under it entries such as "2 : 100.0;".'
                    )
                cells.add(number, origin, entry[1], cells.amount(entry[2], number))
                text = text[entry.end() :]

    named |= set(cells.zones)
    limits.check_matrix(path.name, zones=max(len(named), stated.get("NUMBER OF ZONES", 0)))
    numbered = [str(k + 1) for k in range(int(stated.get("NUMBER OF ZONES", 0)))]
    zones = numbered if named <= set(numbered) else sorted(named, key=int)
    matrix = cells.matrix(zones, settings, warnings, summed=False)
    trips, total = matrix.volume.sum(), stated.get("TOTAL OD FLOW")
    if total is not None and abs(trips - total) > max(_TOTAL_TOLERANCE * total, 0.5):
        warnings.append(
            f"{path.name}: the cells add up to {trips:,.0f} trips, but <TOTAL OD FLOW> says {total:,.0f}. Cells "
            "that are left out are taken as zero, so check that the file is whole."
        )
    return matrix
