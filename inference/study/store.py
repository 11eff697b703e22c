"""Finished jobs, one JSON object a line."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from study.jobs import Job, Options

Record = dict[str, Any]


class Store:
    """The file fits.jsonl in a folder. Of two lines for one job, the later counts."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "fits.jsonl"
        self._records = self._read()

    def get(self, job: Job) -> Record | None:
        return self._records.get(job.key)

    def cases(self) -> list[Options]:
        return [record["case"] for record in self._records.values()]

    def add(self, record: Record) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(_line(record))
        self._records[_key(record)] = record

    def forget(self, jobs: Iterable[Job]) -> None:
        """Remove the jobs' records, so that a run that is stopped leaves no mix of old and new results."""
        keys = {job.key for job in jobs}
        self._records = {key: record for key, record in self._read().items() if key not in keys}
        if self.path.exists():
            draft = self.path.with_suffix(".tmp")
            draft.write_text("".join(map(_line, self._records.values())), encoding="utf-8")
            draft.replace(self.path)

    def _read(self) -> dict[str, Record]:
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        records = {}
        for number, line in enumerate(lines, start=1):
            try:
                if line.strip():
                    record = json.loads(line)
                    records[_key(record)] = record
            except (ValueError, KeyError, TypeError):
                raise SystemExit(f"{self.path} line {number}: this is not a whole record. Delete the line.") from None
        return records


def _key(record: Record) -> str:
    return Job(record["case"], record["settings"]).key


def _line(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"
