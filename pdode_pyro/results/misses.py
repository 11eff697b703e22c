"""Why the fitted flow misses a counter."""

import numpy as np
import xarray as xr

from pdode_pyro.results.conservation import cordons, nearest_counters
from pdode_pyro.results.counted import GOOD_GEH, Counted, known_mean
from pdode_pyro.results.places import agreeing_suspects
from pdode_pyro.wording import some

FULL = 0.95  # of its capacity, in some interval
QUEUED = 1.2  # times its least travel time
NEIGHBOURS = 3


def missed_counters(groups: xr.DataTree, counted: Counted) -> dict[str, str]:
    """By link, worst first: the likeliest reason for each counter whose average GEH is 5 or more."""
    geh = known_mean(counted.geh, 1)
    if not (missed := [int(k) for k in np.argsort(-geh) if geh[k] >= GOOD_GEH]):
        return {}
    read, fitted = counted.hourly(counted.mean), counted.hourly(counted.fitted)
    broken = [cordon.entering + cordon.leaving for cordon in cordons(groups, counted) if cordon.broken]
    agreeing = agreeing_suspects(groups, counted)
    capacity = groups["supply"].to_dataset()["capacity"].sel(link=counted.links).values
    peak, times = counted.fit["mean"].values.max(1) * 3600 / counted.interval, counted.fit["travel_time_mean"].values
    error = counted.hourly(counted.sd / np.sqrt(np.maximum(np.isfinite(counted.counts).sum(0), 1)))

    def named(counters: list[int]) -> str:
        return some([counted.links[k] for k in dict.fromkeys(counters)])

    def reason(k: int) -> str:
        if fitted[k] < 1e-6:
            return "No route uses this link. Check the zones, the OD pairs, and the turns that lead there."
        if others := [other for edge in broken if k in edge for other in edge if other != k]:
            return f"Its count does not add up with those on {named(others)}, whatever the demand."
        if read[k] > fitted[k] and peak[k] > FULL * capacity[k]:
            return "The link is at its fitted capacity. Check its capacity, or else its lanes, road type and signals."
        near = [j for up in (True, False) for j in nearest_counters(groups, counted, k, upstream=up, most=NEIGHBOURS)]
        if others := [other for group in agreeing if k in group for other in group if other != k]:
            return f"It agrees with the counters on {named(others)}, so check the network and the zones there."
        if counted.suspect[k]:
            return f"It disagrees with the counters on its routes, such as {named(near) or 'others'}, and is set aside."
        if abs(read[k] - fitted[k]) < 2 * error[k]:
            return "Its days vary so much that the miss is within two standard errors of their mean."
        if others := [j for j in near if (read[j] - fitted[j]) * (read[k] - fitted[k]) < 0]:
            return f"It pulls against the counters on {named(others)}, and the fit splits the difference."
        if times[k].max() > QUEUED * times[k].min():
            return "It lies in a queue, whose length and timing the fit has only roughly."
        return "Matching it would take an unlikely demand, so the fit takes the miss for an error of the routes."

    return {counted.links[k]: reason(k) for k in missed}
