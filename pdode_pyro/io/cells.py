"""Numbers, ids, dates and times of day as people spell them. Each function works on a column's distinct texts."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.network.timegrid import DAY

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat", "-"})

_SPACERS = "' \u2019\u00a0\u202f"
_GROUPED = {
    ".": rf"[+-]?[1-9]\d{{0,2}}(?:[,{_SPACERS}]\d{{3}})+(?:\.\d*)?",
    ",": rf"[+-]?[1-9]\d{{0,2}}(?:[.{_SPACERS}]\d{{3}})+(?:,\d*)?",
}
_WHOLE = re.compile(r"(-?)0*(\d+)(?:[.,]0+)?")
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]0+)?)?\s*(?:([ap])\.?m\.?)?"
_STAMP = re.compile(rf"(.+?)(?:(?:t|,?\s+)({_CLOCK})\s*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d{1,2})\2(\d{1,2})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)")


def clean(value: object) -> str:
    """A cell's text without padding, and with accents in one Unicode form."""
    return unicodedata.normalize("NFC", str(value).replace("\0", "").strip())


def is_missing(texts: "pd.Series[str]") -> Bools:
    """(texts,) true for a blank, and for the usual ways to write that there is no value."""
    return texts.str.lower().isin(MISSING).to_numpy(dtype=bool)


def numbers(texts: "pd.Series[str]", decimal: str) -> Floats:
    """(texts,) values with ``decimal`` as the decimal mark and optional thousands separators; NaN if unreadable."""
    texts = texts.str.replace("\u2212", "-")
    grouped = texts.str.fullmatch(_GROUPED[decimal])
    texts = texts.mask(grouped, texts[grouped].str.replace(rf"[^\d+\-{decimal}]", "", regex=True))
    if decimal == ",":
        texts = texts.mask(texts.str.contains(".", regex=False), "").str.replace(",", ".")
    return np.array(pd.to_numeric(texts, errors="coerce"), dtype=np.float64)


def labels(texts: Iterable[str]) -> list[str]:
    """Ids as written, except that a column of whole numbers saved as 12.0 loses the .0."""
    texts = list(texts)
    if all(not text or _WHOLE.fullmatch(text) for text in texts):
        return [re.split("[.,]", text)[0] for text in texts]
    return texts


def loose_label(label: str) -> str:
    """An id without what spreadsheets change: letter case, leading zeros and a trailing .0."""
    whole = _WHOLE.fullmatch(label)
    return whole[1] + whole[2] if whole else label.casefold()


def time_of_day(text: str) -> int | None:
    """Seconds after midnight of "6:00", "06:00:30" or "6:00 PM"; None if unreadable. Hours may run up to 48."""
    match = re.fullmatch(_CLOCK, text.strip().lower())
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match[4] == "p")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 60 and seconds <= 2 * DAY else None


def timestamps(texts: Iterable[str], date_order: str) -> Floats:
    """(texts,) seconds since 1970 on the clock as written, whatever UTC offset follows; NaN if unreadable.

    Args:
        date_order: "dmy" or "mdy", for dates such as 03/04/2026.
    """
    days: dict[str, float] = {}
    seconds = []
    for text in texts:
        match = _STAMP.fullmatch(text.lower())
        time = match and time_of_day(match[2] or "0:00")
        if not match or time is None or time > DAY:
            seconds.append(np.nan)
            continue
        if match[1] not in days:
            date = _date(_WEEKDAY.sub("", match[1]), date_order)
            days[match[1]] = (date - dt.date(1970, 1, 1)).days if date else np.nan
        seconds.append(days[match[1]] * DAY + time)
    return np.array(seconds, dtype=np.float64)


def _date(text: str, date_order: str) -> dt.date | None:
    months = [k + 1 for word in re.findall("[a-z]{3,}", text) for k, name in enumerate(_MONTHS) if word[:3] == name]
    digits = re.findall(r"\d+", text)
    if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
    elif match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        day, month = (first, second) if date_order == "dmy" else (second, first)
    elif len(months) == 1 and len(digits) == 2:
        month, (day, year) = months[0], map(int, digits[::-1] if len(digits[0]) == 4 else digits)
    else:
        return None
    try:
        return dt.date(year if year > 99 else year + (2000 if year < 70 else 1900), month, day)
    except (ValueError, OverflowError):
        return None
