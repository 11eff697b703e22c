"""Keeping the capacity and storage of links consistent with each other and with the counts."""

import math
from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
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

    A counter on a saturated link reads capacity plus error, so a count above capacity proves nothing by itself, and
    raising a true bottleneck would remove its queue from the model. The error allowed is a lasting 5% plus four
    standard deviations of Poisson noise. A capacity is disproved if that is passed by the median over days of some
    interval, or by the daily peak on two days and one day in twenty. The new capacity is the highest flow reached on
    that many days, so no single day sets it.

    Args:
        interval: seconds that each count covers.
    """
    capacity = network.capacity.copy()
    for column, link in enumerate(counts.links):
        capacity[link] = max(capacity[link], _proven(counts.values[:, column], capacity[link] * interval) / interval)
    raised = capacity > network.capacity
    storage = np.where(raised, np.maximum(network.storage, least_storage(capacity, network.free_time)), network.storage)
    return replace(network, capacity=capacity, storage=storage)


def _proven(counts: Floats, limit: float) -> float:
    """The count that (days, intervals) ``counts`` show a link to carry, or zero if ``limit`` explains them."""
    counts = counts[np.isfinite(counts).any(axis=1)]
    days = max(2, math.ceil(_SHARE_OF_DAYS * len(counts)))
    if len(counts) < days:
        return 0.0
    peak = float(np.sort(np.nanmax(counts, axis=1))[-days])
    biased, noise = (1 + _COUNTER_BIAS) * limit, _NOISE_SDS * math.sqrt(limit)
    seen = np.isfinite(counts).sum(axis=0)
    lower_median = np.sort(counts, axis=0)[(seen - 1) // 2, np.arange(len(seen))]  # NaN sorts last
    sustained = (seen >= 2) & (lower_median > biased + _MEDIAN_ERROR * noise / np.sqrt(np.maximum(seen, 1)))
    return peak if peak > biased + noise or sustained.any() else 0.0
