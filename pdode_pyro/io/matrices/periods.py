"""The periods of a long matrix, under the names and in the forms that other programs give them."""

import re

import numpy as np

from pdode_pyro.io.tables.categories import coded
from pdode_pyro.io.tables.table import Table

_SIDES = {
    "start": ("start_time", "begin", "begin_time", "from_time", "time_from", "period_start", "interval_start"),
    "end": ("end_time", "to_time", "time_to", "period_end", "interval_end"),
}
_WHOLE = ("time_period", "demand_period", "period", "interval", "time", "time_of_day", "departure_time", "timestamp")
PERIOD_COLUMNS = (*_SIDES["start"], *_SIDES["end"], *_WHOLE)

_DATE = r"\d{4}-\d\d-\d\d[ T]"
_CLOCK = r"(\d?\d:[\d:]+(?: ?[ap]m)?)"
_PERIOD = re.compile(rf"{_CLOCK}(?: ?(?:[-_\u2013/]|to) ?{_CLOCK})?", re.IGNORECASE)


def with_periods(table: Table) -> Table:
    """The table with ``start`` and any ``end`` as times of day, and without the other `PERIOD_COLUMNS`."""
    for side, names in _SIDES.items():
        for name in names:
            if table.given(name).any() and not table.given(side).any():
                table = table.with_columns(**{side: None}).renamed(name, side)
        if table.given(side).any():
            texts, codes = table.distinct(side)
            table = table.with_columns(**{side: coded([re.sub(_DATE, "", text) for text in texts], codes)})
    for name in (name for name in _WHOLE if name in table):
        texts, codes = table.distinct(name)
        periods = [_period(text) for text in texts]
        stated = np.array([bool(start) for start, _ in periods])[codes]
        if stated.any() and not table.given("start").any():
            table.refuse(~stated, name, "is not a period, as in other rows", "Write it as 07:00-08:00 or 0700_0800.")
            starts, ends = zip(*periods, strict=True)
            table = table.with_columns(start=None).renamed(name, "start").with_columns(start=coded(starts, codes))
            table = table.with_columns(end=coded(ends, codes)) if any(ends) else table
    return table.with_columns(**dict.fromkeys(PERIOD_COLUMNS))


def _period(text: str) -> tuple[str, str]:
    """The start and any end in a text such as "07:00", "07:00-08:00" or "0700_0800"; blanks for any other text."""
    text = re.sub(r"^(\d?\d)(\d\d)( ?[-_] ?)(\d?\d)(\d\d)$", r"\1:\2\3\4:\5", re.sub(_DATE, "", text))
    found = _PERIOD.fullmatch(text)
    return (found[1], found[2] or "") if found else ("", "")
