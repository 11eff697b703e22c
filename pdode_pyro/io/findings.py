"""The folders that ``pdode check`` and ``pdode compare`` write: a JSON record, tables and any page."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pdode_pyro.io.staging import FolderKind

FORMAT_VERSION = 1


@dataclass(frozen=True)
class FindingsFolder(FolderKind):
    """Attributes:
    record: the name of the JSON file, by which the folder is recognised.
    """

    record: str


def _kind(name: str, record: str, *others: str) -> FindingsFolder:
    def recognise(folder: Path) -> bool:
        try:
            return bool(json.loads((folder / record).read_text(encoding="utf-8"))["format"] == name)
        except (OSError, ValueError, KeyError, TypeError):
            return False

    return FindingsFolder(name, frozenset({record, *others}), recognise, record)


CHECK_FOLDER = _kind("a pdode check", "check.json", "unseen.csv", "alike.csv", "new_counters.csv")
COMPARISON_FOLDER = _kind("a pdode comparison", "comparison.json", "comparison.csv", "comparison.html")


def write_findings(
    kind: FindingsFolder, path: Path, record: dict[str, Any], files: Mapping[str, pd.DataFrame | str]
) -> None:
    """Write the record and all the tables and texts, or nothing."""
    record = {"format": kind.name, "format_version": FORMAT_VERSION} | record
    with kind.writing(path) as folder:
        for name, content in {**files, kind.record: json.dumps(record, indent=2, ensure_ascii=False) + "\n"}.items():
            if isinstance(content, str):
                (folder / name).write_text(content, encoding="utf-8")
            else:
                content.to_csv(folder / name, index=False, float_format="%.6g")
