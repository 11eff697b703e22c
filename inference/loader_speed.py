"""One loading of SR-41 with the DAR of its counted links, against UXsim's C++ engine doing the loading alone.

Both run on one thread, on the same fixed paths, until the last departure. Needs the `bench` extra.
"""

import argparse
import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from study.jobs import data_folder
from threadpoolctl import threadpool_limits

import pdode_pyro as pdode
from pdode_pyro.arrays import Floats
from pdode_pyro.loading.loader import TransmissionLoader
from pdode_pyro.network.paths import PathSet

TURNS = 5
PLATOON = 5  # vehicles that UXsim moves as one
CONNECTOR_LENGTH, CONNECTOR_SPEED, CONNECTOR_LANES = 150.0, 30.0, 5  # metres, and metres per second


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, and (paths, intervals) vehicles that depart on fixed paths."""

    problem: pdode.Problem
    paths: PathSet
    flows: Floats
    lanes: list[int]


class Timing(NamedTuple):
    cpu_seconds: float
    trips: float
    finished_share: float


def read_case(folder: Path | None = None) -> Case:
    """The demand of ``folder/loading``, in equal shares over each pair's paths. The default folder is sr41."""
    folder = folder or data_folder() / "sr41"
    problem = pdode.read_problem(folder)
    position = {link: k for k, link in enumerate(problem.network.link_ids)}
    routes: dict[tuple[str, str], list[list[int]]] = {}
    for row in pd.read_csv(folder / "loading" / "paths.csv.gz", dtype=str).itertuples():
        route = [position[link] for link in row.link_sequence.split(";")]
        routes.setdefault((row.o_zone_id, row.d_zone_id), []).append(route)
    paths = PathSet.from_routes(list(routes), list(routes.values()))
    demand = pd.read_csv(folder / "loading" / "demand.csv", dtype={"o_zone_id": str, "d_zone_id": str})
    table = demand.pivot(index=["o_zone_id", "d_zone_id"], columns="start", values="volume")
    per_path = table.loc[list(routes), problem.grid.labels].to_numpy() / np.bincount(paths.pair)[:, None]
    lanes = pd.read_csv(folder / "link.csv", dtype={"link_id": str}, index_col="link_id")["lanes"]
    return Case(problem, paths, per_path[paths.pair], lanes[list(position)].tolist())


def time_loader(case: Case, repeats: int = 5) -> Timing:
    """The median of warm loadings with the DAR of the counted links. Set-up is not timed."""
    loader = TransmissionLoader(case.problem.network, case.paths, case.problem.grid, overhang=0)
    seconds = []
    with threadpool_limits(1):
        for _ in range(repeats + 1):
            began = time.process_time()
            loader.assignment_ratios(case.flows, case.problem.counts.links)
            seconds.append(time.process_time() - began)
    finished = loader.load(case.flows[None]).finished_share[0]
    return Timing(float(np.median(seconds[1:])), float(case.flows.sum()), float(finished))


def time_uxsim(case: Case | None = None, *, route_updates: bool = True, limit_entry: bool = False) -> Timing:
    """One loading by UXsim's C++ engine, with logging off. Set-up and its analysis of the results are not timed.

    Args:
        route_updates: keep UXsim's default of a shortest-path search every ten minutes, which fixed paths do not need.
            It makes the first search in any case.
        limit_entry: apply each capacity at the link's entrance too, as this package does.
    """
    try:
        import uxsim
    except ImportError:
        raise SystemExit("This benchmark needs UXsim: pip install -e '.[bench]'") from None

    case = case or read_case()
    network, grid = case.problem.network, case.problem.grid
    horizon = grid.total * grid.interval
    world = uxsim.World(
        cpp=True,
        threads=1,
        deltan=PLATOON,
        tmax=horizon,
        vehicle_logging_timestep_interval=-1,
        print_mode=0,
        save_mode=0,
        random_seed=0,
        **({} if route_updates else {"duo_update_time": 2 * horizon}),
    )
    for node, (x, y) in zip(network.node_ids, network.node_xy, strict=True):
        world.addNode(node, x, y)
    for k, link in enumerate(network.link_ids):
        ends = network.node_ids[network.tail[k]], network.node_ids[network.head[k]]
        if network.centroid[network.tail[k]] or network.centroid[network.head[k]]:
            world.addLink(
                link,
                *ends,
                CONNECTOR_LENGTH,
                CONNECTOR_SPEED,
                number_of_lanes=CONNECTOR_LANES,
                jam_density_per_lane=0.2,
            )
        else:
            length, lanes = network.length[k], case.lanes[k]
            road = {"jam_density_per_lane": network.storage[k] / length / lanes, "capacity_out": network.capacity[k]}
            road |= {"capacity_in": network.capacity[k]} if limit_entry else {}
            world.addLink(link, *ends, length, length / network.free_time[k], number_of_lanes=lanes, **road)
    for path, departure in zip(*_platoons(case.flows, grid.interval), strict=True):
        route = case.paths.route(path)
        ends = network.node_ids[network.tail[route[0]]], network.node_ids[network.head[route[-1]]]
        world.addVehicle(*ends, departure).enforce_route([network.link_ids[link] for link in route])
    world.finalize_scenario()
    # Stopping a step short of the end keeps UXsim from analysing the results, which it does in Python.
    began = time.process_time()
    world.exec_simulation(until_t=horizon - 2 * world.DELTAT)
    seconds = time.process_time() - began
    finished = np.mean([vehicle.state == "end" for vehicle in world.VEHICLES.values()])
    return Timing(seconds, PLATOON * len(world.VEHICLES), float(finished))


def _platoons(flows: Floats, interval: float) -> tuple[list[int], list[float]]:
    """The path and departure time of every fifth vehicle. Most paths carry less than a platoon in an interval."""
    departed = np.cumsum(flows.T)
    cells = np.searchsorted(departed, np.arange(PLATOON / 2, departed[-1], PLATOON))
    intervals, paths = np.divmod(cells, len(flows))
    return paths.tolist(), (interval * (intervals + np.random.default_rng(0).random(len(cells)))).tolist()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    case = read_case()
    peer = f"UXsim {version('uxsim')}"
    # The three take turns, so that a busy moment of the machine does not fall on one of them.
    turns = [(time_loader(case), time_uxsim(case), time_uxsim(case, route_updates=False)) for _ in range(TURNS)]
    ours, usual, fixed = (sorted(timings)[TURNS // 2] for timings in zip(*turns, strict=True))
    rows = {
        f"pdode-pyro, with the DAR of {len(case.problem.counts.links)} links": ours,
        f"{peer}, route updates off": fixed,
        peer: usual,
        f"{peer}, also with capacities at the entrances": time_uxsim(case, route_updates=False, limit_entry=True),
    }
    print("| Simulator | CPU seconds | Ratio | Trips | Finished |\n| --- | --- | --- | --- | --- |")
    for name, (seconds, trips, finished) in rows.items():
        print(f"| {name} | {seconds:.3f} | {seconds / ours.cpu_seconds:.1f} | {trips:,.0f} | {finished:.1%} |")


if __name__ == "__main__":
    main()
