"""The counts as the likelihood sees them: one row per day, one column per counted link-interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.step import CountedCells
from pdode_pyro.network.counts import Observations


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

    @classmethod
    def of(cls, counts: Observations) -> "CountData":
        flat = counts.values.reshape(len(counts.values), -1)
        cells = np.flatnonzero(np.isfinite(flat).any(0))
        return cls(
            CountedCells(counts.links, cells), flat[:, cells], cells // counts.values.shape[2], np.ones(len(flat))
        )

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
