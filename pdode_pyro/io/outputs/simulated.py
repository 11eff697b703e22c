"""The problem folder that a simulation writes, with the generating moments under truth/."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.io.networks.files import NETWORK_FILES, find_network
from pdode_pyro.io.networks.gmns import LINK_COLUMNS, NODE_COLUMNS
from pdode_pyro.io.networks.gmns_units import CONFIG_COLUMNS
from pdode_pyro.io.networks.zones import ZONE_COLUMNS
from pdode_pyro.io.outputs.staging import FolderKind
from pdode_pyro.io.tables.spreadsheet import write_csv
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.sources import MATCHES, SAMPLE, TOTALS, Source

_NETWORK_COLUMNS = {
    name for table in (NODE_COLUMNS, LINK_COLUMNS, CONFIG_COLUMNS, ZONE_COLUMNS) for names in table for name in names
}
_RECORD = "truth/simulation.json"
_ALWAYS = ("counts.csv", "od_pairs.csv", "pdode.toml", "truth/demand.csv", "truth/links.csv", _RECORD)
_LEAST_NETWORKS = (("link.csv", "node.csv"), ("net.xml",), ("network_net.tntp",))


def _own_files(folder: Path, record: dict[str, Any]) -> set[str] | None:
    """The files that the record lists. Of an older folder's network, only those that it cannot have been without."""
    if not (folder / _RECORD).is_file():
        return None
    if "files" in record:
        return set(record["files"])
    networks = [names for names in _LEAST_NETWORKS if (folder / names[0]).exists()]
    sources = [f"{kind}.csv" for kind in record.get("sources", ())]
    return {*_ALWAYS, *sources, *(networks[0] if len(networks) == 1 else ())}


SIMULATED_FOLDER = FolderKind("a simulated problem", _RECORD, _own_files)


def read_network_files(folder: Path) -> dict[str, bytes]:
    """The network's files, in any format, to be copied unchanged. ``folder`` may be a ``*_net.tntp`` file."""
    return {name: file.read_bytes() for name, file in find_network(folder).files.items()}


def write_simulated(
    path: Path,
    problem: Problem,
    *,
    network_files: Mapping[str, bytes],
    true_demand: pd.DataFrame,
    true_links: pd.DataFrame,
    run: dict[str, Any],
) -> None:
    """Write the whole folder or nothing. `read_problem` gives ``problem`` back from it."""
    with SIMULATED_FOLDER.writing(path) as folder:
        if "files" not in SIMULATED_FOLDER.read_record(path):
            # Any other network file may be the user's or the earlier network's, so it can neither go nor stay.
            SIMULATED_FOLDER.check_destination(path, [name for name in NETWORK_FILES if name not in network_files])
        for name, content in network_files.items():
            (folder / name).write_bytes(content)
        (folder / "pdode.toml").write_text(_settings_toml(problem), encoding="utf-8")
        pairs = pd.DataFrame(problem.paths.pairs, columns=["o_zone_id", "d_zone_id"])
        # An encoding or decimal mark that the copied network needs applies to every input of the folder.
        encoding, decimal = problem.settings.encoding, problem.settings.decimal or "."
        tables = {"od_pairs.csv": pairs, "counts.csv": _counts_table(problem)}
        tables |= {f"{source.kind}.csv": _source_table(problem, source) for source in problem.sources}
        for name, table in tables.items():
            write_csv(table, folder / name, float_format="%.12g", encoding=encoding, decimal=decimal)
        run = run | {"files": sorted({*_ALWAYS, *network_files, *tables})}
        truth = folder / "truth"
        truth.mkdir()
        write_csv(true_demand.round(6), truth / "demand.csv", float_format=None)
        write_csv(true_links.round(3), truth / "links.csv", float_format=None)
        (folder / _RECORD).write_text(json.dumps(run, indent=2) + "\n", encoding="utf-8")


def _counts_table(problem: Problem) -> pd.DataFrame:
    """``link_id, timestamp, count`` and any ``travel_time``, by timestamp. A link that is only timed has no count."""
    grid = problem.grid
    seconds = (grid.start + (np.arange(grid.total) - grid.warmup) * grid.interval).astype("timedelta64[s]")

    def column(seen: Observations) -> pd.Series:
        stamps = (np.array(seen.dates, dtype="datetime64[s]")[:, None] + seconds).astype(str).ravel()
        links = [problem.network.link_ids[link] for link in seen.links]
        index = pd.MultiIndex.from_product([stamps.tolist(), links], names=["timestamp", "link_id"])
        return pd.Series(seen.values.transpose(0, 2, 1).ravel(), index)

    columns = {"count": column(problem.counts)}
    if problem.travel_times is not None:
        columns["travel_time"] = column(problem.travel_times)
    return pd.DataFrame(columns).reset_index()[["link_id", "timestamp", *columns]]


def _source_table(problem: Problem, source: Source) -> pd.DataFrame:
    """In the columns that its reader takes. A trip sample and matches have no rows of zero."""
    ids = problem.network.link_ids
    if source.kind == SAMPLE:
        keys = pd.DataFrame([problem.paths.pairs[k] for (k,) in source.members], columns=["o_zone_id", "d_zone_id"])
    elif source.kind == TOTALS:
        keys = pd.DataFrame({"link_id": ["+".join(ids[k] for k in links) for links in source.members]})
    else:
        keys = pd.DataFrame([(ids[a], ids[b]) for a, b in source.members], columns=["from_link_id", "to_link_id"])
    day, series, period = np.nonzero(source.values > (0 if source.kind in (SAMPLE, MATCHES) else -1))
    stamps = np.array(source.dates, dtype="datetime64[s]")[day] + source.periods[period, 0].astype("timedelta64[s]")
    length = _duration(problem.grid.interval)
    return keys.iloc[series].assign(
        timestamp=stamps.astype(str), duration=length, count=source.values[day, series, period]
    )


def _settings_toml(problem: Problem) -> str:
    grid, settings = problem.grid, problem.settings
    values = {
        "start": _clock(grid.start),
        "end": _clock(grid.start + grid.reported * grid.interval),
        "interval": _duration(grid.interval),
        "warmup": _duration(grid.warmup * grid.interval),
        "paths": settings.paths,
        "theta": settings.theta,
        "route_choice": None if settings.route_choice == "auto" else settings.route_choice,
        "time_step": None if settings.time_step is None else _duration(settings.time_step),
        "length_unit": settings.length_unit,
        "speed_unit": settings.speed_unit,
        "time_unit": settings.time_unit,
        "encoding": settings.encoding,
        "decimal": settings.decimal,
    }
    lines = [f"{name} = {json.dumps(value)}" for name, value in values.items() if value is not None]
    # Only the copied network keeps the user's column names.
    if names := [f"{ours} = {json.dumps(theirs)}" for ours, theirs in settings.columns if ours in _NETWORK_COLUMNS]:
        lines.append(f"columns = {{ {', '.join(names)} }}")
    return "".join(f"{line}\n" for line in lines)


def _clock(seconds: int) -> str:
    hours, rest = divmod(seconds if seconds == 86400 else seconds % 86400, 3600)
    return f"{hours:02d}:{rest // 60:02d}" + (f":{rest % 60:02d}" if rest % 60 else "")


def _duration(seconds: float) -> str:
    return f"{seconds // 60:g}min" if seconds and seconds % 60 == 0 else f"{seconds:g}s"
