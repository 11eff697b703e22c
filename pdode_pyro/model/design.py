"""What is known about the OD pairs, the counters and the links before a fit: the covariates of a model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.model.data import CountData
from pdode_pyro.model.supply_design import SupplyDesign
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.sources import TURNS

PROFILE_LENGTH = 3.0  # intervals over which a smooth profile forgets its value
ACCESS_TIME = 60.0  # seconds added to each trip, so that the logarithm of a very short one is not an outlier
LEAST_LENGTH_SPREAD = 0.5  # of the log trip times; trips that are nearly alike are not stretched to look different
WIDEST_ROAD = 2.0  # in log capacity, from the median. Real roads differ by less; a connector's dummy value need not.
WIDEST_STATED = 5.0  # a stated sd, over its volume. A log-normal cannot stand for more.


@dataclass(frozen=True, eq=False)
class History:
    """A historical matrix as a prior. Tensors are (pairs, intervals).

    Attributes:
        known: one where it gives a volume.
        log_sd: the sd of the log mean where it states an sd, and zero elsewhere.
        static: whether it is one volume for each pair, and so says nothing about time.
    """

    known: Tensor
    log_sd: Tensor
    static: bool


@dataclass(frozen=True, eq=False)
class Design:
    """Attributes:
    centre: (pairs, intervals) vehicles; the historical matrix, or else one flat demand scaled to the counts.
    origin, destination: (pairs,) zones, numbered from zero.
    zone: (2, pairs) both again, numbered together, so that a zone has one number as origin and as destination.
    couple: (pairs,) a number that each shares with the pair in the opposite direction.
    trip_length: (pairs,) the log free-flow time, standardised.
    capacity: (pairs,) the log capacity of the narrowest link on the widest route, less its median over the pairs.
    roads: (pairs, counters) the counted links on each pair's quickest route, scaled to a mean row norm of one.
    wandering: (intervals, intervals) white noise times this is a Matérn-3/2 process over time with unit variance.
    smooth, rough: the same, and a Matérn-1/2 process, less their mean over the window. So a profile leaves a pair's
        level alone, however large its scale.
    persistent: the Matérn-1/2 process itself.
    ragged: half `wandering` and half white noise, again with unit variance.
    before: (warm-up, intervals) picks each interval of the warm-up, times how many lie between it and the window.
    counter: (cells,) the counter of each counted cell, numbered from zero.
    cell: (cells,) the position of each in the flattened (counters, intervals).
    entry: (cells,) true where every vehicle has only just set out, so that there is no route or timing to get wrong.
    avoidable: (counters,) true on a choice link.
    choice_links: those that some pair can either use or avoid.
    free_time: (choice links,) seconds to cross each.
    turns: how many counted movements some pair can either make or avoid.
    cost_basis: (paths × intervals, choice links + turns) one where a path uses the link, or makes the movement.
    supply: what is known about the links, and what the settings leave to be learnt.
    """

    centre: Tensor
    origin: Tensor
    destination: Tensor
    zone: Tensor
    couple: Tensor
    trip_length: Tensor
    capacity: Tensor
    roads: sparse.csr_array
    smooth: Tensor
    wandering: Tensor
    rough: Tensor
    persistent: Floats
    ragged: Tensor
    before: Tensor
    history: History | None
    counter: Tensor
    cell: Tensor
    entry: Tensor
    avoidable: Tensor
    choice_links: Tensor
    free_time: Tensor
    turns: int
    cost_basis: sparse.csc_array
    supply: SupplyDesign

    @property
    def has_route_choice(self) -> bool:
        return len(self.free_time) > 0

    @classmethod
    def of(cls, problem: Problem, data: CountData, centre: Floats) -> "Design":
        paths, grid, free_time = problem.paths, problem.grid, problem.network.free_time
        origin, destination = (np.unique(zones, return_inverse=True)[1] for zones in zip(*paths.pairs, strict=True))
        zone = np.unique(paths.pairs, return_inverse=True)[1].reshape(-1, 2).T
        length = np.log(paths.total(free_time)[paths.first_of_pair] + ACCESS_TIME)
        narrowest = np.minimum.reduceat(problem.network.capacity[paths.links], paths.offsets[:-1])
        capacity = np.log(np.maximum.reduceat(narrowest, paths.first_of_pair))
        onward = np.delete(paths.links, paths.offsets[:-1])
        on_path = paths.incidence(len(free_time))
        roads = on_path[paths.first_of_pair][:, data.counted.links]
        optional = _avoidable(paths, on_path)
        turns = [flows.source.of_paths(paths).T.tocsr() for flows in data.flows if flows.site == TURNS]
        costs = sparse.hstack([on_path[:, optional], *(made[:, _avoidable(paths, made)] for made in turns)])
        return cls(
            centre=torch.tensor(centre),
            origin=torch.tensor(origin),
            destination=torch.tensor(destination),
            zone=torch.tensor(zone),
            couple=torch.tensor(np.unique(zone.min(0) * zone.size + zone.max(0), return_inverse=True)[1]),
            trip_length=torch.tensor((length - length.mean()) / max(length.std(), LEAST_LENGTH_SPREAD)),
            capacity=torch.tensor(np.clip(capacity - np.median(capacity), -WIDEST_ROAD, WIDEST_ROAD)),
            roads=roads / max(roads.sum() / len(length), 1.0) ** 0.5,
            wandering=torch.tensor(_smooth(grid.total)),
            smooth=torch.tensor(_centred(_smooth(grid.total), grid.warmup)),
            rough=torch.tensor(_centred(_rough(grid.total), grid.warmup)),
            persistent=_rough(grid.total),
            ragged=torch.tensor(_smooth(grid.total, white=0.5)),
            before=torch.tensor(np.eye(grid.warmup, grid.total) * (grid.warmup - np.arange(grid.total))),
            history=_history(problem),
            counter=torch.tensor(data.counter),
            cell=torch.tensor(data.counted.cells),
            entry=torch.tensor(np.isin(data.counted.links[data.counter], np.setdiff1d(paths.links, onward))),
            avoidable=torch.tensor(np.isin(data.counted.links, optional)),
            choice_links=torch.tensor(optional),
            supply=SupplyDesign.of(problem, data),
            free_time=torch.tensor(free_time[optional]),
            turns=costs.shape[1] - len(optional),
            cost_basis=sparse.csc_array(sparse.kron(costs, np.ones((grid.total, 1)), format="csc")),
        )


def _avoidable(paths: PathSet, made: sparse.csr_array) -> Ints:
    """The columns of a (paths, any) incidence in which the routes of some pair differ."""
    uses = (sparse.csr_array((np.ones(paths.n_paths), (paths.pair, np.arange(paths.n_paths)))) @ made).tocoo()
    return np.asarray(np.unique(uses.col[uses.data < np.bincount(paths.pair)[uses.row]]))


def _smooth(intervals: int, white: float = 0.0) -> Floats:
    lag = np.abs(np.subtract.outer(np.arange(intervals), np.arange(intervals))) * np.sqrt(3) / PROFILE_LENGTH
    return np.linalg.cholesky((1 - white) * (1 + lag) * np.exp(-lag) + white * np.eye(intervals)).T.copy()


def _rough(intervals: int) -> Floats:
    return np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(*[np.arange(intervals)] * 2)) / PROFILE_LENGTH)).T


def _centred(profiles: Floats, warmup: int) -> Floats:
    return profiles - profiles[:, warmup:].mean(1, keepdims=True)


def _history(problem: Problem) -> History | None:
    if (matrix := problem.historical) is None:
        return None
    relative = np.nan_to_num(matrix.sd / np.maximum(matrix.volume, np.maximum(matrix.sd, 1e-9) / WIDEST_STATED))
    stated = np.isfinite(matrix.sd + matrix.volume)
    return History(
        known=torch.tensor(np.isfinite(matrix.volume) * 1.0),
        log_sd=torch.tensor(np.sqrt(np.log1p(relative**2) + 1e-12) * stated),
        static=bool((np.ptp(np.nan_to_num(matrix.volume), axis=1) < 1e-9).all()),
    )
