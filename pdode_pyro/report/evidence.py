"""The case against each suspect counter, laid out so that a reader can judge who is at fault."""

from dataclasses import dataclass

import numpy as np

from pdode_pyro.report.subject import Subject
from pdode_pyro.results.conservation import Cordon, cordons, nearest_counters
from pdode_pyro.results.counted import known_mean
from pdode_pyro.results.misses import missed_counters

MOST_ROWS, NEIGHBOURS = 20, 3


@dataclass(frozen=True)
class Reading:
    """A counter's average flows in vehicles per hour, and its average GEH."""

    link: str
    counted: float
    fitted: float
    geh: float
    suspect: bool

    @property
    def excess(self) -> float:
        """Counted over fitted flow, less one."""
        return self.counted / max(self.fitted, 1.0) - 1


@dataclass(frozen=True)
class Suspect:
    """A suspect counter, the nearest counters on each side, and those with which it does not add up."""

    reading: Reading
    upstream: list[Reading]
    downstream: list[Reading]
    conflicts: list[Reading]


@dataclass(frozen=True)
class Imbalance:
    cordon: Cordon
    entering: list[Reading]
    leaving: list[Reading]


@dataclass(frozen=True)
class Evidence:
    """The worst rows of each table, and how many suspects and imbalances there are in all; and every
    missed counter, with the reason."""

    suspects: list[Suspect]
    imbalances: list[Imbalance]
    n_suspects: int
    n_imbalances: int
    misses: list[tuple[Reading, str]]


def gather(subject: Subject) -> Evidence:
    groups, counted = subject.estimate.groups, subject.counted
    geh = known_mean(counted.geh, 1)
    columns = counted.links, counted.hourly(counted.mean), counted.hourly(counted.fitted), geh, counted.suspect
    readings = [Reading(*row) for row in zip(*columns, strict=True)]

    def of(counters: list[int]) -> list[Reading]:
        return [readings[k] for k in counters]

    broken = [cordon for cordon in cordons(groups, counted) if cordon.broken]
    broken.sort(key=lambda cordon: -abs(cordon.outflow - cordon.inflow))
    suspects = []
    for k in [int(k) for k in np.argsort(-geh) if counted.suspect[k]][:MOST_ROWS]:
        sides = (nearest_counters(groups, counted, k, upstream=up, most=NEIGHBOURS) for up in (True, False))
        upstream, downstream = map(of, sides)
        edges = [cordon.entering + cordon.leaving for cordon in broken]
        others = dict.fromkeys(other for edge in edges if k in edge for other in edge if other != k)
        suspects.append(Suspect(readings[k], upstream, downstream, of(list(others))))
    imbalances = [Imbalance(cordon, of(cordon.entering), of(cordon.leaving)) for cordon in broken[:MOST_ROWS]]
    misses = [(readings[counted.links.index(link)], why) for link, why in missed_counters(groups, counted).items()]
    return Evidence(suspects, imbalances, int(counted.suspect.sum()), len(broken), misses)
