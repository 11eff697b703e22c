"""From observed mean travel times per interval to the fronts that the loader follows."""

import numpy as np

from pdode_pyro.arrays import Floats


def fronts_from_lags(lags: Floats, per_interval: int, steps: int, sharpen: bool) -> Floats:
    """(days, steps + 1, links) fronts from (days, links, intervals) crossing times in steps, NaN where unknown.

    Args:
        sharpen: bend the curve so that its mean over each interval is the observed one. A plain line through the
            middles of the intervals flattens the peak of a queue.
    """
    days, links, intervals = lags.shape
    clock = np.arange(steps + 1.0)
    middles = (np.arange(intervals) + 0.5) * per_interval
    fronts = np.full((days, steps + 1, links), np.nan)
    for day, link in zip(*np.nonzero(np.isfinite(lags).any(2)), strict=True):
        known = np.isfinite(lags[day, link])
        wanted = knots = lags[day, link, known]
        curve = np.interp(clock, middles[known], knots)
        for _ in range(6 if sharpen and np.ptp(wanted) > 1e-9 else 0):
            means = ((curve[:-1] + curve[1:]) / 2)[: intervals * per_interval].reshape(intervals, -1).mean(1)
            knots = knots + wanted - means[known]
            curve = np.maximum(np.interp(clock, middles[known], knots), wanted.min())
        # Nobody overtakes, even where the data say that the time fell faster than the clock ran.
        leaves = np.maximum.accumulate(clock + curve)
        front = np.where(clock < leaves[0], clock - leaves[0], np.interp(clock, leaves, clock))
        covered = known[np.clip(front // per_interval, 0, intervals - 1).astype(int)]
        fronts[day, covered, link] = front[covered]
    return fronts
