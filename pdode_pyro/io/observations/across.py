"""Headers with a column for each time of day."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pdode_pyro.io.tables.cells import time_of_day
from pdode_pyro.network.timegrid import DAY

_PER_DAY = (24, 48, 96, 144, 288)
_HOUR = re.compile(r"(?:h|hr|hour|stunde|std)[ _]?")
_RANGE = re.compile(
    r"(\d\d?)(?::?(\d\d))?\s*(?:[ap]\.?m\.?)?\s*(?:-|\u2013|to|_)\s*(\d\d?)(?::?(\d\d))?\s*([ap]\.?m\.?)?"
)


class Across(NamedTuple):
    """Seconds after midnight by position in the header, and those that each column covers if the names say so."""

    times: dict[int, int]
    length: int | None


def times_across(header: Sequence[str]) -> Across | None:
    """From names such as 07:15, 7:00-8:00 AM, hour_07 or V00 to V95. None if there are no two such."""
    titles = [text.strip().lower() for text in header]
    ranges = {k: found for k, title in enumerate(titles) if (found := _period(title))}
    if len(lengths := {length for _, length in ranges.values()}) == 1 and _follow(sorted(ranges.values())):
        return Across({k: start for k, (start, _) in ranges.items()}, lengths.pop())
    spelt = (re.sub(r"^(\d\d?)(?=\s*[ap]\.?m)", r"\1:00", title) for title in titles)
    if len(clocks := {k: seconds for k, text in enumerate(spelt) if (seconds := time_of_day(text)) is not None}) > 1:
        return Across(clocks, None)
    series: defaultdict[str, dict[int, int]] = defaultdict(dict)
    for k, title in enumerate(titles):
        if match := re.fullmatch(r"(\D*)(\d{1,4})", title):
            series[match[1]][k] = int(match[2])
    for prefix, numbers in series.items():
        values, first = list(numbers.values()), min(numbers.values())
        if values == list(range(first, first + len(values))) and len(values) in _PER_DAY and first <= 1:
            return Across({k: (n - first) * DAY // len(values) for k, n in numbers.items()}, DAY // len(values))
        if len(values) > 1 and _HOUR.fullmatch(prefix) and max(values) <= 24:
            return Across({k: 3600 * n for k, n in numbers.items()}, None)
        starts = {k: n // 100 * 3600 + n % 100 * 60 for k, n in numbers.items() if n % 100 < 60 and n <= 2400}
        steps = {b - a for a, b in zip(list(starts.values()), list(starts.values())[1:], strict=False)}
        if len(starts) == len(values) > 3 and steps in ({300}, {600}, {900}, {1800}, {3600}):
            return Across(starts, None)
    return None


def _period(title: str) -> tuple[int, int] | None:
    """Its start and length. In "11:00-12:00 PM" the half of the day is that of the end."""
    if not (match := _RANGE.fullmatch(title)):
        return None
    start, end = (
        time_of_day(f"{match[1]}:{match[2] or '00'}"),
        time_of_day(f"{match[3]}:{match[4] or '00'}{match[5] or ''}"),
    )
    if start is None or end is None:
        return None
    length = (end - start) % (DAY // 2 if match[5] else DAY)
    return ((end - length) % DAY, length) if 0 < length <= 3600 else None


def _follow(periods: list[tuple[int, int]]) -> bool:
    return any(start + length == after for (start, length), (after, _) in itertools.pairwise(periods))
