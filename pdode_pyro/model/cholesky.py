"""Dense Cholesky factors, in single or double precision."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from pdode_pyro.arrays import Floats, Reals
from pdode_pyro.loading.products import mirror_lower, times
from pdode_pyro.model.failures import SingularCovariance

NUGGET = 1e-11  # Rounding can tip a matrix whose scales differ by many orders; this is far below any modelled variance.
POWER_STEPS = 3  # towards the direction in which a factor is least accurate


class Factored:
    """A positive definite matrix by its Cholesky factor: a `Root`. The matrix passed in is overwritten.

    The factor and the inverse have the precision of the matrix. All else is given in double precision.
    """

    def __init__(self, matrix: Reals) -> None:
        matrix.flat[:: len(matrix) + 1] *= 1 + NUGGET
        factorise = get_lapack_funcs("potrf", dtype=matrix.dtype)
        upper, failed = factorise(matrix.T, lower=False, overwrite_a=True) if matrix.size else (matrix, 0)
        if failed:
            raise SingularCovariance
        self.lower: Reals = upper.T
        self.log_det = 2 * float(np.log(np.diag(upper), dtype=float).sum())

    def solve(self, columns: Floats) -> Floats:
        return self._divided(columns, True, False)

    def coloured(self, white: Floats) -> Floats:
        return times(self.lower, white)

    def whitened(self, columns: Floats) -> Floats:
        return self._divided(columns, True)

    def pulled(self, white: Floats) -> Floats:
        return self._divided(white, False)

    def _divided(self, columns: Floats, *by_lower: bool) -> Floats:
        """By the factor or its transpose, one after the other."""
        if not columns.size:
            return np.zeros(columns.shape)
        one, many = get_blas_funcs(("trsv", "trsm"), dtype=self.lower.dtype)
        found = np.array(columns, self.lower.dtype, order="F")
        for lower in by_lower:
            if found.size == len(found):  # the routine for many columns is several times slower on one
                found = one(self.lower.T, found.ravel(), trans=lower, overwrite_x=True)
            else:
                found = many(1.0, self.lower.T, found, trans_a=lower, overwrite_b=True)
        return np.asarray(found, float).reshape(columns.shape)

    @cached_property
    def inverse(self) -> Reals:
        inverse = get_lapack_funcs("potri", dtype=self.lower.dtype)(self.lower.T, lower=False)[0].T
        mirror_lower(inverse)
        return inverse


def if_accurate(matrix: Reals, exact: Callable[[Floats], Floats], tolerance: float) -> Factored | None:
    """The factor of a matrix that rounding has touched, unless it fails or misstates the variance of some direction.

    Errors of rounding can all have one sign, so no bound from the condition number is of use. They are measured.

    Args:
        exact: multiplies a vector by what the matrix stands for.
        tolerance: as a share of that variance.
    """
    try:
        factor = Factored(matrix)
    except np.linalg.LinAlgError:
        return None
    error = np.random.default_rng(0).standard_normal(len(matrix))
    for _ in range(POWER_STEPS):
        error /= np.linalg.norm(error) + 1e-300
        error = factor.whitened(exact(factor.pulled(error))) - error
    return factor if np.linalg.norm(error) < tolerance else None
