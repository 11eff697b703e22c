"""Counts from a user's own network and demand."""

from os import PathLike
from pathlib import Path
from typing import Any

from pdode_pyro.errors import InputError
from pdode_pyro.io.demand import read_demand
from pdode_pyro.io.problem import read_supply
from pdode_pyro.io.simulated import read_network_files
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.scenarios.synthetic import Counters, Scenario, TimedLinks, make_scenario


def simulate(
    folder: str | PathLike[str],
    demand: str | PathLike[str],
    *,
    days: int,
    counters: Counters = None,
    noise: float = 5.0,
    travel_times: TimedLinks = "none",
    truth_days: int | None = None,
    interval: str | None = None,
    **settings: Any,
) -> Scenario:
    """Simulate days of counts under the logit equilibrium, on a network that starts empty.

    Args:
        folder: holds the GMNS network, and optionally pdode.toml. It needs no counts.
        demand: a file of ``o_zone_id, d_zone_id, start, mean, sd`` in vehicles per interval. It sets the OD pairs
            and the window.
        days: how many days to count.
        counters: the ids of the counted links, or a number of links to draw at random. None counts all.
        noise: variance of a counter's error, capped at the flow. Counts are whole numbers unless it is zero.
        travel_times: the links whose travel times are recorded too: "none", "counted" or "all".
        truth_days: further days behind the true link moments. None takes 32 to 2,048, fewer on large networks.
        interval: the length of the demand's intervals, needed only if the file has just one.
        **settings: ``seed``, ``paths``, ``theta``, ``time_step`` and those for reading files, as for `read_problem`.
    """
    if unused := [name for name in ("start", "end", "warmup", "exclude_dates") if settings.get(name) is not None]:
        raise InputError(f"simulate takes its window from the demand file. Leave out {', '.join(unused)}.")
    table = read_demand(demand, interval, encoding=settings.get("encoding"), decimal=settings.get("decimal"))
    return make_scenario(
        read_supply(folder, pairs=table.pairs, **settings),
        read_network_files(Path(folder)),
        table.grid,
        DemandDistribution(table.mean, table.sd),
        days=days,
        counters=counters,
        noise=noise,
        travel_times=travel_times,
        truth_days=truth_days,
    )
