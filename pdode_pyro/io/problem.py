"""A problem from a folder or from DataFrames. Both go through the same tables and the same checks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.count_files import find_counts, find_detectors, read_counts
from pdode_pyro.io.counts import sum_counts
from pdode_pyro.io.delimited import read_table
from pdode_pyro.io.gmns import CONFIG_COLUMNS, LINK_COLUMNS, NODE_COLUMNS, parse_network, with_units
from pdode_pyro.io.historical import parse_historical
from pdode_pyro.io.pairs import PAIR_COLUMNS, default_pairs, parse_pairs
from pdode_pyro.io.prior_files import find_prior, read_prior
from pdode_pyro.io.settings import parse_settings, read_settings
from pdode_pyro.io.table import Table
from pdode_pyro.io.text import file_hash, find_file
from pdode_pyro.io.window import choose_window, warmup_intervals
from pdode_pyro.io.wording import plural, some
from pdode_pyro.network.capacity import raise_capacities
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.problem import Problem, Supply
from pdode_pyro.network.routing import Pair, find_paths
from pdode_pyro.network.settings import Settings

__all__ = ["Supply", "build_problem", "read_problem", "read_supply"]


def read_problem(
    folder: str | PathLike[str],
    *,
    counts: str | PathLike[str] | None = None,
    prior: str | PathLike[str] | None = None,
    **settings: object,
) -> Problem:
    """Read a problem folder: node.csv, link.csv, config.csv, counts.csv, and any od_pairs.csv, prior.csv, pdode.toml.

    Args:
        counts: a counts file to read in place of the folder's counts.csv.
        **settings: as in pdode.toml, over which they win: ``start="06:00"``, ``interval="15min"``,
            ``days="weekdays"`` and so on. None means not given.

    Raises:
        InputError: naming the file, the line and the cure.
    """
    source = _Folder(Path(folder), settings)
    nodes, links = source.table("node.csv", NODE_COLUMNS), source.table("link.csv", LINK_COLUMNS)
    counted = find_counts(source.path) if counts is None else Path(counts)
    if counted is None:
        raise source._missing("counts.csv", ("link_id", "timestamp", "count"))
    matrix = find_prior(source.path) if prior is None else Path(prior)
    problem = _assemble(nodes, links, counted, find_detectors(source.path), source.pairs(), matrix, source.settings)
    return replace(problem, input_hashes=source.hashes | problem.input_hashes)


def build_problem(
    *,
    nodes: pd.DataFrame,
    links: pd.DataFrame,
    counts: pd.DataFrame,
    detectors: pd.DataFrame | None = None,
    od_pairs: pd.DataFrame | None = None,
    prior: pd.DataFrame | None = None,
    length_unit: str = "km",
    speed_unit: str = "km/h",
    **settings: object,
) -> Problem:
    """Build a problem from DataFrames with the columns of node.csv, link.csv, counts.csv, od_pairs.csv and prior.csv.

    Args:
        length_unit: of ``length`` and ``jam_density``: "km", "m", "mile" or "foot".
        speed_unit: of ``free_speed`` and ``speed``: "km/h", "mph" or "m/s".
        **settings: as for `read_problem`.

    Raises:
        InputError: naming the table, the row (by position, from 0) and the cure.
    """
    parsed = parse_settings({"length_unit": length_unit or "km", "speed_unit": speed_unit or "km/h", **settings})
    return _assemble(
        Table.from_frame(nodes, "nodes", *NODE_COLUMNS, parsed),
        Table.from_frame(links, "links", *LINK_COLUMNS, parsed),
        counts,
        detectors,
        None if od_pairs is None else Table.from_frame(od_pairs, "od_pairs", *PAIR_COLUMNS, parsed),
        prior,
        parsed,
    )


def read_supply(folder: str | PathLike[str], *, pairs: Sequence[Pair] | None = None, **settings: object) -> Supply:
    """Read the network of a problem folder and find its routes. No counts are needed.

    Args:
        pairs: origin and destination zone labels, whose order the path set keeps. None takes od_pairs.csv, or else
            every connected pair.
        **settings: as for `read_problem`. The window stays as given, since there are no counts to resolve it.
    """
    source = _Folder(Path(folder), settings)
    nodes, links = source.table("node.csv", NODE_COLUMNS), source.table("link.csv", LINK_COLUMNS)
    warnings: list[str] = []
    network = parse_network(nodes, links, source.settings, warnings)
    if pairs is None:
        chosen = _pairs(source.pairs(), network, nodes.name, warnings)
    else:
        frame = pd.DataFrame(list(pairs), columns=list(PAIR_COLUMNS[0]))
        table = Table.from_frame(frame, "the demand's", *PAIR_COLUMNS, source.settings)
        table = replace(table, place=lambda row: f"pair {frame.iat[row, 0]!s} to {frame.iat[row, 1]!s}")
        chosen = parse_pairs(table, network, nodes.name, None)
    paths = find_paths(network, chosen, source.settings.paths)
    return Supply(network, paths, source.settings, tuple(warnings), source.hashes)


class _Folder:
    """A problem folder, with its settings resolved and the hash of each file that has been read."""

    def __init__(self, path: Path, given: Mapping[str, object]) -> None:
        if not path.is_dir():
            raise InputError(f"{path}: there is no such folder. Give the folder that holds node.csv and link.csv.")
        self.path = path
        self.hashes: dict[str, str] = {}
        toml = self.find("pdode.toml")
        self.settings = parse_settings(given, read_settings(toml) if toml else None)
        if toml:
            self.hashes[toml.name] = file_hash(toml)
        if not (self.settings.length_unit and self.settings.speed_unit):
            if self.find("link.csv") is None:
                raise self._missing("link.csv", LINK_COLUMNS[0])
            self.settings = with_units(self.settings, self.table("config.csv", CONFIG_COLUMNS))

    def find(self, name: str) -> Path | None:
        return find_file(self.path / name)

    def table(self, file: str | Path, columns: tuple[Sequence[str], Sequence[str]]) -> Table:
        """Read a file of the folder by name, or any file by path."""
        path = file if isinstance(file, Path) else self.find(file)
        if path is None:
            raise self._missing(str(file), columns[0])
        table = read_table(path, *columns, self.settings)
        self.hashes[table.name] = table.digest
        return table

    def pairs(self) -> Table | None:
        return self.table("od_pairs.csv", PAIR_COLUMNS) if self.find("od_pairs.csv") else None

    def _missing(self, name: str, columns: Sequence[str]) -> InputError:
        return InputError(f"{self.path / name}: there is no such file. Add it, with the columns {', '.join(columns)}.")


def _pairs(table: Table | None, network: Network, node_source: str, warnings: list[str]) -> list[Pair]:
    if table is None:
        return default_pairs(network, node_source, warnings)
    return parse_pairs(table, network, node_source, warnings)


def _assemble(
    nodes: Table,
    links: Table,
    counts: Path | pd.DataFrame,
    detectors: Path | pd.DataFrame | None,
    od_pairs: Table | None,
    prior: Path | pd.DataFrame | None,
    settings: Settings,
) -> Problem:
    warnings: list[str] = []
    network = parse_network(nodes, links, settings, warnings)
    pairs = _pairs(od_pairs, network, nodes.name, warnings)
    hashes = {table.name: table.digest for table in (nodes, links, od_pairs) if table is not None}
    rows = read_counts(counts, detectors, network, links.name, settings, warnings, hashes)
    grid = choose_window(settings, rows.name, rows.time[rows.at_counter], rows.spacing, warnings)
    paths = find_paths(network, pairs, settings.paths)
    longest_trip = paths.total(network.free_time).max()
    grid = replace(grid, warmup=warmup_intervals(settings, grid, longest_trip, rows.time[rows.at_counter]))
    observed, travel_times = sum_counts(rows, grid, network, settings, warnings)
    historical = None
    if prior is not None:
        matrix = read_prior(prior, settings, warnings)
        hashes[matrix.name] = matrix.digest
        historical = parse_historical(matrix, list(network.zones), paths.pairs, grid, nodes.name, warnings)

    carrying = observed.links[np.nanmax(observed.values, axis=(0, 2)) > 0]
    if unrouted := [network.link_ids[link] for link in np.setdiff1d(carrying, paths.links)]:
        warnings.append(
            f"{rows.name}: no route uses {plural(len(unrouted), 'link')} with counted traffic ({some(unrouted)}), "
            "so no demand can explain those counts. Raise paths, or add OD pairs."
        )
    raised = raise_capacities(network, observed, grid.interval)
    warnings += _capacity_warnings(rows.name, network, raised, observed, grid.interval)
    return Problem(
        network=raised,
        paths=paths,
        grid=grid,
        counts=observed,
        settings=replace(
            settings,
            start=grid.start,
            end=grid.start + grid.reported * grid.interval,
            interval=grid.interval,
            warmup=grid.warmup * grid.interval,
        ),
        travel_times=travel_times,
        historical=historical,
        warnings=tuple(warnings),
        input_hashes=hashes,
    )


def _capacity_warnings(name: str, given: Network, raised: Network, counts: Observations, interval: int) -> list[str]:
    before, after, ids = 3600 * given.capacity, 3600 * raised.capacity, given.link_ids
    over = counts.links[np.nanmax(counts.values, axis=(0, 2)) > given.capacity[counts.links] * interval * (1 + 1e-9)]
    warnings = []
    if changed := [f"{ids[k]} from {before[k]:.0f} to {after[k]:.0f}" for k in np.flatnonzero(after > before)]:
        warnings.append(
            f"{name}: the counts on or next to {plural(len(changed), 'link')} are well above the capacity, so it is "
            f"raised to the counted flow, in vehicles per hour over all lanes: {some(changed, 10)}. Check their lanes "
            "and capacity, and the counters."
        )
    if kept := [ids[k] for k in over if after[k] == before[k]]:
        warnings.append(
            f"{name}: some counts are above capacity on {plural(len(kept), 'link')} ({some(kept)}). The capacity is "
            "kept, since counter error at a full link, or a rare faulty reading, would explain them."
        )
    return warnings
