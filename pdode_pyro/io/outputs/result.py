"""The result folder: its CSV tables, posterior.nc, run.json and report.html."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.staging import FolderKind, refuse_newer, write_file
from pdode_pyro.io.outputs.swap import recover
from pdode_pyro.io.tables.spreadsheet import write_csv

FORMAT_VERSION = 2  # 1 had no supply.csv and no group "supply"

_CHECKSUM = "posterior_sha256"  # optional; it describes the file, so a loaded run record is without it
_RUN_TYPES = {"method": str, "seed": int, "converged": bool, "warnings": list, "settings": dict, "size": dict}
_VARIABLES = {
    "demand": {"mean", "sd", "o_zone_id", "d_zone_id", "start"},
    "links": {"mean", "sd", "link", "start"},
    "network": {"zone"},
    "observed_data": {"count", "day"},
}


def _read_run(folder: Path) -> dict[str, Any] | None:
    """The content of run.json, or None if there is none that this package wrote. A newer format is refused."""
    try:
        run = json.loads((folder / "run.json").read_text(encoding="utf-8-sig"))
        version, ours = run["format_version"], "pdode-pyro" in run.get("versions", ())
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    if ours or (folder / "posterior.nc").exists():
        refuse_newer(folder, "result", version, FORMAT_VERSION)
    return run if ours and isinstance(version, int) and version > 0 else None


RESULT_FOLDER = FolderKind(
    name="a pdode result",
    entries=frozenset(
        {
            "demand.csv",
            "links.csv",
            "supply.csv",
            "sources.csv",
            "rates.csv",
            "effects.csv",
            "posterior.nc",
            "run.json",
            "report.html",
        }
    ),
    recognise=lambda folder: _read_run(folder) is not None,
)


def write_result(path: Path, tables: dict[str, pd.DataFrame], *, groups: xr.DataTree, run: dict[str, Any]) -> None:
    """Write all data files, or none. The report of an earlier result goes with that result."""
    with RESULT_FOLDER.writing(path) as folder:
        for name, table in tables.items():
            write_csv(table, folder / name)
        # In memory first: when a write to disk fails, HDF5 cannot close its file, and may crash at exit.
        image: Any = io.BytesIO()
        groups.to_netcdf(image, engine="h5netcdf")
        (folder / "posterior.nc").write_bytes(image.getbuffer())
        record = run | {_CHECKSUM: hashlib.sha256(image.getbuffer()).hexdigest()}
        text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
        (folder / "run.json").write_text(text + "\n", encoding="utf-8", errors="replace")


def write_report(path: Path, html: str) -> Path:
    """Put the page into a result folder, whole or not at all, and give its path."""
    write_file(path / "report.html", html.encode(errors="replace"))
    return path / "report.html"


def read_result(path: Path) -> tuple[xr.DataTree, dict[str, Any]]:
    """The groups and the run record. The CSV files hold nothing more, so they are not read."""
    recover(path.resolve())
    run, file = _read_run(path), path / "posterior.nc"
    if run is None and not file.exists():
        raise InputError(f"{path} is not a pdode result: it has no readable run.json. Name a folder that a fit wrote.")
    if run is None or not all(isinstance(run.get(key), kind) for key, kind in _RUN_TYPES.items()):
        raise _damaged(path / "run.json")
    try:
        if checksum := run.pop(_CHECKSUM, None):
            with file.open("rb") as stream:
                if hashlib.file_digest(stream, "sha256").hexdigest() != checksum:
                    raise ValueError("the checksum differs")
        with xr.open_datatree(file, engine="h5netcdf") as stored:
            groups = stored.load()
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, AttributeError) as error:  # as HDF5 may raise
        raise _damaged(file) from error
    if not all(name in groups.children and held <= set(groups[name].variables) for name, held in _VARIABLES.items()):
        raise _damaged(file)
    return groups, run


def _damaged(file: Path) -> InputError:
    return InputError(f"{file} is missing or damaged. Restore it from a copy, or run the fit again into a new folder.")
