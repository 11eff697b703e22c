"""A matrix kept as a sparse part plus a low-rank part, or dense when that is smaller."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs

from pdode_pyro.arrays import Floats, Ints, Precision, Reals
from pdode_pyro.loading import products

DENSE_ENTRIES = 200_000
DENSE_SHARE = 0.12  # of entries that are not zero, from which BLAS on all of them is quicker
SKETCH_ENTRIES = 4  # in each row of a sketch, which then does about as well as a dense one
FIRST_RANK, MOST_RANK, LEFT_OUT = 64, 512, 0.01  # of a compressed product, and the share of its norm that may go


def add_lower_square(rows: Reals, out: Reals) -> None:
    """Add ``rows.T @ rows`` to the lower triangle of a C-ordered matrix, in place."""
    if rows.size:
        by_rows = rows.flags.c_contiguous
        syrk = get_blas_funcs("syrk", dtype=out.dtype)
        syrk(1.0, rows.T if by_rows else rows, 1.0, out.T, trans=not by_rows, overwrite_c=True)


def symmetric_root(covariance: Floats) -> Floats:
    """Of a matrix that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def compressed(
    left: Floats, right: sparse.sparray, rows: Floats, columns: Floats
) -> tuple[Floats, Floats | sparse.csc_array, Floats | None]:
    """``left @ right`` at a low rank, as `LinearMap.plus` takes it, by a randomised range finder with a sparse sketch
    (Martinsson and Tropp, 2020).

    Args:
        rows, columns: the size of a change that matters in each row, and of a usual one in each column.
    """
    left, rng, seen = left / rows[:, None], np.random.default_rng(0), np.empty((len(left), 0))
    by_rows, starts = sparse.csr_array(right), np.arange(len(columns) + 1, dtype=np.int32) * SKETCH_ENTRIES
    while True:
        width, shape = max(seen.shape[1], FIRST_RANK) // SKETCH_ENTRIES, (len(columns), SKETCH_ENTRIES)
        places = rng.integers(width, size=shape, dtype=np.int32) + width * np.arange(SKETCH_ENTRIES, dtype=np.int32)
        entries = (rng.standard_normal(shape) * columns[:, None] * width**0.5).ravel(), places.ravel(), starts
        sketch = sparse.csr_array(entries, (len(columns), width * SKETCH_ENTRIES))
        seen = np.hstack([seen, left @ products.times(by_rows, sketch)])
        values, vectors = np.linalg.eigh(seen.T @ seen)
        kept = values.cumsum() > LEFT_OUT**2 * values.sum() + 1e-20
        if 2 * kept.sum() <= len(kept) or len(kept) >= MOST_RANK:
            basis = seen @ (vectors[:, kept] / np.sqrt(values[kept]))
            mix, right = basis.T @ left, sparse.csc_array(right)
            if right.nnz < DENSE_SHARE * len(mix) * right.shape[1]:
                return rows[:, None] * basis, right, mix
            return rows[:, None] * basis, products.times(right.T, mix.T).T, None


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The matrix ``base + left @ mix @ right``, where ``left`` has few columns. Make one with `LinearMap.of`."""

    base: sparse.csc_array | Floats
    left: Floats
    right: sparse.csc_array | Floats
    mix: Floats

    @classmethod
    def of(
        cls,
        base: sparse.sparray | Floats,
        left: Floats | None = None,
        right: sparse.sparray | Floats | None = None,
        mix: Floats | None = None,
    ) -> "LinearMap":
        rows, columns = base.shape
        empty = np.empty((rows, 0)), np.empty((0, columns)), np.empty((0, 0))
        thin = empty if left is None or right is None else (left, right, np.eye(left.shape[1]) if mix is None else mix)
        if isinstance(base, np.ndarray) or rows * columns <= DENSE_ENTRIES or base.nnz > DENSE_SHARE * rows * columns:
            return cls(base if isinstance(base, np.ndarray) and not len(thin[2]) else cls(base, *thin).dense(), *empty)
        left, right, mix = thin
        return cls(_canonical(base), left, right if isinstance(right, np.ndarray) else _canonical(right), mix)

    @classmethod
    def diagonal(cls, values: Floats) -> "LinearMap":
        none = np.empty((len(values), 0))
        return cls(sparse.diags_array(values, format="csc"), none, none.T, np.empty((0, 0)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    @property
    def rank(self) -> int:
        """Of the second term."""
        return len(self.mix)

    @cached_property
    def _by_rows(self) -> sparse.csr_array:
        return sparse.csr_array(self.base)

    @cached_property
    def _right_by_rows(self) -> sparse.csr_array | Floats:
        return self.right if isinstance(self.right, np.ndarray) else self.right.tocsr()

    @cached_property
    def _dense_right(self) -> Floats:
        return products.times(self.right.T, self.mix.T).T

    def __matmul__(self, columns: Floats) -> Floats:
        product = products.times(self.base, columns)
        return product + self.left @ (self.mix @ products.times(self.right, columns)) if self.rank else product

    def transposed_times(self, columns: Floats) -> Floats:
        product = products.times(self.base.T, columns)
        if self.rank:
            product += products.times(self.right.T, self.mix.T @ (self.left.T @ columns))
        return product

    def times(self, matrix: sparse.sparray) -> "LinearMap":
        return LinearMap.of(self.base @ matrix, self.left, self.right @ matrix, self.mix)

    def add_transposed(self, matrix: sparse.csc_array, out: Reals) -> None:
        """Add the transpose of the product with a (columns, k) matrix to a C-ordered (k, rows) one."""
        if isinstance(self.base, np.ndarray):
            out += products.times(matrix.T, self.base.T)
        else:
            products.add_product_of_like_rows(matrix.T, self.base.T, out)
        if self.rank and out.size:
            thin = self.mix @ products.times(matrix.T, self.right.T).T
            get_blas_funcs("gemm", dtype=out.dtype)(1.0, self.left, thin, 1.0, out.T, overwrite_c=True)

    def scaled(self, rows: Floats) -> "LinearMap":
        """With each row multiplied by a number."""
        if isinstance(self.base, np.ndarray):
            return replace(self, base=self.base * rows[:, None])
        entries = self.base.data * rows[self.base.indices], self.base.indices, self.base.indptr
        scaled = replace(self, base=sparse.csc_array(entries, self.shape), left=self.left * rows[:, None])
        known = self._by_rows
        entries = known.data * rows.repeat(np.diff(known.indptr)), known.indices, known.indptr
        vars(scaled).update(_by_rows=sparse.csr_array(entries, self.shape), _right_by_rows=self._right_by_rows)
        return scaled

    def plus(self, left: Floats, right: sparse.sparray | Floats, mix: Floats | None = None) -> "LinearMap":
        added = LinearMap.of(self.base, left, right, mix)
        if not self.rank:
            return added
        return LinearMap.of(self.base, np.hstack([self.left, left]), np.vstack([self._dense_right, added._dense_right]))

    def rows(self, wanted: Ints) -> "LinearMap":
        return LinearMap.of(self.base[wanted], self.left[wanted], self.right, self.mix)

    def dense(self) -> Floats:
        base = self.base.copy() if isinstance(self.base, np.ndarray) else self.base.toarray()
        return base + self.left @ self._dense_right if self.rank else base

    def gram(self, weights: Floats | None = None, precision: Precision = np.float64) -> Reals:
        """M diag(weights) Mᵀ, dense. The weights default to one."""
        if isinstance(self.base, np.ndarray):
            base: Reals = self.base.astype(precision, copy=False)
            return _weighted(base, None if weights is None else weights.astype(precision)) @ base.T
        out = np.zeros((self.shape[0], self.shape[0]), precision)
        self.add_lower_gram(out, weights)
        products.mirror_lower(out)
        return out

    def add_lower_gram(self, out: Reals, weights: Floats | sparse.sparray | None = None) -> None:
        """Add `gram` to the lower triangle of a C-ordered matrix, in place. What is above it may change too.

        The weights may be a sparse symmetric matrix.
        """
        if isinstance(self.base, np.ndarray):
            if weights is None:
                add_lower_square(self.base.T, out)
            else:
                out += _weighted(self.base, weights) @ self.base.T
            return
        middle = None if weights is None or weights.ndim == 1 else sparse.csr_array(weights)
        rows = _weighted(self._by_rows, weights) if middle is None else self._by_rows
        products.add_product(rows, self.base.T, out, middle=middle, lower=True)
        if not self.rank:
            return
        if isinstance(self.right, np.ndarray) or middle is not None:
            cross, own = np.empty(self.left.shape), np.empty((self.rank, self.rank))
            for first in range(0, self.rank, FIRST_RANK):  # a part at a time, to bound memory
                some = slice(first, first + FIRST_RANK)
                right = _weighted(products.times(self.right.T, self.mix[some].T).T, weights).T
                cross[:, some], own[:, some] = (
                    products.times(self.base, right),
                    self.mix @ products.times(self.right, right),
                )
        else:
            cross = products.times(rows, self.right.T) @ self.mix.T
            own = self.mix @ products.times(_weighted(self._right_by_rows, weights), self.right.T) @ self.mix.T
        syr2k = get_blas_funcs("syr2k", dtype=out.dtype)
        syr2k(1.0, cross + self.left @ own / 2, self.left, 1.0, out.T, overwrite_c=True)

    def quadratic_forms(self, middle: Reals) -> Floats:
        """The diagonal of Mᵀ ``middle`` M, for a symmetric ``middle``."""
        if isinstance(self.base, np.ndarray):
            return (products.times(middle, self.base) * self.base).sum(0)
        out = products.forms(self._by_rows, middle, self.base, symmetric=True)
        if self.rank:
            through = products.times(middle, self.left)
            cross, inner = through @ self.mix, self.mix.T @ (self.left.T @ through) @ self.mix
            if isinstance(self.right, np.ndarray):
                return out + ((2 * products.times(self.base.T, cross) + self.right.T @ inner) * self.right.T).sum(1)
            out += 2 * products.forms(self._by_rows, cross, self.right, symmetric=False)
            out += products.forms(self._right_by_rows, inner, self.right, symmetric=True)
        return out

    def column_squares(self, weights: Floats) -> Floats:
        """The diagonal of Mᵀ diag(weights) M."""
        weighted, right = self.left * weights[:, None], self._dense_right
        cross = 2 * (self.base.T @ weighted) + right.T @ (self.left.T @ weighted)
        return (self.base * self.base).T @ weights + (cross * right.T).sum(1)

    def row_squares(self, weights: Floats) -> Floats:
        """The diagonal of M diag(weights) Mᵀ."""
        weighted = (self._dense_right * weights).T
        cross = 2 * (self.base @ weighted) + self.left @ (self._dense_right @ weighted)
        return (self.base * self.base) @ weights + (cross * self.left).sum(1)


def _canonical(matrix: sparse.sparray) -> sparse.csc_array:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    return matrix


def _weighted(rows: sparse.csr_array | Floats, weights: Floats | sparse.sparray | None) -> sparse.csr_array | Floats:
    """Times a diagonal matrix; dense rows also times a symmetric one."""
    if weights is None:
        return rows
    if isinstance(rows, np.ndarray):
        return rows * weights if weights.ndim == 1 else products.times(sparse.csr_array(weights), rows.T).T
    return sparse.csr_array((rows.data * weights[rows.indices], rows.indices, rows.indptr), rows.shape)
