"""The counts as the likelihood sees them: one row per day, one column per counted link-interval."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.loading.step import CountedCells
from pdode_pyro.model.times import TimeData
from pdode_pyro.network.counts import Observations

IDLE_COUNT = 2.0  # vehicles; a cell with a smaller mean is nearly always zero, and far from Gaussian
ROUNDING = 1 / 12  # variance of rounding a count to whole vehicles
NOISE_FLOOR = 0.005  # of a typical cell's variance. Without it a counter that never varies would outweigh all others.
QUIET_FLOW = 0.1  # of a typical flow; even an empty link may be loaded wrongly by about so much


@dataclass(frozen=True, eq=False)
class CountData:
    """Attributes:
    values: (days, cells) vehicles, NaN where missing. Every cell has a value on some day.
    counter: (cells,) the position of each cell's link among the counted links.
    weights: (days,) how much each day counts; one for an ordinary day.
    """

    counted: CountedCells
    values: Floats
    counter: Ints
    weights: Floats
    times: TimeData = field(default_factory=TimeData.none)

    @classmethod
    def of(cls, counts: Observations) -> "CountData":
        flat = counts.values.reshape(len(counts.values), -1)
        cells = np.flatnonzero(np.isfinite(flat).any(0))
        return cls(
            CountedCells(counts.links, cells), flat[:, cells], cells // counts.values.shape[2], np.ones(len(flat))
        )

    def with_times(self, times: TimeData) -> "CountData":
        return replace(
            self, times=times, counted=replace(self.counted, timed_links=times.links, timed_cells=times.cells)
        )

    def and_times(self, sampling: Floats) -> Floats:
        """The covariance of all means, from that of the mean counts, as (cells, cells) or as its diagonal."""
        if not len(variance := self.times.variance):
            return sampling
        return np.append(sampling, variance) if sampling.ndim == 1 else block_diag(sampling, np.diag(variance))

    @property
    def n_cells(self) -> int:
        return self.values.shape[1]

    @property
    def ordinary_days(self) -> Ints:
        """Positions of the days that have not been down-weighted."""
        return np.flatnonzero(self.weights > 0.5)

    @cached_property
    def days_counted(self) -> Floats:
        """(cells,) the weighted number of days with a value."""
        return self.weights @ np.isfinite(self.values)

    @cached_property
    def mean(self) -> Floats:
        """(cells,) weighted mean count."""
        return self.weights @ np.nan_to_num(self.values) / self.days_counted

    @cached_property
    def variance(self) -> Floats:
        """(cells,) weighted variance over days; zero for a cell with one value."""
        return self.weights @ np.nan_to_num(self.values - self.mean) ** 2 / np.maximum(self.days_counted - 1, 1e-9)

    @cached_property
    def sampling_variance(self) -> Floats:
        """(cells,) of the mean count, from the days themselves."""
        return self.variance / self.days_counted + self.noise_floor

    @property
    def idle(self) -> Bools:
        """(cells,) too few vehicles for a law of noise, which they would drag down for all the others."""
        return self.mean < IDLE_COUNT

    @cached_property
    def noise_floor(self) -> Floats:
        """(cells,) the least variance of a counter's error. An idle cell's own variance is all taken as noise."""
        return ROUNDING + NOISE_FLOOR * np.median(self.variance) + self.idle * self.variance

    @property
    def typical(self) -> float:
        """The average count, kept away from zero."""
        return float(self.mean.mean()) + 1.0

    def error_size(self, simulated: Floats) -> Floats:
        """(cells,) vehicles that errors of the mean counts are in proportion to. Like GEH, it grows as a square root.

        The flow lies midway between the counts and the (cells,) ``simulated`` mean. On the counts alone, one that is
        too low would also be trusted more, and pull the total down.
        """
        typical, flow = self.typical, (self.mean + np.maximum(simulated, 0.0)) / 2
        return np.sqrt((flow + QUIET_FLOW * typical) * typical)
