"""What a fitting method hands over, as plain arrays."""

from dataclasses import dataclass, field
from typing import Any

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.demand import DemandDistribution


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """The outcome of a fit. Time axes run over all T intervals of the grid, warm-up first.

    Flows are vehicles per interval and times are seconds. NaN marks what a method cannot give.

    Attributes:
        demand: the point estimate, (pairs, T).
        mean_draws, sd_draws: (draws, pairs, T) posterior draws, or None for a method without intervals.
        informed: (pairs, T) from 0, where the counts said nothing about the cell, to 1; or None.
        link_mean, link_sd: (links, T) moments of link inflow over days.
        count_lower, count_upper: (links, T) 90% interval of a new day's count.
        time_mean, time_p95: (links, T) mean and 95th percentile of travel time over days.
        warnings: raised by the fit. Those of the problem are added to them.
        history: one row per outer iteration.
        timings: seconds spent, by stage.
        diagnostics: further JSON values for the run record.
    """

    method: str
    seed: int
    demand: DemandDistribution
    mean_draws: Floats | None = None
    sd_draws: Floats | None = None
    informed: Floats | None = None
    link_mean: Floats
    link_sd: Floats
    count_lower: Floats
    count_upper: Floats
    time_mean: Floats
    time_p95: Floats
    converged: bool
    warnings: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
