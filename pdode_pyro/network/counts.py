"""What was observed on links, day by day."""

from dataclasses import dataclass

from pdode_pyro.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Observations:
    """One quantity on some links: counts in vehicles per interval, or travel times in seconds.

    Attributes:
        dates: (days,) ISO dates, ascending.
        links: (observed links,) link positions, ascending. Each has at least one value.
        values: (days, observed links, intervals with warm-up), NaN where missing.
    """

    dates: tuple[str, ...]
    links: Ints
    values: Floats
