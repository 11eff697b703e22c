"""Which further source would remove most uncertainty, in a linear Gaussian model of the pairs' totals."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.model.rough_flows import RoughFlows
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.sources import ANY, MATCHES, SAMPLE, TURNS, passing
from pdode_pyro.results.select_link import ROUTE_ERROR
from pdode_pyro.wording import some

PRIOR_SPREAD = 0.7  # a pair's sd a priori, as a share of its trips, unless a historical matrix says otherwise
COUNT_ERROR, MATCH_ERROR, SAMPLE_ERROR = 0.03, 0.1, 0.25  # lasting, as shares; the last two include unknown rates
SAMPLE_RATE, READ_RATE, READERS, JUNCTIONS = 0.05, 0.3, 10, 20  # what is tried


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Sums of the paths' flows, each with the variance of its own error, and the pairs' (pairs,) variances.

    Attributes:
        rows: (sums, paths).
    """

    rough: RoughFlows
    variance: Floats
    rows: sparse.csr_array
    noise: Floats

    def and_sums(self, rows: sparse.sparray, error: float, seen: float) -> "_Evidence":
        """With more sums, each off by a share, and made from ``seen`` vehicles for each one of an average interval."""
        flows = rows @ self.rough.by_path
        rows, flows = sparse.csr_array(rows)[np.flatnonzero(flows)], flows[flows > 0]
        noise = np.append(self.noise, (error * flows) ** 2 + flows / seen)
        return _Evidence(self.rough, self.variance, sparse.csr_array(sparse.vstack([self.rows, rows])), noise)

    def and_sample(self, seen: float) -> "_Evidence":
        trips = np.bincount(self.rough.paths.pair, self.rough.by_path)
        variance = 1 / (1 / self.variance + 1 / ((SAMPLE_ERROR * trips) ** 2 + trips / seen))
        return _Evidence(self.rough, variance, self.rows, self.noise)

    @cached_property
    def left(self) -> float:
        """The posterior variance, summed over pairs."""
        pair, flows = self.rough.paths.pair, self.rough.by_path
        shares = self.rows @ sparse.csr_array((flows / np.bincount(pair, flows)[pair], (np.arange(len(pair)), pair)))
        weighted = shares @ sparse.diags_array(self.variance)
        total = (weighted @ shares.T).toarray() + ROUTE_ERROR**2 * self.rough.choice_covariance(self.rows)
        removed = linalg.solve(total + np.diag(self.noise), (weighted @ weighted.T).toarray(), assume_a="sym")
        return float(self.variance.sum() - np.trace(removed))


def further_sources(problem: Problem, prior_sd: Floats | None, new_counter: Ints) -> pd.DataFrame:
    """``source, what, variance_removed``, best first, as shares of the variance that the present sources leave.

    Args:
        prior_sd: (pairs,) vehicles per interval, from a historical matrix.
        new_counter: the best link for one, if any.
    """
    paths, network, rough = problem.paths, problem.network, RoughFlows.of(problem)
    on_links, ids = paths.incidence(network.n_links).T.tocsr(), network.link_ids
    intervals, trips = len(problem.counts.dates) * problem.grid.reported, np.bincount(paths.pair, rough.by_path)
    variance = np.asarray(PRIOR_SPREAD * trips if prior_sd is None else prior_sd, float) ** 2
    now = _Evidence(rough, variance, sparse.csr_array((0, paths.n_paths)), np.empty(0))
    if not any(source.gives_counts for source in problem.sources):
        now = now.and_sums(on_links[problem.counts.links], COUNT_ERROR, intervals)
    for source in problem.sources:
        rows = source.of_paths(paths)
        seen = max(np.nansum(source.values), 1.0) / max((rows @ rough.by_path).sum(), 1e-9)
        error = MATCH_ERROR if source.kind == MATCHES else COUNT_ERROR
        now = now.and_sample(seen) if source.kind == SAMPLE else now.and_sums(rows, error, seen)

    streets = ~network.connectors
    street_flows = np.where(streets, on_links @ rough.by_path, 0.0)
    present = {source.kind for source in problem.sources}
    options = [
        ("counts", f"a counter on link {ids[k]}", now.and_sums(on_links[[k]], COUNT_ERROR, intervals))
        for k in new_counter
    ]
    if junctions := _junctions(problem, street_flows):
        surveys = {node: now.and_sums(rows, COUNT_ERROR, problem.grid.reported) for node, rows in junctions.items()}
        best = min(surveys, key=lambda node: surveys[node].left)
        options.append((TURNS, f"one day's turning counts at node {network.node_ids[best]}", surveys[best]))
    if MATCHES not in present and len(readers := _readers(on_links.T.tocsr(), rough.by_path, streets)) > 1:
        rows = passing(np.array([(a, ANY, b) for a, b in permutations(readers.tolist(), 2)]), paths)
        what = f"readers on links {some([ids[k] for k in readers], READERS)}"
        options.append((MATCHES, what, now.and_sums(rows, MATCH_ERROR, READ_RATE**2 * intervals)))
    if SAMPLE not in present:
        options.append(
            (
                SAMPLE,
                f"a sample of {SAMPLE_RATE:.0%} of the trips on the counted days",
                now.and_sample(SAMPLE_RATE * intervals),
            )
        )
    found = [(kind, what, max(1 - after.left / now.left, 0.0)) for kind, what, after in options]
    found.sort(key=lambda row: -row[-1])
    return pd.DataFrame(found, columns=["source", "what", "variance_removed"])


def _junctions(problem: Problem, flows: Floats) -> dict[int, sparse.csr_array]:
    """For the busiest nodes at which routes join or part, (movements, paths) between the links with ``flows``."""
    network, used, found = problem.network, flows > 0, {}
    for node in map(int, np.argsort(-np.bincount(network.head, flows), kind="stable")):
        into, out = (np.flatnonzero(used & (end == node)) for end in (network.head, network.tail))
        if len(into) * len(out) > 1 and not network.centroid[node]:
            found[node] = passing(np.array([(b, a, ANY) for a in into for b in out]), problem.paths)
        if len(found) == JUNCTIONS:
            break
    return found


def _readers(on_path: sparse.csr_array, weights: Floats, streets: Bools) -> Ints:
    """Busy streets that are far apart: each in turn carries most vehicles that pass few of the others."""
    passed = np.zeros(len(weights))
    chosen: list[int] = []
    for _ in range(READERS):
        gain = np.where(streets, weights / (1 + passed) ** 2 @ on_path, 0.0)
        gain[chosen] = 0.0
        if not gain.any():
            break
        chosen.append(int(gain.argmax()))
        passed += on_path[:, chosen[-1:]].toarray()[:, 0]
    return np.sort(np.array(chosen, np.int64))
