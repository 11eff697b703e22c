"""The period that each row covers: which end of it the stamp marks, and how long it lasts."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdode_pyro.arrays import Bools, Ints
from pdode_pyro.io.observations.count_times import fail, time_columns, written_time
from pdode_pyro.io.observations.window import ONE_SPACING, out_of_step, usual_spacing
from pdode_pyro.io.settings import seconds_of
from pdode_pyro.io.tables import cells, stamps
from pdode_pyro.io.tables.header import column_name
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, clock
from pdode_pyro.wording import duration, some

_ENDING = re.compile(r"(?<![a-z])(?:end|ending|ende|bis|fin|until)(?![a-z])|^endtime|ending$")
_SHORT_OF = (1, 60)  # seconds. A period from 07:00 to 07:15 may be written to end at 07:14:59 or at 07:14.
_SHORTEST_SO = 300  # seconds, of a period that is written in that way
_MOST = 0.8
_ROWS_THAT_SHOW_A_SPACING = 8
LONGEST_GUESS = 3600  # seconds. Rows further apart are as likely to be single hours with gaps between them.


class Stamps(NamedTuple):
    """(rows,) seconds since 1970, and whether they are the ends of their periods."""

    time: Ints
    are_ends: bool


def stated_lengths(table: Table, start: Ints, *, strict: bool = True) -> Ints:
    """(rows,) seconds by a column duration or end; zero where there is neither.

    Args:
        strict: refuse a cell that gives no period. Otherwise a column in which most give none means something else.
    """
    column = "duration" if "duration" in table else "end"
    texts, codes = table.distinct(column)
    given = ~cells.is_missing(texts)[codes]
    if not given.any():
        return np.zeros(len(table), np.int32)
    if column == "duration":
        unit = re.search(r"(min|minutes|s|sec|seconds)\)?$", column_name(table.title(column)))
        lengths = [seconds_of(text + unit[1] if unit and text[-1:].isdigit() else text) for text in texts]
        seconds, example = np.array(lengths)[codes], '"15min", "1h" or "24h"'
    else:
        order = table.settings.date_order or next(iter(table.date_orders(column)), "dmy")
        ends, offset = stamps.timestamps(texts, order)
        if (zone := table.settings.time_zone) and (marked := np.isfinite(ends + offset)).any():
            ends[marked] = stamps.local_clock((ends - offset)[marked], zone)
        clocks = np.array([cells.time_of_day(text) for text in texts], dtype=float)
        if not strict and not (np.isfinite(clocks).any() or np.nan_to_num(ends % DAY).any()):  # a survey's last date
            return np.zeros(len(table), np.int32)
        seconds, example = (np.where(np.isnan(clocks), ends, clocks)[codes] - start - 1) % DAY + 1, "08:00"
        seconds += np.isin(short := -seconds % _SHORTEST_SO, _SHORT_OF) * short * (seconds > 240)
    bad = given & ~((seconds > 0) & (seconds <= DAY) & (seconds % 1 == 0))
    if not strict and bad.sum() > given.sum() / 2:
        return np.zeros(len(table), np.int32)
    table.refuse(bad, column, "does not give a period of up to a day", f"Write it as {example}.")
    return np.where(given, seconds, 0).astype(np.int32)


def read_stamps(table: Table, time: Ints, warnings: list[str]) -> Stamps:
    """By the setting ``stamps``, or else by what the table's names and times show."""
    setting, columns = table.settings.stamps, time_columns(table)
    if setting == "start" or (not np.ptp(time % DAY) and not (setting and (time % DAY).any())):
        return Stamps(time, False)
    spacing, why = usual_spacing(table.name, time, table.settings.interval or 3600)[0], None
    if spacing % _SHORTEST_SO == 0 and np.isin(-time % spacing, _SHORT_OF).mean() > _MOST:
        why, time = f"the times are such as {clock(int(time[0] % DAY))}", time + -time % spacing
    elif _ENDING.search(column_name(table.title(columns[-1]))):
        why = f'the times are named "{table.title(columns[-1])}"'
    elif (
        len(columns) > 1 and (clocks := stamps.clock_times(table.present("time"))[0]).max() == DAY and clocks.min() > 0
    ):
        why = "the times run to 24:00, and none is 00:00"
    elif time.min() % DAY == spacing and time.max() % DAY == 0:
        why = f"the times begin at {clock(spacing)} and end at midnight"
    if why and not setting:
        warnings.append(f'{table.name}: {why}, so each is read as the end of its period. If not, set stamps = "start".')
    if (why or setting) and len(columns) > 1 and time.min() % DAY == 0 and time.max() % DAY:
        time = time + DAY * (time % DAY == 0)  # each date has a 00:00, so that is its 24:00
    return Stamps(time, bool(why or setting))


def fill_lengths(
    name: str,
    tables: Sequence[Table],
    link: Ints,
    time: Ints,
    length: Ints,
    at_counter: Bools,
    counted: Bools,
    settings: Settings,
    warnings: list[str],
) -> int:
    """Put each row's seconds in place of the zeros of ``length``, and return the least. Arrays are (rows,)."""
    unstated, stated = at_counter & (length == 0), length[at_counter & (length > 0)]
    spacing, apart = int(stated.min(initial=DAY)), False
    if unstated.any():
        least, apart = _spacing(
            name, time[unstated], settings.interval or (spacing if spacing < DAY else None), warnings
        )
        if not apart and settings.absent != "zero":
            _mark_longer(tables, link, time, length, unstated, counted, least)
        spacing, length[length == 0] = min(spacing, least), least
    length[length == 0] = spacing
    regular = np.flatnonzero(at_counter & (length < DAY)) if spacing < DAY else np.empty(0, np.int64)
    if len(regular) and len(rows := regular[out_of_step(time[regular], spacing)]):
        fail(
            tables,
            rows,
            f'timestamp "{written_time(tables, rows[0])}" is out of step with the other rows, which are '
            f"{duration(spacing)} apart",
            ONE_SPACING + ' If only some hours were counted, set duration, such as "1h".' * (spacing > LONGEST_GUESS),
        )
    return spacing


def _spacing(name: str, time: Ints, interval: int | None, warnings: list[str]) -> tuple[int, bool]:
    """Also whether the rows are of some hours only, with gaps between them."""
    spacing, astray = usual_spacing(name, time, interval)
    clocks = np.flatnonzero(np.bincount(time % DAY))
    if (
        spacing <= LONGEST_GUESS
        or len(clocks) == 1
        or spacing == interval
        or (len(clocks) * spacing >= DAY and not astray.any())
    ):
        return spacing, False
    apart = interval is not None and interval < spacing and not (np.diff(clocks) % interval).any()
    spacing = interval if apart and interval else spacing
    if apart or not astray.any():
        warnings.append(
            f"{name}: there are counts only at {some([clock(x)[:5] for x in clocks.tolist()])}, and each is read as "
            "that "
            f'of {duration(spacing)}. If it is of another length, set duration, such as "1h".'
        )
    return spacing, apart


def _mark_longer(
    tables: Sequence[Table], link: Ints, time: Ints, length: Ints, unstated: Bools, counted: Bools, spacing: int
) -> None:
    """A link counted every 15 minutes among others counted every 5 would be read as three times too busy."""
    first, links = 0, int(link.max()) + 1
    for table in tables:
        part = slice(first, first := first + len(table))
        rows = unstated[part] & counted[part]
        some_link, clock_time = link[part][rows], (time[part][rows] % DAY).astype(np.int32)
        anchor, step = np.zeros((2, links), dtype=np.int32)
        anchor[some_link] = clock_time
        np.gcd.at(step, some_link, clock_time - anchor[some_link])
        step = np.where(step > 0, np.gcd(step, DAY), 0)
        step *= (step > spacing) & (np.bincount(some_link, minlength=links) >= _ROWS_THAT_SHOW_A_SPACING)
        for seconds in np.unique(step[step > 0]).tolist():
            row = np.flatnonzero((step == seconds)[link[part]] & unstated[part])
            between = row[(time[part][row] - anchor[link[part][row]]) % seconds != 0]
            if len(np.unique(time[part][between] % DAY)) == 1:  # one blank time of day is a gap, and no pattern
                continue
            # Blank rows between them, or hours between them, may as well be gaps in a counter of the usual spacing.
            if len(between) or seconds > LONGEST_GUESS:
                table.fail(
                    between if len(between) else row,
                    f"this link is counted every {duration(seconds)}, and others every {duration(spacing)}",
                    f'If it only has gaps, set duration = "{duration(spacing)}". If each is the total of a longer '
                    "period, "
                    "move them to totals.csv with a column duration.",
                )
            length[part][row] = seconds
