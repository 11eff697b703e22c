"""Headers with a column for each time of day, in one series of columns or in several."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pdode_pyro.io.tables.cells import time_of_day
from pdode_pyro.network.timegrid import DAY

_PER_DAY = (24, 48, 96, 144, 288)
_HOUR = re.compile(r"(?<![a-z])(?:h|hr|hour|stunde|std|uhr|hora|heure|uur|kl|시|時|时)(?![a-z])")
_HALF = r"[ap]\.?m\b\.?"
_END = r"(\d\d?)(?:[:.h]?(\d\d))?"
_CLOCK = rf"(\d\d?)(?:[:.h_](\d\d)(?::00)?)?\s*({_HALF})?"
_Times = tuple[list[int], int | None]  # seconds after midnight, and those that each column covers if the names say so


class Across(NamedTuple):
    """One column: what is left of its name without the time, and the time and length as in `_Times`."""

    series: str
    time: int
    length: int | None


def times_across(header: Sequence[str]) -> dict[int, Across]:
    """The columns that are named after a time, by position, under the spelling that explains the most of them."""
    return max((_read(header, pattern, times) for pattern, times in _SPELLINGS), key=len)


def _read(
    header: Sequence[str], pattern: str, times: Callable[[str, list[re.Match[str]]], _Times | None]
) -> dict[int, Across]:
    """The columns of every series whose names match ``pattern``, and have ``times``."""
    series: defaultdict[str, dict[int, re.Match[str]]] = defaultdict(dict)
    seen: Counter[str] = Counter()
    for k, title in enumerate(text.strip().lower() for text in header):
        if match := re.search(pattern, title):
            seen[title] += 1
            again = f" {seen[title]}" if seen[title] > 1 else ""
            series[f"{title[: match.start()]} {title[match.end() :]}{again}"][k] = match
    columns: dict[int, Across] = {}
    for name, matches in series.items():
        if len(matches) > 1 and (found := times(name, list(matches.values()))):
            label = re.sub(r"[\W_]+", " ", _HOUR.sub("", name)).strip() or "first"
            columns |= {k: Across(label, time, found[1]) for k, time in zip(matches, found[0], strict=True)}
    return {k: column for k, column in columns.items() if column.time >= 0}


def _periods(_: str, matches: list[re.Match[str]]) -> _Times | None:
    """Read names such as 7:00-8:00. In "11:00-12:00 PM" the half of the day is that of the end."""
    starts, lengths = [], set()
    for hour, minute, end_hour, end_minute, half in (match.groups("") for match in matches):
        start, end = time_of_day(f"{hour}:{minute or '00'}"), time_of_day(f"{end_hour}:{end_minute or '00'}{half}")
        length = 0 if start is None or end is None else (end - start) % (DAY // 2 if half else DAY)
        starts.append(((end or 0) - length) % DAY if 0 < length <= 3600 else -1)  # a longer period is a total
        lengths.add(length)
    short = [length for length in lengths if 0 < length <= 3600]
    return (starts, short[0]) if len(short) == 1 and {start + short[0] for start in starts} & {*starts} else None


def _clocks(_: str, matches: list[re.Match[str]]) -> _Times | None:
    """Read names such as 07:15, 7h15, 7 AM and AM7."""
    times = []
    for before, hour, minute, after in (match.groups("") for match in matches):
        times.append(time_of_day(f"{hour}:{minute or '00'}{before or after}"))
    read = [time for time in times if time is not None and (time % 300 == 0 or ":" in matches[0][0])]  # not R1H07
    return (_to_midnight(read), None) if read == times else None


def _parts_of_hours(_: str, matches: list[re.Match[str]]) -> _Times | None:
    """Read names such as interval_8_1, which number the hours of a whole day and the parts of each."""
    pairs = [(int(match[1]), int(match[2])) for match in matches]
    hours, parts = (sorted(set(numbers)) for numbers in zip(*pairs, strict=True))
    if len(pairs) not in _PER_DAY[1:] or len(hours) != 24 or len(pairs) != 24 * len(parts) or parts[-1] > len(parts):
        return None
    length = 3600 // len(parts)
    return [3600 * hours.index(hour) + length * parts.index(part) for hour, part in pairs], length


def _numbers(series: str, matches: list[re.Match[str]]) -> _Times | None:
    """Read names that number the periods of a whole day as V00 to V95 do, or the hours, or that are hhmm."""
    numbers = [int(match[0]) for match in matches]
    first, size = min(numbers), len(numbers)
    ends_at_midnight = numbers == [*range(1, size), 0]
    if size in _PER_DAY and first <= 1 and not ends_at_midnight and sorted(numbers) == list(range(first, first + size)):
        return [(number - first) * DAY // size for number in numbers], DAY // size
    if (_HOUR.search(series) or (ends_at_midnight and size == 24)) and max(numbers) <= 24:
        return _to_midnight([3600 * number for number in numbers]), None
    times = _to_midnight([number // 100 * 3600 + number % 100 * 60 for number in numbers])
    regular = any(times == list(range(times[0], times[-1] + 1, step)) for step in (300, 600, 900, 1800, 3600))
    return (times, None) if regular and size > 3 and all(n % 100 < 60 and n <= 2400 for n in numbers) else None


def _to_midnight(times: list[int]) -> list[int]:
    """The times, with 24:00 for a last one of 00:00 that follows the latest."""
    return [*times[:-1], DAY] if times[-1] == 0 and times[-2] == max(times) else times


_SPELLINGS = (
    (rf"(?<![\d:]){_END}\s*(?:{_HALF})?\s*(?:-|\u2013|to|_)\s*{_END}\s*({_HALF})?", _periods),
    (rf"(?:(?<![a-z])([ap]m)[ _]?|(?<!\d)(?=\d\d?(?:[:.h_]\d\d(?!\d)|\s*{_HALF}))){_CLOCK}", _clocks),
    (r"(\d\d?)\D{1,2}(\d\d?)$", _parts_of_hours),
    (r"(?<!\d)\d{1,4}(?=\D*$)", _numbers),  # the last number of a name
    (r"(?<!\d)\d{1,4}(?!\d)", _numbers),  # or the first
)
