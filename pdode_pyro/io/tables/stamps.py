"""Dates and times as people spell them. Each function works on a column's distinct texts."""

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.tables.cells import CLOCK, time_of_day
from pdode_pyro.network.timegrid import DAY

_OFFSET = r"(?:z|utc|gmt)|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"
_TIME = re.compile(rf"(?P<clock>{CLOCK})\s*(?P<offset>{_OFFSET})?")
_STAMP = re.compile(r"(.+?)(?:(?:t|_|,?\s+(?:at\s+|-\s+)?)(\d{1,2}(?:[:h]\d\d|\s*[ap]\.?m).*))?")
_COMPACT = re.compile(r"(\d{8}|\d{4}-\d\d-\d\d)[t_ ]?(\d\d)(\d\d)(\d\d)?(\D.*)?")
_PERIOD = re.compile(r"(.+?)(?:\s+-\s+|\s*\u2013\s*|\s+to\s+)\d{1,2}:\d\d.*")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # days of a spreadsheet, from 1954 to 2119
_UNIX = re.compile(r"([1-3]\d{9})(?:000)?(?:\.0+)?")
_SERIAL_1970 = 25569
_WEEKDAY = re.compile(r"\(?\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,)]?\s*")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\.?")
_SIX_DIGITS = re.compile(r"(\d\d)(\d\d)(\d\d)(?![\d.,])")

_BETWEEN_PARTS = re.compile(r"[-/.,_\s年月日년월일]+|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_ORDERED = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
_UNREAD = np.nan, np.nan

FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}


def timestamps(texts: Iterable[str], date_order: str) -> tuple[Floats, Floats]:
    """(texts,) seconds since 1970 on the clock as written, and the UTC offset in seconds; NaN where there is none.

    Args:
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/26.
    """

    def read(text: str) -> tuple[float, float]:
        if _SERIAL.fullmatch(text):
            return round((float(text.replace(",", ".")) - _SERIAL_1970) * DAY), np.nan
        if match := _UNIX.fullmatch(text):
            # Ten digits may also be a year, month, day and hour, and would pass for seconds in the 2030s.
            return _UNREAD if text.startswith("20") else (int(match[1]), 0)
        if match := _COMPACT.fullmatch(text):
            text = f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}{match[5] or ''}"
        if not (match := _STAMP.fullmatch(text)):
            return _UNREAD
        seconds, offset = _time(match[2] or "0:00")
        return _midnight(match[1], date_order) + seconds, offset

    return _pairs(read(text.lower()) for text in texts)


def offset_in(title: str) -> float:
    """The seconds from UTC that a column's name states, as timestamp_utc and "Time (GMT+1)" do; NaN for any other."""
    match = re.search(r"(?:utc|gmt)(?![a-z]) ?([+-]\d[\d:]*)?", title.lower())
    return _time(f"0:00{match[1] or 'z'}")[1] if match else np.nan


def is_serial(text: str) -> bool:
    """Whether a text may be a spreadsheet's number of a day."""
    return bool(_SERIAL.fullmatch(text))


def date_orders(texts: Iterable[str]) -> tuple[str, ...]:
    """The orders under which the most dates can be read; none if the order makes no difference.

    A two-digit year may come first only if that brings the dates closer together, as in 26-03-12 and 26-03-13.
    """
    plain = (_WEEKDAY.sub("", text.lower()) for text in texts)
    dates = {match[0] for text in plain if (match := _YEAR_LAST.match(text) or _SIX_DIGITS.match(text))}
    read = {order: timestamps(dates, order)[0] for order in FIRST}
    valid = {order: int(np.isfinite(seconds).sum()) for order, seconds in read.items()}
    if not (most := max(valid.values())):
        return ()
    orders = [order for order in FIRST if valid[order] == most]
    span = {order: np.nanmax(read[order]) - np.nanmin(read[order]) for order in orders}
    if "ymd" in orders and any(span[order] <= span["ymd"] for order in orders[:-1]):
        orders.pop()
    alike = len(orders) > 1 and all(np.array_equal(read[orders[0]], read[o], equal_nan=True) for o in orders[1:])
    return () if alike else tuple(orders)


def clock_times(texts: Iterable[str]) -> tuple[Floats, Floats]:
    """(texts,) seconds after midnight, and the UTC offset, of the time column that goes with a date column."""

    def read(text: str) -> tuple[float, float]:
        if re.fullmatch(r"0(?:[.,]\d+)?", text):  # a spreadsheet's fraction of a day
            return round(float(text.replace(",", ".")) * DAY), np.nan
        text = re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", text)
        text = re.sub(r"^(\d\d?:\d\d)-\d\d?:\d\d$", r"\1", text)  # a period, not an offset
        return _time(re.sub(r"^\d{4}-\d\d-\d\d[t ]", "", text))  # a time cell may have been given a date

    return _pairs(read(text.lower()) for text in texts)


def local_clock(utc: Floats, zone: str) -> Ints:
    """(times,) seconds since 1970 on the clock of ``zone``, from seconds since 1970 in UTC."""
    instants = pd.DatetimeIndex(utc.astype(np.int64).astype("datetime64[s]")).tz_localize("UTC")
    return instants.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


def in_clock_change(times: Ints, zone: str) -> Bools:
    """(times,) true where the clock of ``zone`` shows that time twice, or never."""
    codes, distinct = pd.factorize(times)
    clock = pd.DatetimeIndex(distinct.astype("datetime64[s]"))
    return np.asarray(clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna())[codes]


def _pairs(pairs: Iterable[tuple[float, float]]) -> tuple[Floats, Floats]:
    seconds, offset = np.array(list(pairs), dtype=np.float64).reshape(-1, 2).T
    return seconds, offset


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[float, float]:
    text = period[1] if (period := _PERIOD.fullmatch(text)) else text
    text = re.sub(r"^(\d\d?)(?=\s*[ap]\.?m)", r"\1:00", re.sub(r"^(\d\d?)h(?=\d\d)", r"\1:", text))
    match = _TIME.fullmatch(text)
    seconds = time_of_day(match["clock"]) if match else None
    if not match or seconds is None or seconds > DAY:
        return _UNREAD
    if not match["offset"]:
        return seconds, np.nan
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return seconds, -offset if match["sign"] == "-" else offset


@lru_cache(maxsize=4096)
def _midnight(date: str, date_order: str) -> float:
    """Seconds since 1970 at the start of a date; NaN if it is none. A month's name is known by three letters."""
    date = re.sub(r"^(\d{4}|\d\d)(\d\d)(\d\d)$", r"\1 \2 \3", _WEEKDAY.sub("", date))
    parts = _BETWEEN_PARTS.sub(" ", re.sub(r"([a-z]{3})[^\W\d]*", r" \1 ", date)).split()
    for form in (*_FORMATS, *_ORDERED[date_order]) if len(parts) == 3 else ():
        found = pd.to_datetime(" ".join(parts), format=form, errors="coerce")
        if isinstance(found, pd.Timestamp) and 1900 <= found.year <= 2200:
            return found.timestamp()
    return np.nan
