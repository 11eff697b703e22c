"""Keeping the capacity and storage of links consistent with each other and with the counts."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network

_COUNTER_BIAS = 0.05
_NOISE_SDS = 4.0
_SHARE_OF_DAYS = 0.05
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # standard error of a median over that of a mean


def least_storage(capacity: Floats, free_time: Floats) -> Floats:
    """(links,) vehicles held at twice the critical density, where queues grow no faster than traffic moves."""
    return 2 * capacity * free_time


def raise_capacities(network: Network, counts: Observations, interval: int) -> Network:
    """The network with each capacity that the counts disprove raised to the flow that was counted.

    A counted link is judged by its own counter. Any other is judged by the nearest counters whose traffic must all
    use it, allowing for the vehicles that the road between can store: a counter ahead of a bottleneck reads more
    than its capacity while the queue grows.

    A counter on a saturated link reads capacity plus error, so a count above capacity proves nothing by itself, and
    raising a true bottleneck would remove its queue from the model. The error allowed is a lasting 5% plus four
    standard deviations of Poisson noise. A capacity is disproved if, over some run of intervals, that is passed by
    the median over days, or by the daily peak on two days and one day in twenty. The new capacity is the highest flow
    reached on that many days, so no single day sets it.

    Args:
        interval: seconds that each count covers.
    """
    capacity, most = network.capacity.copy(), network.peak_capacity / network.capacity
    for link, flow, stored in _evidence(network, counts):
        flow = flow[np.isfinite(flow).any(axis=1)]
        peak = _repeated_peak(flow) / interval / most[link]
        if peak > capacity[link] and _disproves(flow, most[link] * network.capacity[link] * interval, stored):
            capacity[link] = peak
    raised = capacity > network.capacity
    storage = np.where(raised, np.maximum(network.storage, least_storage(capacity, network.free_time)), network.storage)
    return replace(network, capacity=capacity, storage=storage)


def _evidence(network: Network, counts: Observations) -> Iterator[tuple[int, Floats, float]]:
    """A link, (days, intervals) counts of traffic that must use it, and the vehicles that fit in between."""
    column = {link: k for k, link in enumerate(counts.links.tolist())}
    for link, k in column.items():
        yield link, counts.values[:, k], 0.0
    for upstream in (True, False):
        far, near = (network.tail, network.head) if upstream else (network.head, network.tail)
        forced = _forced_turns(network, far, near)
        witnesses: defaultdict[int, list[int]] = defaultdict(list)
        between: defaultdict[int, set[int]] = defaultdict(set)
        for counted, k in column.items():
            walked = [counted]
            while (link := forced.get(walked[-1], counted)) not in column and link not in walked:
                walked.append(link)
                witnesses[link].append(k)
                # Counts are of vehicles entering, so the stretch includes its first link in travel order.
                between[link].update(walked[:-1] if upstream else walked[1:])
        for link, columns in witnesses.items():
            values = counts.values[:, columns]
            flow = np.where(np.isfinite(values).any(axis=1), np.nansum(values, axis=1), np.nan)
            yield link, flow, float(network.storage[sorted(between[link])].sum())


def _forced_turns(network: Network, start: Ints, end: Ints) -> dict[int, int]:
    """For links taken from ``start`` to ``end`` nodes, the next link where there is one way on and no trip can end."""
    leaving: defaultdict[int, list[int]] = defaultdict(list)
    for link, node in enumerate(start.tolist()):
        leaving[node].append(link)
    zoned = {node for nodes in network.zones.values() for node in nodes}
    onward = {
        link: [other for other in leaving[node] if end[other] != start[link]]
        for link, node in enumerate(end.tolist())
        if node not in zoned
    }
    return {link: ways[0] for link, ways in onward.items() if len(ways) == 1}


def _repeated_peak(flow: Floats) -> float:
    """The highest of (days, intervals) counts that is reached on two days and one day in twenty; zero if none."""
    days = max(2, math.ceil(_SHARE_OF_DAYS * len(flow)))
    return float(np.sort(np.nan_to_num(flow).max(axis=1))[-days]) if len(flow) >= days else 0.0


def _disproves(flow: Floats, capacity: float, stored: float) -> bool:
    """Whether (days, intervals) counts pass what ``capacity`` (per interval), storage and counter error explain."""
    for width in (2**k for k in range(flow.shape[1].bit_length())):
        totals = sliding_window_view(flow, width, axis=1).sum(axis=2)
        most = capacity * width + stored
        biased, noise = (1 + _COUNTER_BIAS) * most, _NOISE_SDS * math.sqrt(most)
        seen = np.isfinite(totals).sum(axis=0)
        lower_median = np.sort(totals, axis=0)[(seen - 1) // 2, np.arange(len(seen))]  # NaN sorts last
        usual = (seen >= 2) & (lower_median > biased + _MEDIAN_ERROR * noise / np.sqrt(np.maximum(seen, 1)))
        if usual.any() or _repeated_peak(totals) > biased + noise:
            return True
    return False
