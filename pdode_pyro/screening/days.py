"""Days that are unlike the others."""

from dataclasses import replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.model.data import USUAL_VARIATION, CountData
from pdode_pyro.screening.counters import MEDIAN_TO_SD

UNUSUAL_WEIGHT = 0.01  # next to nothing, but the day stays in the result
FEWEST_DAYS = 4  # three to agree, and one to differ
LEVEL_SDS, LEAST_LEVEL = 5.0, 0.15  # a day's total must be this far out, both in robust sds and as a share
PASSES = 4  # counters that a vehicle may pass, by which few vehicles make a total vary more than a Poisson count
SHAPE_RATIO = 3.0  # or its departure from the usual pattern this many times the typical one,
SHAPE_SDS, LEAST_SHAPE = 8.0, 1.0  # and this far out: in robust sds of departures, and in sds of an ordinary count
FEW_CELLS = 3.0  # standard errors of a departure that is the mean of few cells


def day_weights(data: CountData, dates: tuple[str, ...]) -> tuple[Floats, list[str]]:
    """As `_screened`, but a day is not unusual if its covariates explain it."""
    if data.days is None:
        return _screened(data, dates)
    total, expected = (np.nansum(x, axis=1) for x in (data.values, np.isfinite(data.values) * data.mean))
    level, design = np.log((total + 1) / (expected + 1)), np.column_stack([np.ones(len(dates)), data.days.matrix])
    weights = data.weights
    for _ in range(2):  # the second time without the unusual days' pull on the regression
        fitted = design @ np.linalg.lstsq(design * weights[:, None], level * weights)[0]
        weights, warnings = _screened(replace(data, values=data.values / np.exp(fitted)[:, None]), dates)
    return weights, warnings


def _screened(data: CountData, dates: tuple[str, ...]) -> tuple[Floats, list[str]]:
    """Down-weight holidays, incidents and the like, which would be taken for day-to-day variation, and name them.

    Days are compared with the median day, so that no model is needed and the unusual ones cannot hide each other.
    """
    if len(dates) < FEWEST_DAYS:
        return data.weights, []
    usual = np.nanmedian(data.values, axis=0)
    expected = np.isfinite(data.values) * usual
    level = np.nansum(data.values, axis=1) / np.maximum(expected.sum(1), 1e-9) - 1
    level = np.where(expected.sum(1) > 0, level, 0.0)
    spread = MEDIAN_TO_SD * np.median(np.abs(level - np.median(level)))
    totals = np.nansum(data.values, axis=1)
    by_chance = np.abs(totals - expected.sum(1)) < LEVEL_SDS * np.sqrt(PASSES * totals.mean())
    off_level = (np.abs(level) > max(LEVEL_SDS * spread, LEAST_LEVEL)) & ~by_chance

    # The mean departure, so that one failing counter does not condemn the day. With few cells it varies more.
    size = np.sqrt(usual + (USUAL_VARIATION * usual) ** 2 + 1.0)
    cells = np.maximum(np.isfinite(data.values).sum(1), 1)
    shape = np.nansum(np.abs(data.values - (1 + level[:, None]) * usual) / size, axis=1) / cells
    typical, scatter = np.median(shape), MEDIAN_TO_SD * np.median(np.abs(shape - np.median(shape)))
    least = max(typical + SHAPE_SDS * scatter, LEAST_SHAPE)
    off_shape = shape > np.maximum(SHAPE_RATIO * typical * (1 + FEW_CELLS / np.sqrt(cells)), least)

    unusual = off_level | off_shape
    if not unusual.any() or (~unusual).sum() < FEWEST_DAYS - 1:
        return data.weights, []
    named = [
        f"{dates[day]} ({f'{level[day]:+.0%} in total' if off_level[day] else 'a different pattern'})"
        for day in np.flatnonzero(unusual)
    ]
    warning = (
        f"Unusual days were given almost no weight: {', '.join(named)}. If they are of another kind, exclude them."
    )
    return np.where(unusual, UNUSUAL_WEIGHT, 1.0), [warning]
