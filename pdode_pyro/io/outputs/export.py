"""The folder that ``pdode export`` writes: the estimated moments or sampled days, for other programs."""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.exported import Cells
from pdode_pyro.io.outputs.findings import FORMAT_VERSION, read_record
from pdode_pyro.io.outputs.gmns_demand import fits_settings, write_gmns_day
from pdode_pyro.io.outputs.omx_writer import has_integer_ids, is_export, omx_image
from pdode_pyro.io.outputs.staging import FolderKind, write_file
from pdode_pyro.io.outputs.sumo_demand import sumo_warnings, write_sumo_day
from pdode_pyro.io.tables.spreadsheet import as_text
from pdode_pyro.wording import plural, some

FORMATS = ("omx", "gmns", "sumo")

_NAME, _RECORD = "a pdode export", "export.json"
_DAY_FOLDER = re.compile(r"day_(\d+)/(.*)")


class _ExportFolder(FolderKind):
    def owned(self, folder: Path) -> Callable[[str], bool]:
        """Only the files that the record lists, since a day's folder is where a user would put a network."""
        record = read_record(folder, _RECORD, _NAME) or {}
        files, days = record.get("files", ()), record.get("days")

        def test(path: str) -> bool:
            if not isinstance(days, int):
                return path in (_RECORD, *files)
            day = _DAY_FOLDER.fullmatch(path)
            return path == _RECORD or bool(day and int(day[1]) <= days and day[2] in files)

        return test


EXPORT_FOLDER = _ExportFolder(_NAME, frozenset(), lambda folder: read_record(folder, _RECORD, _NAME) is not None)


def format_warnings(format: str, cells: Cells) -> list[str]:
    """What a user of the format has to know about these zones and intervals."""
    warnings = []
    if format == "omx" and not has_integer_ids(cells.zones):
        warnings.append(
            'The zone ids are not all plain whole numbers. The mapping "zone_id" holds them as text, and '
            f'"zone_number" numbers the same zones from 1 to {len(cells.zones)}, for programs that need integers.'
        )
    if format == "gmns" and (changed := [repr(zone) for zone in cells.zones if as_text(zone) != zone]):
        warnings.append(
            f"An apostrophe is put before {plural(len(changed), 'zone id')} that a spreadsheet would run as a formula "
            f"({some(changed)}). Other programs will match those only to the network in the folder path4gmns, or to "
            "another whose ids have the apostrophe too."
        )
    if format == "gmns" and not has_integer_ids(cells.zones):
        warnings.append("The zone ids are not all plain whole numbers, which DTALite needs. Path4GMNS takes any.")
    if format == "sumo":
        warnings += sumo_warnings(cells)
    if format == "gmns" and not fits_settings(cells.grid):
        warnings.append(
            "There is no settings.yml, since Path4GMNS needs periods of whole minutes that end before midnight. "
            "demand.csv holds the whole window."
        )
    return warnings


def write_moments(
    path: Path, format: str, cells: Cells, mean: Floats, sd: Floats | None, record: dict[str, Any]
) -> None:
    """Write (pairs, intervals) moments. Only OMX holds the sd, and goes to one file if ``path`` ends in .omx."""
    statistics = {"mean": mean} if sd is None else {"mean": mean, "sd": sd}
    if format == "omx" and path.suffix.lower() == ".omx" and not path.is_dir():
        if path.exists() and not is_export(path):
            raise InputError(f"{path} exists and is not {_NAME}, so it was left alone. Name a new file.")
        write_file(path, omx_image(cells.zones, cells.pairs, cells.grid, statistics))
        return
    _refuse_file(path)
    with EXPORT_FOLDER.writing(path) as folder:
        _write_record(folder, format, _write(folder, format, cells, statistics), record)


def write_days(path: Path, format: str, cells: Cells, days: Iterable[Floats], record: dict[str, Any]) -> None:
    """Write each (pairs, intervals) day to its own folder as it comes. ``record["days"]`` is their number."""
    _refuse_file(path)
    digits, files = max(len(str(record["days"])), 3), []
    with EXPORT_FOLDER.writing(path) as folder:
        for number, volume in enumerate(days, start=1):
            (day := folder / f"day_{number:0{digits}d}").mkdir()
            files = _write(day, format, cells, {"volume": volume})
        _write_record(folder, format, files, record)


def _names_file(path: Path) -> bool:
    return path.suffix.lower() in (".omx", ".csv", ".xml") and not path.is_dir()


def _refuse_file(path: Path) -> None:
    if _names_file(path):
        raise InputError(f"{path} names a file, and this export has several. Name a folder, such as {path.stem}.")


def _write(folder: Path, format: str, cells: Cells, statistics: dict[str, Floats]) -> list[str]:
    if format == "gmns":
        return write_gmns_day(folder, cells, next(iter(statistics.values())))
    if format == "sumo":
        return write_sumo_day(folder, cells, next(iter(statistics.values())))
    (folder / "demand.omx").write_bytes(omx_image(cells.zones, cells.pairs, cells.grid, statistics))
    return ["demand.omx"]


def _write_record(folder: Path, format: str, files: list[str], record: dict[str, Any]) -> None:
    head = {"format": _NAME, "format_version": FORMAT_VERSION, "written_as": format, "files": files}
    (folder / _RECORD).write_text(json.dumps(head | record, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
