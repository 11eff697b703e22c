"""Finding a historical matrix, and reading a matrix in whichever format it has."""

import re
from pathlib import Path

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.matrix import Matrix
from pdode_pyro.io.matrices.matrix_csv import read_matrix_table
from pdode_pyro.io.matrices.taz_relations import read_taz_relations
from pdode_pyro.io.matrices.tntp_trips import read_tntp_trips
from pdode_pyro.io.matrices.visum import VISUM_HEADER, read_visum
from pdode_pyro.io.tables.text import HDF5, binary_kind, find_file, open_text
from pdode_pyro.io.tables.xml import is_xml
from pdode_pyro.network.settings import Settings

# A folder's matrix is the one with a name of the first group that has any.
_NAMES = (("prior.csv", "prior.omx", "prior.tntp"), ("prior.xml",), ("prior.mtx", "prior.fma", "prior.od", "prior.txt"))
_CHOICE = re.compile(r"(.*\.omx):(.*)", re.IGNORECASE)
_OTHER_FORMATS = {
    r"\s*\$VISION": "a VISUM network or attribute file",
    r"\s*\$[ES][MNR]*\s*[;\n]": "a VISUM matrix in the format E or S",
    r"%%MatrixMarket": "a Matrix Market file",
    r"(?:c .*\n)*t matrices": "an Emme matrix",
}
_BINARY_WRITERS = {".mat": "Cube", ".ufm": "SATURN", ".mtx": "VISUM or TransCAD"}


def find_prior(folder: Path) -> Path | None:
    """The folder's one historical matrix, if it has any."""
    groups = ([file for name in names if (file := find_file(folder / name))] for names in _NAMES)
    found = next(filter(None, groups), [])
    if len(found) > 1:
        raise InputError(
            f"{folder} has several historical matrices: {', '.join(file.name for file in found)}. Keep one, or name "
            "the one to use with --prior (prior= in Python)."
        )
    return found[0] if found else None


def read_prior(source: Path | pd.DataFrame, settings: Settings, warnings: list[str]) -> Matrix:
    """Read a table, a VISUM matrix, TNTP trips, SUMO's XML, or OMX, whose path may end in ":MATRIX@MAPPING"."""
    if not isinstance(source, Path):
        return read_matrix_table(source, settings, warnings)
    chosen = _CHOICE.fullmatch(str(source))
    path, choice = (Path(chosen[1]), chosen[2]) if chosen else (source, "")
    if binary_kind(path) == HDF5 or path.suffix.lower() == ".omx":
        from pdode_pyro.io.matrices.omx import read_omx  # h5py is slow to import

        return read_omx(path, choice)
    if is_xml(path):
        return read_taz_relations(path, settings, warnings)
    with open_text(path, settings.encoding) as file:
        head = file.read(4096)
    if visum := VISUM_HEADER.match(head):
        return read_visum(path, visum[1].upper(), settings, warnings)
    if "<NUMBER OF ZONES>" in head.upper() or path.name.lower().endswith((".tntp", ".tntp.gz")):
        return read_tntp_trips(path, settings, warnings)
    writer = _BINARY_WRITERS.get(path.suffix.lower()) if head else None
    binary = f"a binary matrix of {writer}" if writer and ("\0" in head or "\n" not in head) else None
    if other := next((kind for start, kind in _OTHER_FORMATS.items() if re.match(start, head)), binary):
        raise InputError(
            f"{path.name}: the file looks like {other}, which is not read. Export the matrix as OMX, as CSV, or in "
            "VISUM's format O or V."
        )
    return read_matrix_table(path, settings, warnings)
