"""What counters can tell about demand, judged from the free-flow routes with all intervals added up."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.loading.choice import Logit
from pdode_pyro.network.graph import Network
from pdode_pyro.network.paths import PathSet

LEAST_ROUTE_SHARE = 0.01
SHARE_PRECISION = 1e-6
COUNTER_NOISE = 0.01  # variance of a counter's error, as a share of the prior variance of its link's flow
KNOWN_FLOW = 0.05  # a link with less than this share of its prior variance left needs no counter
LINKS_AT_ONCE = 1024


def link_shares(network: Network, paths: PathSet, theta: float) -> sparse.csr_array:
    """(links, pairs) the share of each pair's trips that uses each link, by logit choice on free-flow time.

    A route with next to none of its pair's trips is left out: a counter on it would not see the pair in practice.
    """
    share = Logit(theta).shares(paths, paths.total(network.free_time)[:, None])[:, 0]
    largest = np.maximum.reduceat(share, paths.first_of_set)[paths.choice_set]
    share[share < np.minimum(LEAST_ROUTE_SHARE, largest)] = 0.0
    share *= (paths.set_shares / np.bincount(paths.choice_set, share))[paths.choice_set]
    lengths = np.diff(paths.offsets)
    entries = np.repeat(share, lengths), (paths.links, np.repeat(paths.pair, lengths))
    shares = sparse.csr_array(entries, (network.n_links, len(paths.pairs)))
    shares.eliminate_zeros()
    return shares


def alike_groups(counted: sparse.csr_array) -> list[Ints]:
    """Groups of two or more pairs with the same non-zero column of the (counters, pairs) shares, largest first."""
    columns = counted.tocsc()
    columns.sort_indices()
    rounded = np.rint(columns.data / SHARE_PRECISION).astype(np.int64)
    groups: dict[tuple[bytes, bytes], list[int]] = {}
    for pair in np.flatnonzero(np.diff(columns.indptr)).tolist():
        part = slice(columns.indptr[pair], columns.indptr[pair + 1])
        groups.setdefault((columns.indices[part].tobytes(), rounded[part].tobytes()), []).append(pair)
    return sorted((np.array(group) for group in groups.values() if len(group) > 1), key=len, reverse=True)


def rank(counted: sparse.csr_array) -> int:
    """How many independent sums of demand the (counters, pairs) shares measure."""
    rows = _unit_rows(counted)
    gram = rows @ rows.T if rows.shape[0] <= rows.shape[1] else rows.T @ rows
    values = np.linalg.eigvalsh(gram.toarray())
    return int((values > 1e-12 * values.max(initial=0.0)).sum())


class Placement(NamedTuple):
    """New counters, in the order to add them. Variances are shares of the prior variance, summed over pairs.

    Attributes:
        variance_left: with today's counters.
        links: (new counters,) link positions.
        variance_removed: (new counters,) by each, once those before it are in place.
    """

    variance_left: float
    links: Ints
    variance_removed: Floats


def place_counters(
    shares: sparse.csr_array, counted: Ints, prior_sd: Floats, most: int, *, streets: Bools | bool = True
) -> Placement:
    """Greedily choose the links whose counts would remove most of the posterior variance of demand.

    Pairs are independent Gaussians a priori, and a counter reads its link's flow with a small Gaussian error. In
    units of the prior sd, with b a link's unit row, Σ the posterior covariance and W the pairs' shares of the prior
    variance, counting the link removes bᵀ Σ W Σ b / (bᵀ Σ b + noise). Σ is only ever applied to vectors.

    Args:
        shares: (links, pairs), from `link_shares`.
        counted: positions of the links that have a counter.
        prior_sd: (pairs,) positive, in any unit.
        most: fewer links are returned if the flow on all others is then known.
        streets: (links,) true where a counter can be put. By default that is anywhere.
    """
    rows, weights = _unit_rows(shares @ sparse.diags_array(prior_sd)), prior_sd**2 / (prior_sd**2).sum()
    seen = rows[counted]
    weighted = seen @ sparse.diags_array(weights)
    inverse = linalg.inv((seen @ seen.T).toarray() + COUNTER_NOISE * np.eye(len(counted)))
    overlap = (weighted @ seen.T).toarray()

    flow_variance, reach = (rows * rows).sum(1), (rows * rows) @ weights  # bᵀ Σ b and bᵀ Σ W Σ b
    for first in range(0, rows.shape[0], LINKS_AT_ONCE):
        part = slice(first, first + LINKS_AT_ONCE)
        block = rows[part].T.tocsr()
        cross = (seen @ block).toarray()
        gain = inverse @ cross
        flow_variance[part] -= (gain * cross).sum(0)
        reach[part] += (gain * (overlap @ gain - 2 * (weighted @ block).toarray())).sum(0)

    updates: list[Floats] = []

    def covariance_times(vector: Floats) -> Floats:
        return vector - seen.T @ (inverse @ (seen @ vector)) - sum(update * (update @ vector) for update in updates)

    links: list[int] = []
    removed: list[float] = []
    while len(links) < most and (unknown := streets & (flow_variance > KNOWN_FLOW)).any():
        benefit = np.where(unknown, reach / (flow_variance + COUNTER_NOISE), -1.0)
        best = int(np.argmax(benefit >= benefit.max() * (1 - 1e-9)))  # of equals the first, whatever the rounding
        update = covariance_times(rows[[best]].toarray()[0]) / np.sqrt(flow_variance[best] + COUNTER_NOISE)
        along = rows @ update
        reach += along * (along * benefit[best] - 2 * (rows @ covariance_times(weights * update)))
        flow_variance -= along**2
        updates.append(update)
        links.append(best)
        removed.append(benefit[best])
    return Placement(float(1 - (inverse * overlap).sum()), np.array(links, dtype=np.int64), np.array(removed))


def _unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    norms = np.sqrt((matrix * matrix).sum(1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(norms > 0, norms, 1.0)) @ matrix)
