"""The result folder: demand.csv, links.csv, posterior.nc, run.json and report.html."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pdode_pyro.errors import InputError
from pdode_pyro.io.staging import FolderKind

FORMAT_VERSION = 1


def _read_run(folder: Path) -> dict[str, Any] | None:
    """The content of run.json, or None if there is none that this package wrote."""
    try:
        run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        return run if isinstance(run["format_version"], int) and "pdode-pyro" in run["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


RESULT_FOLDER = FolderKind(
    name="a pdode result",
    entries=frozenset({"demand.csv", "links.csv", "posterior.nc", "run.json", "report.html"}),
    recognise=lambda folder: _read_run(folder) is not None,
)


def write_result(
    path: Path, *, demand: pd.DataFrame, links: pd.DataFrame, groups: xr.DataTree, run: dict[str, Any]
) -> None:
    """Write all four data files, or none. The report of an earlier result goes with that result."""
    with RESULT_FOLDER.writing(path) as folder:
        demand.to_csv(folder / "demand.csv", index=False, float_format="%.6g")
        links.to_csv(folder / "links.csv", index=False, float_format="%.6g")
        groups.to_netcdf(folder / "posterior.nc", engine="h5netcdf")
        text = json.dumps(run, indent=2, ensure_ascii=False, allow_nan=False)
        (folder / "run.json").write_text(text + "\n", encoding="utf-8")


def write_report(path: Path, html: str) -> Path:
    """Put the page into a result folder, whole or not at all, and give its path."""
    page, partial = path / "report.html", path / ".report.html.partial"
    try:
        partial.write_text(html, encoding="utf-8", errors="replace")
        return partial.replace(page)
    except OSError as error:
        raise InputError(f"Cannot write {page}: {error.strerror or error}. Nothing there was changed.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def read_result(path: Path) -> tuple[xr.DataTree, dict[str, Any]]:
    """The groups and the run record. The CSV files hold nothing more, so they are not read."""
    run = _read_run(path)
    if run is None:
        raise InputError(f"{path} is not a pdode result: it has no readable run.json. Name a folder that a fit wrote.")
    if run["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has result format {run['format_version']}, and this version of pdode-pyro reads up to "
            f"{FORMAT_VERSION}. Upgrade pdode-pyro."
        )
    file = path / "posterior.nc"
    damaged = InputError(f"{file} is missing or damaged. Restore it, or run the fit again.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as stored:
            groups = stored.load()
    except (OSError, ValueError) as error:
        raise damaged from error
    if not {"demand", "links"} <= set(groups.children):
        raise damaged
    return groups, run
