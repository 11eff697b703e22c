"""The bottlenecks of a fit, and how well it reproduces the observed travel times."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pdode_pyro.arrays import Floats
from pdode_pyro.results.counted import Counted, known_mean
from pdode_pyro.wording import some

LEAST_QUEUE = 2.0  # vehicles, as a mean over days in the worst interval
FAR = 1.45  # a factor on a capacity, either way, which a lane too few or too many would explain


class Bottleneck(NamedTuple):
    """Capacities are vehicles per hour. ``queue`` is vehicles at its ``peak``, and ``delay`` vehicle-hours a day."""

    link: str
    stated: float
    capacity: float
    lower: float
    upper: float
    queue: float
    peak: str
    share_of_days: float
    delay: float


def bottlenecks(groups: xr.DataTree) -> list[Bottleneck]:
    """The links whose capacity holds up traffic, most delay first."""
    supply, hours = groups["supply"].to_dataset(), groups["links"].attrs["interval_seconds"] / 3600
    queue, stated = supply["queue"].values, 3600 * groups["network"]["capacity"].data
    return [
        Bottleneck(
            str(supply["link"].values[k]),
            float(stated[k]),
            float(supply["capacity"].values[k]),
            float(supply["capacity_lower"].values[k]),
            float(supply["capacity_upper"].values[k]),
            float(queue[k].max()),
            str(supply["start"].values[queue[k].argmax()]),
            float(supply["queued_days"].values[k].max()),
            float(queue[k].sum() * hours),
        )
        for k in np.argsort(-queue.sum(1), kind="stable")
        if queue[k].max() >= LEAST_QUEUE
    ]


def capacity_warnings(groups: xr.DataTree) -> list[str]:
    """One that names the links whose capacity the counts have moved far."""
    ratio = groups["supply"]["capacity"].data / (3600 * groups["network"]["capacity"].data)
    far = [k for k in np.argsort(-np.abs(np.log(ratio))) if abs(np.log(ratio[k])) > np.log(FAR)]
    named = some([f"{groups['network']['link'].data[k]} ({ratio[k]:.0%})" for k in far], 10)
    text = (
        f"Some fitted capacities are far from those read from the network: link {named}. Check what it gives for "
        "those links: a capacity, or else lanes, road type and signals."
    )
    return [text] if far else []


class Speeds(NamedTuple):
    """(timed links, intervals) km/h from the mean time over days, NaN where none was observed."""

    observed: Floats
    fitted: Floats
    free: Floats

    @classmethod
    def of(cls, groups: xr.DataTree, counted: Counted) -> "Speeds | None":
        seen = groups["observed_data"].to_dataset()
        if "travel_time" not in seen:
            return None
        links, observed = seen["timed_link"].values, known_mean(seen["travel_time"].values[counted.ordinary])
        network, fit = (groups[name].to_dataset().sel(link=links) for name in ("network", "links"))
        length, free = network["length"].values[:, None], network["free_time"].values[:, None]
        if not (usable := (observed > 0) & (free > 0)).any():
            return None
        times = observed, fit["travel_time_mean"].values, free
        return cls(*(3.6 * length / np.where(usable, time, np.nan) for time in times))

    @property
    def errors(self) -> tuple[float, float]:
        """The root mean square error in km/h of the fit, and of free flow."""
        fitted, free = (float(np.sqrt(np.nanmean((x - self.observed) ** 2))) for x in (self.fitted, self.free))
        return fitted, free
