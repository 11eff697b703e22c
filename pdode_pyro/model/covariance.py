"""The Gaussian law of one day's counts, with missing cells marginalised. NumPy only; gradients are by hand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap, mirror_lower
from pdode_pyro.loading.step import LoadingStep


class Factored:
    """A positive definite matrix by its Cholesky factor. The matrix passed in is overwritten."""

    def __init__(self, matrix: Floats) -> None:
        # Rounding can tip a matrix whose scales differ by many orders; this is far below any modelled variance.
        matrix.flat[:: len(matrix) + 1] *= 1 + 1e-11
        upper, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a covariance matrix is not positive definite")
        self.lower: Floats = upper.T
        self.log_det = 2 * float(np.log(np.diag(upper)).sum())

    def solve(self, columns: Floats) -> Floats:
        if columns.ndim == 1:  # LAPACK's routine for many columns is several times slower on one
            return blas.dtrsv(self.lower.T, blas.dtrsv(self.lower.T, columns, trans=1))
        return cho_solve((self.lower.T, False), columns, check_finite=False)

    @cached_property
    def inverse(self) -> Floats:
        inverse = lapack.dpotri(self.lower.T, lower=False)[0].T
        mirror_lower(inverse)
        return inverse


def count_covariance(day_map: LinearMap, own: Floats, loadings: Floats, noise: Floats, residual: Floats) -> Floats:
    """(cells, cells) from demand's own variance, its (factors, demand cells) loadings, the noise and the residual."""
    covariance = np.ascontiguousarray(day_map.gram(own))
    if len(loadings):
        moved = day_map @ loadings.T
        blas.dgemm(1.0, moved, moved, 1.0, covariance.T, trans_b=True, overwrite_c=True)
    if residual.ndim == 2:
        covariance += residual
    covariance.flat[:: len(noise) + 1] += noise if residual.ndim == 2 else noise + residual
    return covariance


@dataclass(frozen=True, eq=False)
class DayLaw:
    """The Gaussian law of a day's counts about their mean."""

    matrix: Floats
    covariance: Factored

    def score(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each day's log density (days,), and its gradient in the mean (days, cells), which is zero where missing."""
        missing = np.isnan(residuals)
        filled = np.where(missing, 0.0, residuals)
        pull = self.covariance.solve(filled.T).T
        log_det = np.full(len(filled), self.covariance.log_det)
        for day in np.flatnonzero(missing.any(1)):
            gaps = np.flatnonzero(missing[day])
            block = Factored(self.covariance.inverse[np.ix_(gaps, gaps)])
            pull[day] -= block.solve(pull[day, gaps]) @ self.covariance.inverse[gaps]
            log_det[day] += block.log_det
        pull[missing] = 0.0
        return -0.5 * ((filled * pull).sum(1) + log_det + (~missing).sum(1) * np.log(2 * np.pi)), pull

    def densities(self, observed: Floats, means: Floats) -> Floats:
        """(means, days) log densities of (days, cells) counts under each of several (means, cells) means."""
        density, pull = self.score(observed - means[0])
        away, missing = means - means[0], np.isnan(observed)
        patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
        sizes = [((away @ self.precision(gaps[None], np.ones(1))) * away).sum(1) for gaps in patterns]
        return density + away @ pull.T - np.array(sizes)[pattern_of.ravel()].T / 2

    def precision(self, missing: np.ndarray, weights: Floats) -> Floats:
        """(cells, cells) the weighted sum over days of the precision of what each day observed."""
        inverse = self.covariance.inverse
        total = weights.sum() * inverse
        partial = np.flatnonzero(missing.any(1))
        if len(partial):
            lost = []
            for day in partial:
                gaps = np.flatnonzero(missing[day])
                lost.append(np.linalg.solve(np.linalg.cholesky(inverse[np.ix_(gaps, gaps)]), inverse[gaps]))
            stacked = np.vstack(lost)
            total -= (stacked.T * np.repeat(weights[partial], missing[partial].sum(1))) @ stacked
        return total


class CountLaw:
    """The covariance of a day's counts under a loading step. It remembers the last one asked for."""

    def __init__(self, step: LoadingStep, n_days: int) -> None:
        self.step, self.n_days = step, n_days
        self._last: tuple[Floats, DayLaw] | None = None

    def at(self, own: Floats, loadings: Floats, noise: Floats) -> DayLaw:
        key = np.concatenate([own, loadings.ravel(), noise])
        if (
            self._last is None
            or key.shape != self._last[0].shape
            or not np.allclose(key, self._last[0], rtol=1e-12, atol=0)
        ):
            self._last = None
            covariance = count_covariance(self.step.day_map, own, loadings, noise, self.step.residual)
            self._last = key, DayLaw(covariance, Factored(covariance.copy()))
        return self._last[1]
