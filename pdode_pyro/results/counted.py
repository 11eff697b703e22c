"""The counts beside the fit. Days that the fit set aside as unusual are left out of every comparison."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.results.record import ORDINARY_WEIGHT, SUSPECT_MISFIT
from pdode_pyro.results.scores import geh

GOOD_GEH, GEH_TARGET = 5.0, 0.85


def known_mean(values: Floats, axis: int = 0) -> Floats:
    """The mean of the values that are not NaN; NaN where there are none."""
    known = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(known > 0, known, np.nan)


@dataclass(frozen=True, eq=False)
class Counted:
    """Flows are vehicles per interval, and NaN marks what was not counted.

    Attributes:
        days, ordinary: (days,) ISO dates, and whether each had its full weight in the fit.
        links, suspect: (counters,) link ids, and whether the fit down-weighted each.
        all_counts: (days, counters, intervals).
        fit: the ``links`` group on the counted links.
        interval: seconds.
        share: (counters, intervals) of its link's vehicles that each sees. The flows of ``fit`` are of those.
    """

    days: list[str]
    ordinary: Bools
    links: list[str]
    suspect: Bools
    all_counts: Floats
    fit: xr.Dataset
    interval: float
    share: Floats

    @classmethod
    def of(cls, groups: xr.DataTree) -> "Counted":
        counts = groups["observed_data"].to_dataset()["count"]
        days, links = counts["day"].values.tolist(), counts["counted_link"].values.tolist()
        ordinary, suspect = np.ones(len(days), dtype=bool), np.zeros(len(links), dtype=bool)
        if "screening" in groups.children:
            ordinary = groups["screening"]["day_weight"].data >= ORDINARY_WEIGHT
            suspect = groups["screening"]["counter_misfit"].data > SUSPECT_MISFIT
        fit = groups["links"].to_dataset().sel(link=links)
        share = np.ones(counts.shape[1:])
        if "screening" in groups.children and "counted_share" in groups["screening"]:
            share = groups["screening"]["counted_share"].data
            fit = fit.assign(mean=fit["mean"] * share, sd=fit["sd"] * share)
        return cls(days, ordinary, links, suspect, counts.values, fit, float(fit.attrs["interval_seconds"]), share)

    @cached_property
    def counts(self) -> Floats:
        """(ordinary days, counters, intervals)"""
        return self.all_counts[self.ordinary]

    @cached_property
    def mean(self) -> Floats:
        """(counters, intervals)"""
        return known_mean(self.counts)

    @cached_property
    def sd(self) -> Floats:
        """(counters, intervals) the sample sd over days."""
        days = np.isfinite(self.counts).sum(0)
        return np.sqrt(np.nansum((self.counts - self.mean) ** 2, 0) / np.where(days > 1, days - 1, np.nan))

    @cached_property
    def fitted(self) -> Floats:
        """(counters, intervals) the fitted mean flow, where there is a count to compare it with."""
        return np.where(np.isfinite(self.mean), self.fit["mean"].values, np.nan)

    @cached_property
    def geh(self) -> Floats:
        """(counters, intervals) of the fitted mean against the counted mean."""
        return geh(self.fitted, self.mean, self.interval)

    @property
    def matched_share(self) -> float:
        """Of the counted means, those with a GEH below 5."""
        return float((self.geh < GOOD_GEH).sum() / max(np.isfinite(self.geh).sum(), 1))

    @property
    def coverage(self) -> float | None:
        """The share of the counts inside their 90% interval, or None if the method gives no interval."""
        lower, upper = self.fit["count_lower"].values, self.fit["count_upper"].values
        checked = np.isfinite(self.counts + lower + upper).sum()
        return float(((self.counts >= lower) & (self.counts <= upper)).sum() / checked) if checked else None

    @cached_property
    def day_levels(self) -> Floats:
        """(days,) each day's total count relative to that of the mean ordinary day at the same cells, less one."""
        both = np.isfinite(self.all_counts + self.mean)
        total, usual = (np.where(both, values, 0.0).sum((1, 2)) for values in (self.all_counts, self.mean))
        return total / np.where(usual > 0, usual, np.nan) - 1

    def hourly(self, flows: Floats) -> Floats:
        """(counters,) vehicles per hour from (counters, intervals), over the intervals with a value."""
        return known_mean(flows, 1) * 3600 / self.interval
