"""Covariances of the model's means, each held as a square root L that suits its structure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pdode_pyro.arrays import Floats, Ints, Precision, Reals
from pdode_pyro.loading import products
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.cholesky import Factored


class Root(Protocol):
    """Of a positive definite matrix L Lᵀ. Methods act on (n,) vectors or (n, k) columns."""

    @property
    def log_det(self) -> float: ...

    def solve(self, columns: Floats) -> Floats:
        """(L Lᵀ)⁻¹ times them."""

    def coloured(self, white: Floats) -> Floats:
        """L times them."""

    def whitened(self, columns: Floats) -> Floats:
        """L⁻¹ times them."""

    def pulled(self, white: Floats) -> Floats:
        """L⁻ᵀ times them."""


def _scaled(factors: Floats, columns: Floats) -> Floats:
    return factors.reshape(-1, *[1] * (columns.ndim - 1)) * columns


class Scaled(NamedTuple):
    """A ``factor`` times a dense ``matrix``, whose ``root`` may be known already."""

    matrix: Reals
    root: Factored | None = None
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class Sampling:
    """N, the sampling covariance of the means: a dense ``block`` for the first, and then a ``diagonal``."""

    block: Scaled
    diagonal: Floats

    @classmethod
    def of(cls, counts: Floats | Scaled, others: Floats | None = None) -> "Sampling":
        """From that of the mean counts, as (cells, cells) or as its diagonal, and the variances of the others."""
        others = np.empty(0) if others is None else others
        counts = counts if isinstance(counts, Scaled) else Scaled(counts)
        if counts.matrix.ndim == 2:
            return cls(counts, others)
        return cls(Scaled(np.empty((0, 0))), np.append(counts.matrix, others))

    def __len__(self) -> int:
        return len(self.block.matrix) + len(self.diagonal)

    @cached_property
    def _root(self) -> Factored:
        return self.block.root or Factored(self.block.matrix.copy())

    @property
    def log_det(self) -> float:
        return float(
            self._root.log_det + len(self.block.matrix) * np.log(self.block.factor) + np.log(self.diagonal).sum()
        )

    def dense(self, n: int, precision: Precision = np.float64) -> Reals:
        """(n, n) of the first n, as a new matrix."""
        k = len(self.block.matrix)
        matrix = np.empty((n, n), precision) if k == n else np.zeros((n, n), precision)
        np.multiply(self.block.matrix, self.block.factor, out=matrix[:k, :k], dtype=precision)
        matrix.flat[k * (n + 1) :: n + 1] = self.diagonal[: n - k]
        return matrix

    def _joined(self, function: Callable[[Floats], Floats], power: float, columns: Floats) -> Floats:
        first, rest = np.split(columns, [len(self.block.matrix)])
        first = self.block.factor**power * function(first) if len(first) else first
        return np.concatenate([first, _scaled(self.diagonal**power, rest)])

    def times(self, columns: Floats) -> Floats:
        return self._joined(partial(products.times, self.block.matrix), 1.0, columns)

    def coloured(self, white: Floats) -> Floats:
        return self._joined(self._root.coloured, 0.5, white)

    def whitened(self, columns: Floats) -> Floats:
        return self._joined(self._root.whitened, -0.5, columns)

    def pulled(self, white: Floats) -> Floats:
        return self._joined(self._root.pulled, -0.5, white)


def block_whitener(matrix: sparse.sparray, block: Ints) -> tuple[sparse.csr_array, float]:
    """L⁻¹ and the log determinant of an (n, n) matrix that joins only rows with the same (n,) small ``block``."""
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    place = np.empty(len(block), np.int64)
    place[order] = np.arange(len(block)) - np.repeat(sizes.cumsum() - sizes, sizes)
    blocks, entries = np.tile(np.eye(sizes.max()), (len(sizes), 1, 1)), matrix.tocoo()
    blocks[block[entries.row], place[entries.row], place[entries.col]] = entries.data
    lower, rows = np.linalg.cholesky(blocks), np.full(blocks.shape[:2], -1)
    rows[block, place] = np.arange(len(block))
    which, i, j = np.nonzero(np.tri(sizes.max(), dtype=bool) & (rows >= 0)[:, :, None])
    inverse = sparse.csr_array((np.linalg.inv(lower)[which, i, j], (rows[which, i], rows[which, j])), matrix.shape)
    return inverse, 2 * float(np.log(np.einsum("kii->ki", lower)).sum())


class Bordered:
    """The `Root` of a covariance whose last rows, those of a trip sample, are too many to be held densely.

    Those rows are B + U Uᵀ, where B has a small block for each pair and its reverse, and U a column for each latent
    that several such blocks share. They are eliminated first, with the square root of Andrews (1968) for the low-rank
    part. What is left is a dense matrix over the other rows, so the cost is linear in the size of the sample.

    Args:
        dense: (n, n) the lower triangle of the first rows' covariance, without the shared latents. It is overwritten.
        blocks: B.
        whitener: its inverse root and its log determinant, from `block_whitener`.
        cross: (n, last rows) the covariance between both without the shared latents, times the whitener's transpose.
        first, last: (n, k) the shared latents' columns, and (last rows, k) U times the whitener, both before ``mix``.
        through: (n, k) ``cross`` times ``last``.
        mix: (k, k).
    """

    def __init__(
        self,
        dense: Floats,
        blocks: sparse.sparray,
        whitener: tuple[sparse.csr_array, float],
        cross: LinearMap,
        first: Floats,
        last: sparse.csr_array,
        through: Floats,
        mix: sparse.csr_array,
    ) -> None:
        self._n, self._blocks, self._whitener, self._cross = len(dense), blocks, whitener[0], cross
        self._first, self._last, self._mix = first @ mix, last, mix
        inner = np.ascontiguousarray(mix.T @ LinearMap.of(self._last.T).gram() @ mix) + np.eye(mix.shape[0])
        self._inner = Factored(inner)
        self._raised = self._inner.lower + np.eye(len(inner))
        unexplained = self._inner.whitened((self._first - through @ mix).T).T
        explained = np.zeros_like(dense)
        cross.add_lower_gram(explained)
        dense -= explained
        LinearMap.of(unexplained).add_lower_gram(dense)
        self._rest = Factored(dense)
        self.log_det = whitener[1] + self._inner.log_det + self._rest.log_det

    def _spread(self, shared: Floats) -> Floats:
        """V times them, where V is U after whitening by B."""
        return self._last @ (self._mix @ shared)

    def _gathered(self, white: Floats) -> Floats:
        return self._mix.T @ (self._last.T @ white)

    def _shrunk(self, white: Floats, *, transposed: bool = False) -> Floats:
        """Z or Zᵀ times them, where Z Zᵀ = (I + V Vᵀ)⁻¹."""
        if not len(self._raised):
            return white
        shared = self._gathered(white)
        if transposed:
            shared = solve_triangular(self._raised.T, self._inner.whitened(shared), check_finite=False)
        else:
            shared = self._inner.pulled(solve_triangular(self._raised, shared, lower=True, check_finite=False))
        return white - self._spread(shared)

    def _onto_first(self, shrunk: Floats) -> Floats:
        return self._cross @ shrunk + self._first @ self._gathered(shrunk)

    def coloured(self, white: Floats) -> Floats:
        shrunk = self._shrunk(white[self._n :])
        last = self._blocks @ (self._whitener.T @ (shrunk + self._spread(self._gathered(shrunk))))
        return np.concatenate([self._onto_first(shrunk) + self._rest.coloured(white[: self._n]), last])

    def whitened(self, columns: Floats) -> Floats:
        last = self._shrunk(self._whitener @ columns[self._n :], transposed=True)
        return np.concatenate([self._rest.whitened(columns[: self._n] - self._onto_first(self._shrunk(last))), last])

    def pulled(self, white: Floats) -> Floats:
        first = self._rest.pulled(white[: self._n])
        back = self._cross.transposed_times(first) + self._spread(self._first.T @ first)
        last = self._shrunk(white[self._n :] - self._shrunk(back, transposed=True))
        return np.concatenate([first, self._whitener.T @ last])

    def solve(self, columns: Floats) -> Floats:
        return self.pulled(self.whitened(columns))
