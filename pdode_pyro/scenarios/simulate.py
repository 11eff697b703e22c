"""Counts from a user's own network and demand."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.io.outputs.simulated import read_network_files
from pdode_pyro.io.problem import read_supply
from pdode_pyro.io.settings import read_settings
from pdode_pyro.io.tables.text import find_file
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.scenarios.surveys import Choice, Surveys
from pdode_pyro.scenarios.synthetic import Counters, Scenario, TimedLinks, make_scenario


def simulate(
    folder: str | PathLike[str],
    demand: str | PathLike[str] | pd.DataFrame,
    *,
    days: int,
    counters: Counters = None,
    noise: float = 5.0,
    travel_times: TimedLinks = "none",
    truth_days: int | None = None,
    interval: str | None = None,
    cv: float | None = None,
    junctions: Choice = None,
    screenlines: Sequence[Sequence[str]] = (),
    readers: Choice = None,
    sample_rate: float = 0.0,
    **settings: Any,
) -> Scenario:
    """Simulate days of counts under the logit equilibrium, on a network that starts empty.

    Args:
        folder: the network, and optionally pdode.toml. It needs no counts.
        demand: a matrix as CSV, OMX or TNTP trips, which sets the OD pairs. One with times, such as a file of
            ``o_zone_id, d_zone_id, start, mean, sd`` in vehicles per interval, sets the window too. One without is
            spread evenly from ``start`` to ``end``. A DataFrame with the columns of such a file will do, such as
            `Estimate.demand`.
        days: how many days to count.
        counters: the ids of the counted links, or a number of links to draw at random. None counts all.
        noise: variance of a counter's error, capped at the flow. Counts are whole numbers unless it is zero.
        travel_times: the links whose travel times are recorded too: "none", "counted" or "all".
        truth_days: further days behind the true link moments. None takes 32 to 2,048, fewer on large networks.
        interval: the length of the demand's intervals, if the file does not show it.
        cv: a cell's day-to-day sd as a share of its mean, where the file gives no sd. None takes 0.1 for a matrix
            without times, and 0 for one with them.
        junctions: the ids of nodes with turning counts, or a number of them to draw at random.
        screenlines: lists of link ids, each of which is counted as one total.
        readers: the ids of links with a reader that sees 20 to 50% of vehicles, or a number of them to draw.
        sample_rate: the usual share of trips in a trip sample. It varies by origin and by pair.
        **settings: ``start``, ``end``, ``seed``, ``paths``, ``theta``, ``time_step`` and those for reading files,
            as for `read_problem`.
    """
    if unused := [name for name in ("warmup", "exclude_dates") if settings.get(name) is not None]:
        raise InputError(
            f"simulate starts from an empty network and dates its own days. Leave out {', '.join(unused)}."
        )
    toml = find_file(Path(folder) / "pdode.toml") if Path(folder).is_dir() else None
    reading = {name: settings.get(name) for name in ("start", "end", "encoding", "decimal", "columns")}
    table = read_demand(demand, interval, cv=cv, defaults=read_settings(toml) if toml else None, **reading)
    supply = read_supply(folder, pairs=table.pairs, grid=table.grid, **settings)
    return make_scenario(
        replace(supply, warnings=(*supply.warnings, *table.warnings)),
        read_network_files(Path(folder)),
        table.grid,
        DemandDistribution(table.mean, table.sd),
        days=days,
        counters=counters,
        noise=noise,
        travel_times=travel_times,
        truth_days=truth_days,
        surveys=Surveys(junctions, screenlines, readers, sample_rate),
    )
