"""A linear-Gaussian update of many standard normal latents by few counts, solved among the counts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.covariance import Factored
from pdode_pyro.model.tangent import Tangent

MOST_EXACT_CELLS, PROBES = 500, 64


class MeanBlock:
    """How the mean latents reach the counts: a map of demand to counts, after one of latents to demand.

    Multiplied out it is needed for the Gram matrix only, and applying the two in turn is several times quicker.
    """

    def __init__(self, mean_map: LinearMap, tangent: Tangent, intervals: int) -> None:
        self._mean_map, self._intervals = mean_map, intervals
        self._to_mean = sparse.csc_array(sparse.diags_array(tangent.mean) @ tangent.to_log_mean)
        self.shape = mean_map.shape[0], self._to_mean.shape[1]

    def _multiplied_out(self) -> list[LinearMap]:
        """Effects that span many pairs come first; they are few, and dense. Those of one pair are sparse."""
        broad = np.flatnonzero(np.diff(self._to_mean.indptr) > self._intervals)
        split = broad[-1] + 1 if len(broad) else 0
        times = self._mean_map.times
        return [LinearMap.of(times(self._to_mean[:, :split]).dense()), times(self._to_mean[:, split:])]

    def __matmul__(self, columns: Floats) -> Floats:
        return self._mean_map @ (self._to_mean @ columns)

    def transposed_times(self, columns: Floats) -> Floats:
        return self._to_mean.T @ self._mean_map.transposed_times(columns)

    def add_lower_gram(self, out: Floats) -> None:
        add_blocks(out, self._multiplied_out())

    def quadratic_forms(self, middle: Floats) -> Floats:
        return np.concatenate([part.quadratic_forms(middle) for part in self._multiplied_out()])


def add_blocks(lower: Floats, blocks: Sequence[LinearMap | MeanBlock]) -> Floats:
    """Add what the latents of these blocks give to a C-ordered covariance, in place and in its lower triangle only."""
    for block in blocks:
        block.add_lower_gram(lower)
    return lower


class CountSpace:
    """counts = H latents + noise, with H given as blocks of columns.

    Args:
        total: the covariance of the counts, H Hᵀ plus that of the noise, as a lower triangle. It is overwritten.
    """

    def __init__(self, blocks: Sequence[LinearMap | MeanBlock], total: Floats) -> None:
        self._blocks = blocks
        self._edges = np.cumsum([block.shape[1] for block in blocks])[:-1]
        self.total = Factored(total)

    def forward(self, latents: Floats) -> Floats:
        parts = zip(self._blocks, np.split(latents, self._edges), strict=True)
        return np.sum([block @ part for block, part in parts], axis=0)

    def backward(self, counts: Floats) -> Floats:
        return np.concatenate([block.transposed_times(counts) for block in self._blocks])

    def explain(self, counts: Floats) -> Floats:
        """The posterior mean of the latents, given these counts."""
        return self.backward(self.total.solve(counts))

    def explained(self) -> Floats:
        """The share of each latent's variance that the counts remove."""
        if len(self.total.lower) <= MOST_EXACT_CELLS:
            return np.concatenate([block.quadratic_forms(self.total.inverse) for block in self._blocks])
        return (self.backward(self.probes) ** 2).mean(1)

    @cached_property
    def probes(self) -> Floats:
        """(cells, k) whose mean outer product is about the inverse of the total covariance. Always the same signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(self.total.lower))).T
        return solve_triangular(self.total.lower.T, signs, check_finite=False)
