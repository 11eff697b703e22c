"""A fit's error on counters that it did not see, beside that of a flat demand."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pdode_pyro.results.counted import Counted

GOOD_ERROR = 0.15  # of the mean count: about what GEH < 5 allows at 1,000 vehicles an hour


@dataclass(frozen=True)
class Validation:
    """Root mean square errors of the held-out mean counts, as shares of their average."""

    error: float
    flat_error: float

    @classmethod
    def of(cls, groups: xr.DataTree, counted: Counted) -> "Validation | None":
        """None for a result without the check."""
        if "held_out" not in groups.children:
            return None
        misses = np.array([np.asarray(groups["held_out"][name]) - counted.mean for name in ("predicted", "flat")])
        known = np.isfinite(misses).all(0)
        if not counted.mean[known].any():
            return None
        error, flat = np.sqrt((misses[:, known] ** 2).mean(1)) / counted.mean[known].mean()
        return cls(float(error), float(flat))

    @property
    def good(self) -> bool:
        return self.error <= GOOD_ERROR

    @property
    def failed(self) -> bool:
        """A flat demand that happens to be nearly right does not fail a fit that is nearly right too."""
        return not self.good and self.error >= self.flat_error

    def __str__(self) -> str:
        return (
            f"Counters left out of the fit are predicted with an error of {self.error:.0%}; one flat demand for all "
            f"pairs has {self.flat_error:.0%}."
        )

    @property
    def warnings(self) -> list[str]:
        cure = "So the counts do not vouch for single pairs. Add counters or a prior.csv, and check the routes."
        return [f"{self} {cure}"] if self.failed else []
