"""The routes of every OD pair, stored flat."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class PathSet:
    """Routes grouped by OD pair. Every pair has at least one, and every route at least one link.

    Attributes:
        pairs: (pairs,) origin and destination zone labels.
        pair: (paths,) the pair that each path serves, in ascending order.
        offsets: (paths + 1,) path k is ``links[offsets[k]:offsets[k + 1]]``.
        links: link positions of all paths, end to end.
    """

    pairs: tuple[tuple[str, str], ...]
    pair: Ints
    offsets: Ints
    links: Ints

    @classmethod
    def from_routes(cls, pairs: Sequence[tuple[str, str]], routes: Sequence[Sequence[Sequence[int]]]) -> "PathSet":
        """Build from ``routes[pair][path]``, each a sequence of link positions."""
        flat = [route for of_pair in routes for route in of_pair]
        return cls(
            pairs=tuple(pairs),
            pair=np.repeat(np.arange(len(pairs)), [len(of_pair) for of_pair in routes]),
            offsets=np.cumsum([0, *map(len, flat)]),
            links=np.concatenate([np.asarray(route, dtype=np.int64) for route in flat]),
        )

    @property
    def n_paths(self) -> int:
        return len(self.pair)

    @cached_property
    def first_of_pair(self) -> Ints:
        """(pairs,) the position of each pair's first path."""
        return np.searchsorted(self.pair, np.arange(len(self.pairs)))

    def route(self, path: int) -> Ints:
        """The link positions of one path, in travel order."""
        return self.links[self.offsets[path] : self.offsets[path + 1]]

    def only(self, kept: Bools) -> "PathSet":
        """Those of the (paths,) routes that are ``kept``."""
        sizes = np.diff(self.offsets)
        return PathSet(self.pairs, self.pair[kept], np.append(0, sizes[kept].cumsum()), self.links[kept.repeat(sizes)])

    def incidence(self, n_links: int) -> sparse.csr_array:
        """(paths, links) one where a path uses a link."""
        entries = np.ones(len(self.links)), self.links.astype(np.int32), self.offsets.astype(np.int32)
        return sparse.csr_array(entries, (self.n_paths, n_links))

    def total(self, per_link: Floats) -> Floats:
        """(paths,) the sum of a (links,) quantity along each path."""
        return np.add.reduceat(per_link[self.links], self.offsets[:-1])
