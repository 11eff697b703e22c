"""How close estimates are to reference values."""

import numpy as np
from numpy.typing import ArrayLike

from pdode_pyro.arrays import Floats


def r_squared(truth: ArrayLike, estimate: ArrayLike) -> float:
    """One minus the squared error over the variance of the truth. NaN if the truth is constant."""
    reference = np.asarray(truth, dtype=float)
    spread = ((reference - reference.mean()) ** 2).sum()
    return float(1 - ((reference - np.asarray(estimate)) ** 2).sum() / spread) if spread > 0 else float("nan")


def geh(modelled: ArrayLike, counted: ArrayLike, interval: float) -> Floats:
    """The GEH statistic of flows in vehicles per ``interval`` seconds. It is defined on hourly flows."""
    model, count = (np.asarray(flow, dtype=float) * 3600 / interval for flow in (modelled, counted))
    return np.sqrt(2 * (model - count) ** 2 / np.maximum(model + count, 1e-9))
