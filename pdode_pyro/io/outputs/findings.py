"""The folders that ``pdode check`` and ``pdode compare`` write: a JSON record, tables and any page."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pdode_pyro.io.outputs.staging import FolderKind, refuse_newer
from pdode_pyro.io.tables.spreadsheet import write_csv

FORMAT_VERSION = 1


@dataclass(frozen=True)
class FindingsFolder(FolderKind):
    """Attributes:
    record: the name of the JSON file, by which the folder is recognised.
    """

    record: str


def read_record(folder: Path, file: str, kind: str) -> dict[str, Any] | None:
    """The folder's JSON record, or None unless it is of this kind. A newer format is refused."""
    try:
        record: dict[str, Any] = json.loads((folder / file).read_text(encoding="utf-8"))
        if record["format"] != kind:
            return None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    refuse_newer(folder, kind.split()[-1], record.get("format_version"), FORMAT_VERSION)
    return record


def _kind(name: str, record: str, *others: str) -> FindingsFolder:
    def recognise(folder: Path) -> bool:
        return read_record(folder, record, name) is not None

    return FindingsFolder(name, frozenset({record, *others}), recognise, record)


CHECK_FOLDER = _kind(
    "a pdode check",
    "check.json",
    "unseen.csv",
    "alike.csv",
    "new_counters.csv",
    "further_sources.csv",
    "detectors.csv",
    "detectors.png",
)
COMPARISON_FOLDER = _kind(
    "a pdode comparison", "comparison.json", "comparison.csv", "comparison.html", "demand_scores.csv"
)


def write_findings(
    kind: FindingsFolder, path: Path, record: dict[str, Any], files: Mapping[str, pd.DataFrame | str | bytes]
) -> None:
    """Write the record and all the tables and texts, or nothing."""
    record = {"format": kind.name, "format_version": FORMAT_VERSION} | record
    with kind.writing(path) as folder:
        for name, content in {**files, kind.record: json.dumps(record, indent=2, ensure_ascii=False) + "\n"}.items():
            if isinstance(content, str):
                (folder / name).write_text(content, encoding="utf-8")
            elif isinstance(content, bytes):
                (folder / name).write_bytes(content)
            else:
                write_csv(content, folder / name)
