"""Pooled effects: sums of standard normal latents, each spread over its cells and multiplied by a scale."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints

PROFILE_LENGTH = 3.0  # intervals over which a smooth profile forgets its value


@dataclass(frozen=True, eq=False)
class Effect:
    """Attributes:
    matrix: (cells, latents) how each latent reaches the cells.
    scale: the prior median of the effect's sd.
    doubt: the prior sd of the logarithm of that scale. Zero fixes it.
    smallest, largest: bounds on the scale.
    """

    name: str
    matrix: sparse.sparray
    scale: float
    doubt: float = 0.0
    smallest: float = 1e-4
    largest: float = 3.0


class Effects:
    """Several effects on the same cells, side by side."""

    def __init__(self, effects: list[Effect]) -> None:
        self.effects = effects
        self.matrix = sparse.csc_array(sparse.hstack([effect.matrix for effect in effects]))
        self.matrix.indices = self.matrix.indices.astype(np.int32)
        self.matrix.indptr = self.matrix.indptr.astype(np.int32)
        self.size = self.matrix.shape[1]


def membership(labels: Ints | list[str]) -> sparse.csc_array:
    """(items, groups) one where an item has the group's label."""
    _, group = np.unique(labels, return_inverse=True)
    return sparse.csc_array((np.ones(len(group)), (np.arange(len(group)), group)))


def smooth_profiles(intervals: int) -> Floats:
    """(intervals, intervals) lower triangle that turns white noise into a unit Matérn-3/2 process over time."""
    lag = np.abs(np.subtract.outer(np.arange(intervals), np.arange(intervals))) * np.sqrt(3) / PROFILE_LENGTH
    factor = np.linalg.cholesky((1 + lag) * np.exp(-lag))
    return np.where(np.abs(factor) > 1e-3, factor, 0.0)


def over_time(groups: sparse.sparray | Floats, profile: Floats) -> sparse.csc_array:
    """An effect on (pairs × intervals) cells from a (pairs, groups) matrix and an (intervals, k) profile."""
    return sparse.csc_array(sparse.kron(sparse.csc_array(groups), sparse.csc_array(profile), format="csc"))
