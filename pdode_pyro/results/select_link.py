"""Select-link analysis: which pairs make up a link's flow."""

import numpy as np
import pandas as pd
import xarray as xr

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io.ids import match_labels
from pdode_pyro.io.wording import did_you_mean
from pdode_pyro.results.groups import INTERVAL_QUANTILES
from pdode_pyro.results.tables import demand_table

ROUTE_ERROR = 0.3  # the sd of a pair's share on a link, as a part of what it would be if that were all or nothing


def select_link_table(groups: xr.DataTree, link_id: str, by_interval: bool, seed: int) -> pd.DataFrame:
    """The table of `Estimate.select_link`."""
    if "link_use" not in groups.children:
        raise InputError("This result was saved before the pairs on each link were kept. Fit again.")
    ids = groups["links"]["link"].data.tolist()
    if (link := match_labels([link_id], ids)[0]) < 0:
        raise InputError(f'There is no link "{link_id}". {did_you_mean(link_id, ids, "Name one of links.csv.")}')
    uses, demand = groups["link_use"].to_dataset(), groups["demand"].to_dataset()
    uses = uses.isel(use=np.flatnonzero(uses["link_position"].data == link))
    uses = uses.isel(use=np.argsort(-uses["flow"].data.sum(1), kind="stable"))
    pair, flow, share = uses["pair_position"].data, uses["flow"].data.astype(float), uses["share"].data.astype(float)
    flow *= groups["links"]["mean"].data[link] / (flow.sum(0) + 1e-300)  # it is stored in single precision
    draws = np.full((1, *flow.shape), np.nan)
    if "posterior" in groups.children:
        trips = groups["posterior"]["demand_mean"].data.reshape(-1, *demand["mean"].shape)[:, pair].astype(float)
        draws = flow * _at_departure(trips / (trips.mean(0) + 1e-300), uses["lag"].data)
        draws *= _share_factors(share, len(draws), np.random.default_rng(seed))[..., None]
    if not by_interval:
        flow, draws = flow.sum(1, keepdims=True), draws.sum(2, keepdims=True)
    lower, upper = np.quantile(draws, INTERVAL_QUANTILES, axis=0)
    columns = {
        "flow": flow,
        "flow_lower": lower,
        "flow_upper": upper,
        "share_of_link": flow / (flow.sum(0) + 1e-300),
        "share_of_pair": share[:, None] * np.ones_like(flow),
    }
    pairs = list(zip(demand["o_zone_id"].data[pair], demand["d_zone_id"].data[pair], strict=True))
    table = demand_table(pairs, demand["start"].data.tolist()[: flow.shape[1]], columns)
    return table if by_interval else table.drop(columns="start")


def _at_departure(factors: Floats, lag: Floats) -> Floats:
    """(draws, uses, intervals) by arrival at the link, from the same by departure and the (uses,) intervals between."""
    last = factors.shape[2] - 1
    departure = np.clip(np.arange(last + 1) - lag[:, None], 0, last)
    early, late = (np.take_along_axis(factors, k(departure).astype(int)[None], 2) for k in (np.floor, np.ceil))
    return early + (late - early) * (departure % 1)


def _share_factors(share: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, uses) each pair's true share on the link over the fitted one, from a beta law."""
    share, concentration = np.clip(share, 1e-6, 1 - 1e-6), ROUTE_ERROR**-2 - 1
    return np.asarray(rng.beta(concentration * share, concentration * (1 - share), (draws, len(share))) / share)
