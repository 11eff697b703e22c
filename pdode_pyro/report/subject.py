"""What the parts of the page are given, and what a plot gives back."""

from dataclasses import dataclass
from functools import cached_property

import xarray as xr
from matplotlib.figure import Figure

from pdode_pyro.results.counted import Counted
from pdode_pyro.results.diagnostics import Diagnostics
from pdode_pyro.results.fitted import Fitted
from pdode_pyro.results.roads import Bottleneck, bottlenecks
from pdode_pyro.results.sources import Agreement, agreements
from pdode_pyro.results.validation import Validation


@dataclass(frozen=True, eq=False)
class Subject:
    """An estimate, with what several parts of the page derive from it."""

    estimate: Fitted

    @cached_property
    def counted(self) -> Counted:
        return Counted.of(self.estimate.groups)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.estimate.groups, self.counted)

    @cached_property
    def validation(self) -> Validation | None:
        return Validation.of(self.estimate.groups, self.counted)

    @cached_property
    def bottlenecks(self) -> list[Bottleneck]:
        return bottlenecks(self.estimate.groups)

    @cached_property
    def agreements(self) -> list[Agreement]:
        return agreements(self.estimate.groups)

    @cached_property
    def demand(self) -> xr.Dataset:
        return self.estimate.groups["demand"].to_dataset()

    @property
    def method(self) -> str:
        return str(self.estimate.run["method"])

    @property
    def starts(self) -> list[str]:
        """HH:MM:SS of each interval."""
        return list(self.demand["start"].values)

    @cached_property
    def pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.demand["o_zone_id"].values, self.demand["d_zone_id"].values, strict=True))

    def has(self, group: str) -> bool:
        return group in self.estimate.groups.children


@dataclass(frozen=True)
class Plot:
    """A figure, and a line on how to read it."""

    figure: Figure
    reading: str


class Unavailable(Exception):
    """The result does not hold what a plot needs. The message tells the reader why."""
