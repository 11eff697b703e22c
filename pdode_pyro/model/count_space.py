"""A linear-Gaussian update of many standard normal latents by few counts, solved among the counts."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pdode_pyro.arrays import Floats
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.covariance import Factored
from pdode_pyro.model.tangent import Tangent

MOST_EXACT_CELLS, PROBES = 500, 64


def mean_blocks(mean_map: LinearMap, tangent: Tangent, intervals: int) -> list[LinearMap]:
    """How the mean latents reach the counts, in two blocks of columns.

    Effects that span many pairs come first; they are few, and dense among the counts. Those of one pair are sparse.
    """
    to_mean = sparse.csc_array(sparse.diags_array(tangent.mean) @ tangent.to_log_mean)
    broad = np.flatnonzero(np.diff(to_mean.indptr) > intervals)
    split = broad[-1] + 1 if len(broad) else 0
    return [LinearMap.of(mean_map.times(to_mean[:, :split]).dense()), mean_map.times(to_mean[:, split:])]


def add_blocks(lower: Floats, blocks: list[LinearMap]) -> Floats:
    """Add what the latents of these blocks give to a C-ordered covariance, in place and in its lower triangle only."""
    for block in blocks:
        block.add_lower_gram(lower)
    return lower


class CountSpace:
    """counts = H latents + noise, with H given as blocks of columns.

    Args:
        total: the covariance of the counts, H Hᵀ plus that of the noise, as a lower triangle. It is overwritten.
    """

    def __init__(self, blocks: list[LinearMap], total: Floats) -> None:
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
