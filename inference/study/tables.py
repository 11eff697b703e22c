"""Markdown tables of stored results."""

import math
from collections.abc import Sequence
from statistics import median

from study.jobs import Rows
from study.store import Record, Store

_LEVELS = {"ol": "Counted links", "al": "All links", "od": "OD demand"}


def tables(title: str, rows: Rows, store: Store, *, by: str = "Seed") -> str:
    """The medians of each row, and then each of its fits. Every R² is written mean / sd."""
    columns = [*_LEVELS.values(), "GEH < 5", "Converged", "CPU s"]
    medians, singles = [], []
    for label, jobs in rows.items():
        records = {name: record for name, job in jobs.items() if (record := store.get(job))}
        medians.append([label, f"{len(records)} of {len(jobs)}", *_cells(list(records.values()))])
        singles += [[label, name, *_cells([record])] for name, record in records.items()]
    parts = [f"## {title}", "R² of the mean / sd. Medians:", markdown(["", "Fits", *columns], medians)]
    return "\n\n".join([*parts, "Every fit:", markdown(["", by, *columns], singles)]) + "\n"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def median_score(records: Sequence[Record], name: str) -> float | None:
    """None if no fit has the score. Otherwise a fit without it, as one that failed, ranks below all others."""
    values = [record["scores"].get(name) for record in records]
    if all(value is None for value in values):
        return None
    return float(median(-math.inf if value is None else value for value in values))


def _cells(records: Sequence[Record]) -> list[str]:
    if not records:
        return [""] * (len(_LEVELS) + 3)

    def score(name: str, form: str = ".3f") -> str:
        value = median_score(records, name)
        return "-" if value is None else "failed" if value == -math.inf else format(value, form)

    converged, failed = sum(record["converged"] for record in records), sum("error" in record for record in records)
    if len(records) == 1:
        status = "failed" if failed else "yes" if converged else "no"
    else:
        status = f"{converged} of {len(records)}" + f", {failed} failed" * bool(failed)
    levels = [f"{score(f'{level}_mean')} / {score(f'{level}_sd')}" for level in _LEVELS]
    return [*levels, score("geh_under_5", ".0%"), status, f"{median(record['cpu_seconds'] for record in records):.0f}"]
