"""Flows, travel times and count intervals on every link, at the estimated demand."""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.loading.conditions import capacity_shocks
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.simulation import balanced_normals
from pdode_pyro.loading.step import on_every_link

FEWEST_DAYS = 16


@dataclass(frozen=True, eq=False)
class LinkFlows:
    """Moments over days, each (links × intervals,), and the DAR from OD demand to all links."""

    mean: Floats
    variance: Floats
    time_mean: Floats
    time_p95: Floats
    ratios: LinearMap
    finished_share: float
    gridlocked_share: float


def link_flows(simulation: Simulation, whole_vehicles: Floats, rng: np.random.Generator) -> LinkFlows:
    """``whole_vehicles`` weighs the variance of each drawing a time to leave, and a route, which a fluid lacks."""
    traffic, demand, found = simulation.traffic, simulation.demand, simulation.equilibrium
    days, loading = found.demand, found.loading
    if len(days) < FEWEST_DAYS and demand.sd.any():
        days = demand.days(balanced_normals(FEWEST_DAYS, simulation.ensemble.normals.shape[1], rng))
        if (conditions := simulation.conditions) is not None:
            normals = balanced_normals(FEWEST_DAYS, (traffic.network.n_links + 1) * traffic.grid.total, rng)
            conditions = replace(conditions, shocks=capacity_shocks(normals, traffic.grid.total))
            traffic = conditions.on(simulation.ensemble.traffic)
        loading = traffic.load(days, found.shares)
    inflow, times = loading.inflow.reshape(len(days), -1), loading.link_time.reshape(len(days), -1)
    vehicles = on_every_link(traffic, found.shares, demand.mean)
    ratios = vehicles.ratios @ vehicles.shares

    # A few days give a rough variance. The DAR's variance is known both exactly and on those same days, so most of
    # the sampling error cancels.
    exact = (ratios * ratios) @ demand.own_variance + ((ratios @ demand.flat_loadings.T) ** 2).sum(1)
    linear = (ratios @ days.reshape(len(days), -1).T).var(1)
    variance = inflow.var(0)
    variance += np.minimum(variance / (linear + 1e-12), 1.0) * (exact - linear)
    variance = np.maximum(variance, 0.0) + whole_vehicles @ [vehicles.timing_variance(), vehicles.choice_variance()]
    return LinkFlows(
        mean=inflow.mean(0),
        variance=variance,
        time_mean=times.mean(0),
        time_p95=np.quantile(times, 0.95, axis=0),
        ratios=LinearMap.of(ratios),
        finished_share=float(loading.finished_share.mean()),
        gridlocked_share=float(loading.gridlocked.mean()),
    )
