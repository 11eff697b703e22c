"""A matrix kept as a sparse part plus a low-rank part, or dense when that is smaller."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.compiled import compiled

DENSE_ENTRIES = 200_000
DENSE_SHARE = 0.12  # of entries that are not zero, from which BLAS on all of them is quicker
FIRST_RANK, MOST_RANK, LEFT_OUT = 64, 512, 0.01  # of a compressed product, and the share of its norm that may go


@compiled(fastmath={"contract"})
def _lower_gram(
    start: NDArray[np.int32], rows: NDArray[np.int32], values: Floats, weights: Floats, out: Floats
) -> None:
    """Add the lower triangle of A diag(weights) Aᵀ, for A in compressed-column form with sorted, distinct rows."""
    for column in range(len(weights)):
        for i in range(start[column], start[column + 1]):
            scaled, line = weights[column] * values[i], out[rows[i]]
            for j in range(np.uint64(start[column]), np.uint64(i + 1)):
                line[np.uint32(rows[j])] += scaled * values[j]


@compiled()
def mirror_lower(matrix: Floats) -> None:
    """Copy the lower triangle onto the upper, in blocks that fit the cache."""
    n = len(matrix)
    for top in range(0, n, 32):
        for left in range(0, top + 1, 32):
            for i in range(top, min(top + 32, n)):
                for j in range(left, min(left + 32, i)):
                    matrix[j, i] = matrix[i, j]


@compiled(fastmath={"contract", "reassoc"})
def _quadratic_forms(start: NDArray[np.int32], rows: NDArray[np.int32], values: Floats, middle: Floats) -> Floats:
    out = np.zeros(len(start) - 1)
    for column in range(len(out)):
        for i in range(start[column], start[column + 1]):
            line, total = middle[rows[i]], 0.0
            for j in range(np.uint64(start[column]), np.uint64(i)):
                total += line[np.uint32(rows[j])] * values[j]
            out[column] += values[i] * (2 * total + line[rows[i]] * values[i])
    return out


def symmetric_root(covariance: Floats) -> Floats:
    """Of a matrix that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def compressed(left: Floats, right: sparse.sparray, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Two thin factors of ``left @ right``, by a randomised range finder (Halko, Martinsson and Tropp, 2011).

    Args:
        rows, columns: the size of a change that matters in each row, and of a usual one in each column.
    """
    left, rng, seen = left / rows[:, None], np.random.default_rng(0), np.empty((len(left), 0))
    while True:
        sketch = rng.standard_normal((right.shape[1], max(seen.shape[1], FIRST_RANK))) * columns[:, None]
        seen = np.hstack([seen, left @ (right @ sketch)])
        values, vectors = np.linalg.eigh(seen.T @ seen)
        kept = values.cumsum() > LEFT_OUT**2 * values.sum() + 1e-20
        if 2 * kept.sum() <= len(kept) or len(kept) >= MOST_RANK:
            basis = seen @ (vectors[:, kept] / np.sqrt(values[kept]))
            return rows[:, None] * basis, basis.T @ left @ right


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The matrix ``base + left @ right``. Make one with `LinearMap.of`."""

    base: sparse.csc_array | Floats
    left: Floats
    right: Floats

    @classmethod
    def of(cls, base: sparse.sparray | Floats, left: Floats | None = None, right: Floats | None = None) -> "LinearMap":
        rows, columns = base.shape
        empty = np.empty((rows, 0)), np.empty((0, columns))
        left, right = empty if left is None or right is None else (left, right)
        if isinstance(base, np.ndarray) or rows * columns <= DENSE_ENTRIES or base.nnz > DENSE_SHARE * rows * columns:
            return cls(base + left @ right if len(right) or sparse.issparse(base) else base, *empty)
        base = sparse.csc_array(base)
        base.sum_duplicates()
        return cls(base, left, right)

    @classmethod
    def diagonal(cls, values: Floats) -> "LinearMap":
        none = np.empty((len(values), 0))
        return cls(sparse.diags_array(values, format="csc"), none, none.T)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    @cached_property
    def _by_rows(self) -> sparse.csr_array | Floats:
        return self.base if isinstance(self.base, np.ndarray) else self.base.tocsr()

    def __matmul__(self, columns: Floats) -> Floats:
        product = self._by_rows @ columns
        return product + self.left @ (self.right @ columns) if len(self.right) else product

    def transposed_times(self, columns: Floats) -> Floats:
        product = self.base.T @ columns
        return product + self.right.T @ (self.left.T @ columns) if len(self.right) else product

    def times(self, matrix: sparse.sparray) -> "LinearMap":
        return LinearMap.of(self.base @ matrix, self.left, self.right @ matrix)

    def scaled(self, rows: Floats) -> "LinearMap":
        """With each row multiplied by a number."""
        if isinstance(self.base, np.ndarray):
            return LinearMap(self.base * rows[:, None], self.left, self.right)
        base = sparse.csc_array(
            (self.base.data * rows[self.base.indices], self.base.indices, self.base.indptr), self.shape
        )
        return LinearMap(base, self.left * rows[:, None], self.right)

    def plus(self, left: Floats, right: Floats) -> "LinearMap":
        return LinearMap.of(self.base, np.hstack([self.left, left]), np.vstack([self.right, right]))

    def rows(self, wanted: Ints) -> "LinearMap":
        return LinearMap.of(self.base[wanted], self.left[wanted], self.right)

    def dense(self) -> Floats:
        if not len(self.right):
            return self.base.copy() if isinstance(self.base, np.ndarray) else self.base.toarray()
        return blas.dgemm(1.0, self.left, self.right, 1.0, self.base.toarray(order="F"), overwrite_c=True)  # type: ignore[union-attr]

    def gram(self, weights: Floats | None = None) -> Floats:
        """M diag(weights) Mᵀ, dense. The weights default to one."""
        if isinstance(self.base, np.ndarray):
            return (self.base if weights is None else self.base * weights) @ self.base.T
        out = np.zeros((self.shape[0], self.shape[0]))
        self.add_lower_gram(out, weights)
        mirror_lower(out)
        return out

    def add_lower_gram(self, out: Floats, weights: Floats | None = None) -> None:
        """Add `gram` to the lower triangle of a C-ordered matrix, in place. What is above it may change too."""
        if isinstance(self.base, np.ndarray):
            if weights is not None:
                out += self.gram(weights)
            elif self.base.size:
                by_rows = self.base.flags.c_contiguous
                blas.dsyrk(1.0, self.base.T if by_rows else self.base, 1.0, out.T, trans=by_rows, overwrite_c=True)
            return
        weights = np.ones(self.shape[1]) if weights is None else weights
        _lower_gram(self.base.indptr, self.base.indices, self.base.data, weights, out)
        if len(self.right):
            weighted = (self.right * weights).T
            half = self._by_rows @ weighted + self.left @ (self.right @ weighted) / 2
            blas.dsyr2k(1.0, half, self.left, 1.0, out.T, overwrite_c=True)

    def quadratic_forms(self, middle: Floats) -> Floats:
        """The diagonal of Mᵀ ``middle`` M, for a symmetric ``middle``."""
        if isinstance(self.base, np.ndarray):
            return ((middle @ self.base) * self.base).sum(0)
        out = _quadratic_forms(self.base.indptr, self.base.indices, self.base.data, middle)
        if len(self.right):
            through = middle @ self.left
            out += ((2 * self.base.T @ through + self.right.T @ (self.left.T @ through)) * self.right.T).sum(1)
        return out

    def column_squares(self, weights: Floats) -> Floats:
        """The diagonal of Mᵀ diag(weights) M."""
        weighted = self.left * weights[:, None]
        cross = 2 * (self.base.T @ weighted) + self.right.T @ (self.left.T @ weighted)
        return (self.base * self.base).T @ weights + (cross * self.right.T).sum(1)

    def row_squares(self, weights: Floats) -> Floats:
        """The diagonal of M diag(weights) Mᵀ."""
        weighted = (self.right * weights).T
        cross = 2 * (self.base @ weighted) + self.left @ (self.right @ weighted)
        return (self.base * self.base) @ weights + (cross * self.left).sum(1)
