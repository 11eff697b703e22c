"""Finding a historical matrix, and reading a matrix in whichever format it has."""

import re
from pathlib import Path

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.matrix import Matrix
from pdode_pyro.io.matrices.matrix_csv import read_matrix_table
from pdode_pyro.io.matrices.taz_relations import read_taz_relations
from pdode_pyro.io.matrices.tntp_trips import read_tntp_trips
from pdode_pyro.io.tables.text import find_file
from pdode_pyro.io.tables.xml import is_xml
from pdode_pyro.network.settings import Settings

_NAMES = ("prior.csv", "prior.omx", "prior.tntp")
_CHOICE = re.compile(r"(.*\.omx):(.*)", re.IGNORECASE)
_HDF5 = b"\x89HDF\r\n\x1a\n"


def find_prior(folder: Path) -> Path | None:
    """The folder's one historical matrix, if it has any."""
    found = [file for name in _NAMES if (file := find_file(folder / name))]
    if len(found) > 1:
        raise InputError(
            f"{folder} has several historical matrices: {', '.join(file.name for file in found)}. Keep one, or name "
            "the one to use with --prior (prior= in Python)."
        )
    return found[0] if found else find_file(folder / "prior.xml")


def read_prior(source: Path | pd.DataFrame, settings: Settings, warnings: list[str]) -> Matrix:
    """Read a table, TNTP trips, SUMO's XML, or OMX, whose path may end in ":MATRIX@MAPPING"."""
    if not isinstance(source, Path):
        return read_matrix_table(source, settings, warnings)
    chosen = _CHOICE.fullmatch(str(source))
    path, choice = (Path(chosen[1]), chosen[2]) if chosen else (source, "")
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:  # the reader of tables explains
        return read_matrix_table(path, settings, warnings)
    if head.startswith(_HDF5) or path.suffix.lower() == ".omx":
        from pdode_pyro.io.matrices.omx import read_omx  # h5py is slow to import

        return read_omx(path, choice)
    if is_xml(path):
        return read_taz_relations(path, settings, warnings)
    if b"<NUMBER OF ZONES>" in head.upper() or path.name.lower().endswith((".tntp", ".tntp.gz")):
        return read_tntp_trips(path, settings, warnings)
    return read_matrix_table(path, settings, warnings)
