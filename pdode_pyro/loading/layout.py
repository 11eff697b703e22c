"""The flat arrays that the compiled loader works on.

A *pipe* is a link, or the queue of vehicles waiting to enter a first link. A *stream* is the traffic in one pipe that
has the same route still ahead, so paths that end alike share their streams. A *turn* groups a pipe's streams by the
next pipe, and a *junction* is a set of turns that compete for the same pipes.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.loading.lanes import LANES
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet

EXIT = -1
Positions = NDArray[np.uint32]  # unsigned, which spares the compiled loops the check for negative indices


class Layout(NamedTuple):
    """Times are in steps. Each ``*_start`` array delimits runs of another array."""

    lag: Floats  # (pipes,) free-flow time as loaded
    min_lag: Floats  # (pipes,) 0 where traffic can cross within a step, else 1
    padding: Floats  # (pipes,) lag beyond the true free-flow time, left out of reported times
    link: Ints  # (pipes,) the link itself, or the one that a queue waits for
    turn_start: Positions  # (pipes + 1,)
    turn_to: Ints  # (turns,) next pipe, or EXIT
    stream_start: Positions  # (turns + 1,)
    width: Ints  # (pipes,) its streams, rounded up to whole `LANES`
    move_start: Positions  # (turns + 1,)
    moves: NDArray[np.int32]  # (moves, 3) positions in a pipe and in the next, and a bit for each lane that goes there
    in_start: Positions  # (junctions + 1,) junctions are in the order of processing
    in_pipes: Positions
    out_start: Positions
    out_pipes: Positions
    n_links: int


class Routes(NamedTuple):
    """Paths as pipe sequences, origin queue first, with an order in which neighbours share their beginnings."""

    start: Ints  # (paths + 1,)
    pipes: Ints
    first_stream: Ints  # (paths,) position within the origin queue
    order: Ints  # (paths,)
    shared: Ints  # (paths,) pipes that order[i] has in common with order[i - 1]
    longest: int  # pipes


class Prefixes(NamedTuple):
    """The tree of the beginnings of all routes. Each is the paths ``Routes.order[first:last]``, and ends in a pipe."""

    parent: Ints  # (prefixes,) or -1
    pipe: Ints
    first: Ints
    last: Ints
    start: Ints  # (pipes + 1,) prefixes are sorted by their pipe


def prefixes_of(routes: Routes, n_pipes: int) -> Prefixes:
    lengths, n = np.diff(routes.start)[routes.order], len(routes.order)
    parts, above, count = [], np.full(n, -1), 0
    for depth in range(lengths.max()):
        # A path that shares no more than this with the one before it ends a prefix, and begins one if it goes on.
        breaks = np.flatnonzero(routes.shared <= depth)
        alive = lengths[breaks] > depth
        first, last = breaks[alive], np.append(breaks[1:], n)[alive]
        parts.append((above[first], routes.pipes[routes.start[routes.order[first]] + depth], first, last))
        above, count = count + np.searchsorted(first, np.arange(n), side="right") - 1, count + len(first)
    parent, pipe, first, last = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(pipe, kind="stable")
    parent = np.where(parent < 0, -1, np.argsort(order)[parent])
    start = np.searchsorted(pipe[order], np.arange(n_pipes + 1))
    return Prefixes(parent[order], pipe[order], first[order], last[order], start)


def build_layout(network: Network, paths: PathSet, step: float) -> tuple[Layout, Routes]:
    """Lay out a network and its paths for a time step in seconds."""
    first_links, queue = np.unique(paths.links[paths.offsets[:-1]], return_inverse=True)
    n_pipes = network.n_links + len(first_links)
    pipes = np.insert(paths.links, paths.offsets[:-1], network.n_links + queue)
    start = paths.offsets + np.arange(paths.n_paths + 1)

    pipe, following, first_stream = _streams(pipes, start)
    next_pipe = np.where(following == EXIT, EXIT, pipe[following])
    order = _by_route_ahead(pipe, following)
    position = np.empty_like(order)
    position[order] = np.arange(len(order)) - np.searchsorted(pipe[order], pipe[order])
    turn_keys, stream_start = np.unique((pipe * (n_pipes + 1) + next_pipe + 1)[order], return_index=True)
    turn_from, turn_to = turn_keys // (n_pipes + 1), turn_keys % (n_pipes + 1) - 1

    free = np.concatenate([network.free_time / step, np.zeros(len(first_links))])
    exit_rank, entry_rank = _rank_junctions(turn_from, turn_to, free, np.bincount(pipes, minlength=n_pipes))
    min_lag = (entry_rank >= exit_rank).astype(float)
    min_lag[network.n_links :] = 0.0
    lag = np.maximum(free, min_lag)

    used = np.unique(turn_from)
    n_junctions = exit_rank[used].max() + 1
    in_start, in_pipes = _group(used, exit_rank, n_junctions)
    out_start, out_pipes = _group(used[used < network.n_links], entry_rank, n_junctions)
    onward = np.flatnonzero(following[order] != EXIT)
    turn = np.searchsorted(stream_start, onward, side="right") - 1
    move_turn, moves = _moves(turn, position[order[onward]], position[following[order[onward]]])
    layout = Layout(
        lag=lag,
        min_lag=min_lag,
        padding=lag - free,
        link=np.append(np.arange(network.n_links), first_links),
        turn_start=np.searchsorted(turn_from, np.arange(n_pipes + 1)).astype(np.uint32),
        turn_to=turn_to,
        stream_start=np.append(stream_start, len(order)).astype(np.uint32),
        width=-(-np.bincount(pipe, minlength=n_pipes) // LANES) * LANES,
        move_start=np.searchsorted(move_turn, np.arange(len(turn_to) + 1)).astype(np.uint32),
        moves=moves,
        in_start=in_start.astype(np.uint32),
        in_pipes=in_pipes.astype(np.uint32),
        out_start=out_start.astype(np.uint32),
        out_pipes=out_pipes.astype(np.uint32),
        n_links=network.n_links,
    )
    return layout, Routes(start, pipes, position[first_stream], *_prefix_order(pipes, start), int(np.diff(start).max()))


def _streams(pipes: Ints, start: Ints) -> tuple[Ints, Ints, Ints]:
    """Each distinct path ending's pipe and following stream, and each path's first stream."""
    lengths = np.diff(start)
    current = np.full(len(lengths), EXIT)
    pipe, following, count = [], [], 0
    for back in range(1, lengths.max() + 1):
        alive = np.flatnonzero(lengths >= back)
        keys, inverse = np.unique(
            pipes[start[alive + 1] - back] * (count + 1) + current[alive] + 1, return_inverse=True
        )
        pipe.append(keys // (count + 1))
        following.append(keys % (count + 1) - 1)
        current[alive] = count + inverse
        count += len(keys)
    return np.concatenate(pipe), np.concatenate(following), current


def _by_route_ahead(pipe: Ints, following: Ints) -> Ints:
    """The streams in the order of their pipes ahead, as words in a dictionary, so that neighbours stay neighbours."""
    rank, ahead = np.append(pipe + 1, 0), np.append(following, EXIT)
    while (ahead != EXIT).any():  # each round doubles the number of pipes that the ranks stand for
        rank, ahead = np.unique(rank * (rank.max() + 1) + rank[ahead], return_inverse=True)[1], ahead[ahead]
    return np.argsort(rank[:-1])


def _moves(turn: Ints, source: Ints, target: Ints) -> tuple[Ints, NDArray[np.int32]]:
    """The turn of each move, and `Layout.moves`, from each stream's turn and its positions before and after it."""
    block, lane = np.divmod(target, LANES)
    first = np.flatnonzero(np.diff([turn, block, source - lane], prepend=-1).any(0))
    moves = [(source - lane)[first], LANES * block[first], np.add.reduceat(1 << lane, first)]
    return turn[first], np.column_stack(moves).astype(np.int32)


def _rank_junctions(turn_from: Ints, turn_to: Ints, free: Floats, usage: Ints) -> tuple[Ints, Ints]:
    """When the junctions at each pipe's exit and entry are processed within a step.

    A link shorter than a step has its entry processed before its exit, so that it costs only its true time. In a ring
    of such links that cannot hold for all, and the one where it matters least gives way.
    """
    n = len(free)
    onward = turn_to != EXIT
    ends = sparse.coo_array((np.ones(onward.sum()), (turn_from[onward], n + turn_to[onward])), shape=(2 * n, 2 * n))
    n_junctions, junction = connected_components(ends, directed=False)
    before = nx.DiGraph()
    before.add_nodes_from(range(n_junctions))
    harm = (1 - free) * usage
    for pipe in np.argsort(-harm, kind="stable")[: (harm > 0).sum()]:
        if not nx.has_path(before, junction[pipe], junction[n + pipe]):
            before.add_edge(junction[n + pipe], junction[pipe])
    rank = np.argsort(list(nx.topological_sort(before)))
    in_use = np.searchsorted(np.unique(rank[junction[turn_from]]), rank[junction])
    return in_use[:n], in_use[n:]


def _group(pipes: Ints, rank: Ints, n_junctions: int) -> tuple[Ints, Ints]:
    pipes = pipes[np.argsort(rank[pipes], kind="stable")]
    return np.searchsorted(rank[pipes], np.arange(n_junctions + 1)), pipes


def _prefix_order(pipes: Ints, start: Ints) -> tuple[Ints, Ints]:
    lengths = np.diff(start)
    table = np.full((len(lengths), lengths.max()), -1, dtype=np.int32)
    table[np.arange(lengths.max()) < lengths[:, None]] = pipes
    order = np.lexsort(table.T[::-1])
    table = table[order]
    same = np.logical_and.accumulate((table[1:] == table[:-1]) & (table[1:] >= 0), axis=1)
    return order, np.concatenate([[0], same.sum(1)])
