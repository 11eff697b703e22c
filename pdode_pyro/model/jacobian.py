"""Sparse derivatives of a model's parameters in its latents, by compressed differences.

A site with one row for each pair or zone has thousands of latents, but each demand cell reads one row of it. All rows
can then be moved in the same run of the model (Curtis, Powell and Reid). Which cell reads which row is found by trial.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.linear_map import LinearMap
from pdode_pyro.model.counts import Parameters
from pdode_pyro.model.whitened import Site, Whitened

NUDGE = 1e-6  # of a latent: near the root of the rounding error, where a forward difference is most precise
TRIAL_NUDGE, ROUNDING = 1e-4, 1e-12  # the same for a central difference, and a relative change that is only rounding
SHARED_SITE = 32  # most latents of a site that is taken to reach every cell, such as a scale or a time profile

Indices = NDArray[np.int32]


def _flat(values: Parameters) -> Floats:
    """(particles, outputs) all fields end to end."""
    return np.concatenate([field.flatten(1).numpy() for field in values], axis=1)


class Group(NamedTuple):
    """``latents`` that are moved together. Each of the ``outputs``, ascending, reads only the one in ``reads``."""

    latents: Indices
    outputs: Indices
    reads: Indices


def sparsity(model: Whitened) -> list[Group]:
    """Groups that cover every latent. The pattern does not depend on the loading step."""
    rng = np.random.default_rng(0)
    point = generic_point(model)
    return [
        group
        for site in model.sites.values()
        for group in _by_rows(model, site, point, rng) or _by_colouring(model, site, point)
    ]


def generic_point(model: Whitened) -> Floats:
    """(size,) latents near the centre of the prior at which no derivative vanishes by accident."""
    return np.random.default_rng(0).normal(0, 0.3, model.size)


def _differences(model: Whitened, point: Floats, moves: Floats) -> Floats:
    """(moves, outputs) central differences, with those that are only rounding set to zero."""
    up, down = np.split(_flat(model.at(point + TRIAL_NUDGE * np.vstack([moves, -moves]))), 2)
    return np.where(np.abs(up - down) > ROUNDING * np.abs(up), up - down, 0.0)


def _by_rows(model: Whitened, site: Site, point: Floats, rng: np.random.Generator) -> list[Group]:
    """A group for each column of the site, if every output reads a single row of it. Otherwise none."""
    size = site.shape.numel()
    for rows in dict.fromkeys([size, *site.shape[:1]]):
        # Three moves: a random one, that times each row's number, and that times a random label for each row. The
        # ratio of the second to the first names the row that an output reads, and the third checks that there is one.
        label, moves = rng.uniform(1, 2, rows), np.zeros((3, model.size))
        weights = np.stack([np.ones(rows), 1 + np.arange(rows) / rows, label])
        moves[:, site.part] = (weights[:, :, None] * rng.uniform(1, 2, (rows, size // rows))).reshape(3, -1)
        found = _differences(model, point, moves)
        outputs = np.flatnonzero(found[0]).astype(np.int32)
        plain, numbered, labelled = found[:, outputs]
        row = np.clip(np.rint((numbered / plain - 1) * rows), 0, rows - 1).astype(np.int32)
        if np.allclose(labelled, plain * label[row], rtol=1e-4, atol=1e-6 * np.abs(plain).max(initial=0.0)):
            columns = np.arange(site.part.start, site.part.stop, dtype=np.int32).reshape(rows, -1).T
            return [Group(latents, outputs, latents[row]) for latents in columns]
    return []


def _by_colouring(model: Whitened, site: Site, point: Floats) -> list[Group]:
    """Try each latent alone, and put it in the first group with which it shares no output."""
    reads: list[Indices] = []
    here = _flat(model.at(point[None]))[0]
    for latent in range(site.part.start, site.part.stop):
        found = _flat(model.at(point + np.eye(1, model.size, latent)))[0] - here
        outputs = np.flatnonzero(np.abs(found) > ROUNDING * np.abs(here))
        group = next((group for group in reads if (group[outputs] < 0).all()), None)
        if group is None:
            reads.append(group := np.full(len(found), -1, np.int32))
        group[outputs] = latent
    used = [np.flatnonzero(group >= 0).astype(np.int32) for group in reads]
    return [
        Group(np.unique(group[outputs]), outputs, group[outputs]) for group, outputs in zip(reads, used, strict=True)
    ]


class Jacobian:
    """The derivatives at one point. Each field of `Parameters` is an attribute: a sparse (its size, latents) matrix.

    Attributes:
        values: the parameters at the point.
        shared: how many latents, from the first, belong to sites that may reach every cell.
    """

    def __init__(self, model: Whitened, groups: list[Group], latents: Floats) -> None:
        self.model, self.values = model, model.at(latents)
        self.shared = max(
            (site.part.stop for site in model.sites.values() if site.shape.numel() <= SHARED_SITE), default=0
        )
        here = np.concatenate([field.ravel().numpy() for field in self.values])
        edges = np.cumsum([0, *(field.numel() for field in self.values)])
        self._parts: dict[str, list[tuple[Floats, Indices, Indices]]] = {name: [] for name in Parameters._fields}
        at_once = max(4_000_000 // len(here), 1)
        for first in range(0, len(groups), at_once):
            batch = groups[first : first + at_once]
            moved = np.tile(latents, (len(batch), 1))
            for line, group in zip(moved, batch, strict=True):
                line[group.latents] += NUDGE
            for there, group in zip(_flat(model.at(moved)), batch, strict=True):
                slope = (there[group.outputs] - here[group.outputs]) / NUDGE
                cuts = np.searchsorted(group.outputs, edges)
                for name, edge, a, b in zip(Parameters._fields, edges, cuts, cuts[1:], strict=False):
                    if b > a:
                        self._parts[name].append((slope[a:b], group.outputs[a:b] - np.int32(edge), group.reads[a:b]))
        self._matrices: dict[str, sparse.csc_array] = {}

    def of(self, field: str) -> sparse.csc_array:
        """(the field's size, latents)"""
        if field not in self._matrices:
            none = np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32)
            slopes, rows, columns = map(np.concatenate, zip(none, *self._parts.pop(field), strict=True))
            shape = getattr(self.values, field).numel(), self.model.size
            self._matrices[field] = sparse.csc_array((slopes, (rows, columns)), shape)
            self._matrices[field].eliminate_zeros()
        return self._matrices[field]

    def moves(self, *fields: str) -> np.ndarray:
        """(latents,) whether each moves any of the fields."""
        return np.any([np.diff(self.of(field).indptr) > 0 for field in fields], axis=0)

    @cached_property
    def terms(self) -> list[tuple[LinearMap, sparse.csc_array]]:
        """The derivative of the step's means, as a sum of products: a map to the means, after one from the latents.

        The last is that of the errors which are added to the flows.
        """
        counts, gain = self.model.counts, self.model.counts.gains(self.values).numpy()
        step, root, selections = counts.step, counts.step.residual_root, len(counts.data.counted.selections)

        def stacked(*parts: sparse.sparray) -> sparse.csc_array:
            rest = sparse.csc_array((len(gain) - sum(part.shape[0] for part in parts), self.model.size))
            return sparse.csc_array(sparse.vstack([*parts, rest], format="csc"))

        flows = LinearMap.diagonal(counts.flows(self.values).numpy()[: len(gain)])
        terms = [
            (step.mean_map.scaled(gain), self.of("mean")),
            (LinearMap.of(step.supply_map * gain[:, None]), self.of("supply")[step.moving]),
            (flows, stacked(self.of("gain"), self.of("rate")[:selections])),
        ]
        queues = (sparse.diags_array(root) if root.ndim == 1 else sparse.csc_array(root)) @ self.of("queue_error")
        errors = (
            LinearMap.diagonal(np.ones(len(gain))),
            stacked(self.of("bias"), self.of("time_bias")) + stacked(queues),
        )
        return [*(term for term in terms if term[1].nnz), errors]

    @cached_property
    def of_sample(self) -> sparse.csr_array:
        """(sample rows, latents) the derivative of the remaining means."""
        counts = self.model.counts
        if (sample := counts.data.sample) is None:
            return sparse.csr_array((0, self.model.size))
        summed = sparse.kron(sparse.eye_array(len(counts.pairs)), sparse.csr_array(sample.overlap), format="csr")
        relative = sparse.diags_array(1 / (summed @ self.values.mean.numpy() + 1e-300)) @ summed
        return sparse.csr_array(relative @ self.of("mean") + self.of("rate")[-len(sample.values) :])

    @cached_property
    def _compact(self) -> list[tuple[LinearMap, Ints, sparse.csr_array]]:
        """The terms on only the latents that each reads, which spares work on all the others."""
        used = [np.flatnonzero(np.diff(inner.indptr)) for _, inner in self.terms]
        return [(outer, some, inner[:, some].tocsr()) for (outer, inner), some in zip(self.terms, used, strict=True)]

    def forward(self, latents: Floats) -> Floats:
        """(means, k) changes of the means, from (size, k) changes of the latents."""
        loaded = np.sum([outer @ (inner @ latents[some]) for outer, some, inner in self._compact], axis=0)
        return np.concatenate([loaded, self.of_sample @ latents])

    def backward(self, means: Floats, *, errors: bool = True) -> Floats:
        """The transpose of `forward`; without ``errors``, for the flows alone."""
        n = len(self.model.counts.step.mean)
        latents = self.of_sample.T @ means[n:]
        for outer, some, inner in self._compact[: None if errors else -1]:
            latents[some] += inner.T @ outer.transposed_times(means[:n])
        return latents

    def columns(self, part: slice | Ints, weights: Floats) -> LinearMap:
        """(the step's means, some latents) their derivative multiplied out, with each column times its weight."""
        return self._summed([inner[:, part] @ sparse.diags_array(weights) for _, inner in self.terms])

    def times(self, matrix: sparse.sparray) -> LinearMap:
        """(the step's means, k) their derivative times a (size, k) matrix."""
        return self._summed([inner @ matrix for _, inner in self.terms])

    def _summed(self, inners: list[sparse.sparray]) -> LinearMap:
        maps = [outer.times(inner) for (outer, _), inner in zip(self.terms, inners, strict=True) if inner.nnz]
        if len(maps) == 1:
            return maps[0]
        shape = len(self.model.counts.step.mean), inners[0].shape[1]
        return LinearMap.of(sum((one.dense() for one in maps), np.zeros(shape)) if maps else sparse.csc_array(shape))
