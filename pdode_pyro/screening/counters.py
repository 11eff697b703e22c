"""Counters that disagree with their neighbours."""

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.model.data import CountData
from pdode_pyro.results.record import SUSPECT_MISFIT

COUNTER_TAIL = 2.0  # degrees of freedom of the Student-t law of a counter's misfit: heavy enough to let one go
MEDIAN_TO_SD = 1.48  # of the absolute value of a normal variable


def counter_faults(data: CountData, misfit: Floats, size: Floats, least: float) -> tuple[Floats, Floats]:
    """The EM step of a Student-t error for each counter, whose scale is that of the median counter.

    Args:
        misfit, size: (cells,) the mean counts less the loaded flows, and what errors are in proportion to.
        least: the smallest scale, relative to ``size``.

    Returns:
        (counters,) each one's error sd as a multiple of that scale, and its excess over it, relative to ``size``.
    """
    cells = np.bincount(data.counter)
    usual = max(least, MEDIAN_TO_SD * np.median(np.sqrt(np.bincount(data.counter, (misfit / size) ** 2) / cells)))
    squares = np.bincount(data.counter, misfit**2 / ((usual * size) ** 2 + data.sampling_variance)) / cells
    inflation = (COUNTER_TAIL + squares) / (COUNTER_TAIL + 1)
    return np.sqrt(inflation), usual * np.sqrt(np.maximum(inflation - 1, 0.0))


def suspect_counters(link_ids: list[str], misfit: Floats, counted: Floats, fitted: Floats) -> list[str]:
    """A warning that names the counters left behind by the robust fit. Arrays are (counters,); flows are totals."""
    suspects = [k for k in np.argsort(-misfit) if misfit[k] > SUSPECT_MISFIT]
    if not suspects:
        return []
    named = [f"{link_ids[k]} (reads {counted[k] / max(fitted[k], 1.0):.0%} of the fitted flow)" for k in suspects[:12]]
    more = f" and {len(suspects) - 12} more" if len(suspects) > 12 else ""
    return [
        f"These counters disagree with the others and were down-weighted: link {', '.join(named)}{more}. "
        "The fault may also lie with the network or the routes near them."
    ]
