"""The law of one day's counts, with missing cells marginalised. NumPy only; gradients are by hand."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.loading.products import mirror_lower
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.design import Design
from pdode_pyro.model.tails import Tails

# A factor on all trips from or to a zone; what the linear step leaves of the simulated days; vehicles that each draw
# a time to leave, and a route; and link costs and capacities that change by the day. Only the first is demand.
DAY_TERMS = "zones", "queues", "timing", "route_choice", "link_costs", "capacities"
COST_MEMORY = 0.5  # correlation of a day's link costs between successive intervals: neither fleeting nor all day


class Factored:
    """A positive definite matrix by its Cholesky factor: a `Root`. The matrix passed in is overwritten."""

    def __init__(self, matrix: Floats) -> None:
        # Rounding can tip a matrix whose scales differ by many orders; this is far below any modelled variance.
        matrix.flat[:: len(matrix) + 1] *= 1 + 1e-11
        upper, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True) if matrix.size else (matrix, 0)
        if failed:
            raise np.linalg.LinAlgError("a covariance matrix is not positive definite")
        self.lower: Floats = upper.T
        self.log_det = 2 * float(np.log(np.diag(upper)).sum())

    def solve(self, columns: Floats) -> Floats:
        if columns.ndim == 1:  # LAPACK's routine for many columns is several times slower on one
            return blas.dtrsv(self.lower.T, blas.dtrsv(self.lower.T, columns, trans=1))
        return cho_solve((self.lower.T, False), columns, check_finite=False)

    def coloured(self, white: Floats) -> Floats:
        return self.lower @ white

    def whitened(self, columns: Floats) -> Floats:
        return solve_triangular(self.lower.T, columns, trans="T", check_finite=False)

    def pulled(self, white: Floats) -> Floats:
        return solve_triangular(self.lower.T, white, check_finite=False)

    @cached_property
    def inverse(self) -> Floats:
        inverse = lapack.dpotri(self.lower.T, lower=False)[0].T
        mirror_lower(inverse)
        return inverse


@dataclass(frozen=True, eq=False)
class DayLaw:
    """The Gaussian law of a day's counts about their mean."""

    matrix: Floats
    covariance: Factored

    def distances(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """For (days, cells) residuals with NaN where missing: each day's squared Mahalanobis distance and log
        determinant; and (days, cells) its precision times its residuals, which is zero where missing."""
        missing = np.isnan(residuals)
        filled = np.where(missing, 0.0, residuals)
        pull = self.covariance.solve(filled.T).T
        log_det = np.full(len(filled), self.covariance.log_det)
        for days, gaps in _patterns(missing):
            block = Factored(self.covariance.inverse[np.ix_(gaps, gaps)])
            pull[days] -= block.solve(pull[np.ix_(days, gaps)].T).T @ self.covariance.inverse[gaps]
            log_det[days] += block.log_det
        pull[missing] = 0.0
        return (filled * pull).sum(1), log_det, pull

    def given_the_others(self, residuals: Floats) -> tuple[Floats, Floats]:
        """(days, cells) each count's residual from its mean given that day's other counts, and the sd of that."""
        pull = self.distances(residuals)[2]
        inverse, missing = self.covariance.inverse, np.isnan(residuals)
        precision = np.tile(inverse.diagonal(), (len(pull), 1))
        for days, gaps in _patterns(missing):
            precision[days] -= (Factored(inverse[np.ix_(gaps, gaps)]).whitened(inverse[gaps]) ** 2).sum(0)
        variance = 1 / np.where(missing, np.nan, precision)
        return pull * variance, np.sqrt(variance)

    def precision(self, missing: np.ndarray, weights: Floats) -> Floats:
        """(cells, cells) the weighted sum over days of the precision of what each day observed."""
        inverse = self.covariance.inverse
        total = weights.sum() * inverse
        patterns = _patterns(missing)
        lost = [Factored(inverse[np.ix_(gaps, gaps)]).whitened(inverse[gaps]) for _, gaps in patterns]
        if lost:
            stacked = np.vstack(lost)
            total -= (
                stacked.T * np.repeat([weights[days].sum() for days, _ in patterns], list(map(len, lost)))
            ) @ stacked
        return total


def _patterns(missing: Bools) -> list[tuple[Ints, Ints]]:
    """The days that share a set of missing cells, and those cells, from (days, cells). Whole days are left out."""
    days: defaultdict[bytes, list[int]] = defaultdict(list)
    for day in np.flatnonzero(missing.any(1)).tolist():
        days[missing[day].tobytes()].append(day)
    return [(np.array(alike), np.flatnonzero(missing[alike[0]])) for alike in days.values()]


class CountLaw:
    """The covariance of a day's counts under a loading step. It remembers the last one asked for.

    Besides independent demand cells, day factors and counter noise, it has the terms of `DAY_TERMS`. Each has a fixed
    (cells, cells) shape, which a model weights.

    Args:
        interval: (cells,) the interval of each.
        tails: of Student-t days, for which it is the scale matrix. None gives Gaussian days.
    """

    def __init__(self, step: LoadingStep, n_days: int, design: Design, interval: Ints, tails: Tails | None) -> None:
        self.tails = tails
        self.step, self.n_days, self._design, self._interval = step, n_days, design, interval
        self._last: tuple[Floats, DayLaw] | None = None

    def under(self, step: LoadingStep) -> "CountLaw":
        return CountLaw(step, self.n_days, self._design, self._interval, self.tails)

    def _costs(self) -> Floats:
        return self.step.cost_map[:, : len(self._design.free_time)] * self._design.free_time.numpy()

    @cached_property
    def route_variances(self) -> Floats:
        """(2, cells) the diagonals of the two terms of route choice."""
        vehicles = self.step.vehicles
        if vehicles is None or not vehicles.choose:
            return np.zeros((2, len(self._interval)))
        return np.array([vehicles.choice_variance(), (self._costs() ** 2).sum(1)])

    def unsimulated(self) -> Floats:
        """(terms, cells) the variance that each term adds to a count beyond that of the simulated days."""
        return self.diagonals * np.isin(DAY_TERMS, ("timing", "route_choice", "link_costs"))[:, None]

    @cached_property
    def diagonals(self) -> Floats:
        """(terms, cells)"""
        return np.maximum([np.diag(term) if term.ndim == 2 else term for term in self.terms], 0.0)

    @cached_property
    def terms(self) -> list[Floats]:
        """The shapes, each as a matrix or as its diagonal."""
        step, design, mean = self.step, self._design, self.step.centre.mean.ravel()
        zones = sparse.hstack(
            [
                sparse.eye_array(int(of.max()) + 1, format="csr")[of.numpy()]
                for of in (design.origin, design.destination)
            ]
        )
        shocks = sparse.diags_array(mean / 2**0.5) @ sparse.kron(zones, design.persistent.T)
        shapes = [LinearMap.of(step.day_map.times(sparse.csc_array(shocks)).dense()).gram(), step.residual]
        none, vehicles = np.zeros(len(self._interval)), step.vehicles
        shapes.append(none if vehicles is None else vehicles.timing_covariance())
        capacities = LinearMap.of(step.capacity_days).gram() if step.capacity_days.any() else none
        if vehicles is None or not vehicles.choose:
            return [*shapes, none, none, capacities]
        costs = LinearMap.of(self._costs()).gram()
        costs *= COST_MEMORY ** np.abs(np.subtract.outer(self._interval, self._interval))
        return [*shapes, vehicles.choice_covariance(), costs, capacities]

    def terms_times(self, columns: Floats) -> Floats:
        """(cells, terms, k) each shape times (cells, k) columns."""
        return np.stack([error @ columns if error.ndim == 2 else error[:, None] * columns for error in self.terms], 1)

    def at(self, own: Floats, loadings: Floats, noise: Floats, day_terms: Floats) -> DayLaw:
        """From demand's own variance, its (factors, demand cells) loadings, the noise and the terms' weights."""
        key, last = np.concatenate([own, loadings.ravel(), noise, day_terms]), self._last
        if last is not None and np.array_equal(key, last[0]):
            return last[1]
        self._last = last = None  # to free its memory first
        covariance = np.ascontiguousarray(self.step.day_map.gram(own))
        if len(loadings):
            moved = self.step.day_map @ loadings.T
            blas.dgemm(1.0, moved, moved, 1.0, covariance.T, trans_b=True, overwrite_c=True)
        for weight, error in zip([1.0, *day_terms], [noise, *self.terms], strict=True):
            if error.ndim == 1:
                covariance.flat[:: len(noise) + 1] += weight * error
            else:
                blas.daxpy(error.ravel(), covariance.ravel(), a=weight)
        self._last = key, DayLaw(covariance, Factored(covariance.copy()))
        return self._last[1]
