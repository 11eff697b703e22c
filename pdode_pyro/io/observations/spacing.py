"""How long the rows last that state no length, as the gaps between them show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Ints
from pdode_pyro.io.observations.count_rows import CountRows
from pdode_pyro.io.observations.count_times import INSTANT, fail, time_columns, written_time
from pdode_pyro.io.observations.window import ONE_SPACING, out_of_step, usual_spacing
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.timegrid import DAY, clock
from pdode_pyro.wording import duration, some

LONGEST_GUESS = 3600  # seconds. Rows further apart are as likely to be single hours with gaps between them.
_ROWS_THAT_SHOW_A_SPACING = 8
_ROWS_AT_ONCE = 500_000
_FEW_VEHICLES = 20  # too few to tell a longer period from a busy one
_UNUSUAL = 4.0  # sds above a link's other days at that time, which a busy day with gaps does not reach
_IRREGULAR = 0.2  # share of stamps off any common spacing, from which they are the times of single vehicles
_DATE_ALONE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4})?"
_MOVE_TOTALS = "If each is the total of a longer period, move them to totals.csv with a column duration."
_SAY_LENGTH = 'Add a column duration, such as "1h", or a column end.'


def fill_common(rows: CountRows, warnings: list[str]) -> None:
    """Fill in the lengths of link counts, which share one spacing unless a link plainly has a longer one."""
    settings, length, at_counter = rows.tables[0].settings, rows.length, rows.at_counter
    daily = [part for table, part in rows.parts if "count" in table and _has_only_dates(table)]
    for part in daily if len(daily) < len(rows.tables) else ():
        length[part] = DAY
    length[length == 0] = settings.duration or 0
    spacing = int(length[at_counter & (length > 0)].min(initial=DAY))
    if (unstated := at_counter & (length == 0)).any():
        interval = settings.interval or (spacing if spacing < DAY else None)
        least, apart = _common_spacing(rows.name, rows.time[unstated], interval, warnings)
        if not apart:
            if settings.absent != "zero":
                _mark_longer_links(rows, least)
            for block in range(blocks := len(length) // _ROWS_AT_ONCE + 1):
                _mark_longer_stretches(rows, np.flatnonzero(unstated & (rows.link % blocks == block)), least)
        spacing, length[length == 0] = min(spacing, least), least
    length[length == 0] = spacing
    regular = at_counter & (length < DAY)
    if regular.any() and (astray := out_of_step(rows.time[regular], spacing)).any():
        wrong = np.flatnonzero(regular)[astray]
        written = written_time(rows.tables, wrong[0])
        what = f'timestamp "{written}" is out of step with the other rows, which are {duration(spacing)} apart'
        hours = ' If only some hours were counted, set duration, such as "1h".' if spacing > LONGEST_GUESS else ""
        fail(rows.tables, wrong, what, ONE_SPACING + hours)


def fill_by_series(rows: CountRows, _: list[str]) -> None:
    """Fill in the lengths of turning counts or totals, in which each series of a table has its own spacing."""
    for table, part in rows.parts:
        unstated = part.start + np.flatnonzero(rows.length[part] == 0)
        for row in map(unstated.take, pd.Series(unstated).groupby(rows.link[unstated]).indices.values()):
            spacing = table.settings.duration or own_spacing(rows.tables, row, rows.time)
            if not table.settings.duration:
                _mark_longer_stretches(rows, row, spacing)
            rows.length[row[rows.length[row] == 0]] = spacing


def own_spacing(tables: Sequence[Table], rows: Ints, time: Ints, *, of_vehicles: bool = False) -> int:
    """The seconds between some rows. Where they may be ``of_vehicles``, that is `INSTANT` unless they mark periods."""
    clocks = time[rows] % DAY
    if not clocks.any():
        return DAY
    if not np.ptp(clocks):
        fail(tables, rows, "all its rows start at one time of day, so their length is unknown", _SAY_LENGTH)
    spacing, astray = usual_spacing(tables[0].name, clocks, None)
    shared = "count" in tables[0] or len(clocks) >= 2 * len(np.unique(clocks))  # single vehicles rarely share a stamp
    if of_vehicles and (spacing <= 60 or astray.mean() > _IRREGULAR or not shared):
        return INSTANT
    if astray.any():
        what = f"the time is out of step with the other rows, which are {duration(spacing)} apart"
        fail(tables, rows[astray], what, "Give every row the start of its period.")
    if spacing > LONGEST_GUESS:
        fail(tables, rows, f"the rows are {duration(spacing)} apart, but may be shorter than that", _SAY_LENGTH)
    return spacing


def _has_only_dates(table: Table) -> bool:
    first, *second = time_columns(table)
    return not second and bool(table.distinct(first)[0].str.fullmatch(_DATE_ALONE).all())


def _common_spacing(name: str, time: Ints, interval: int | None, warnings: list[str]) -> tuple[int, bool]:
    """The spacing, and whether the rows are of some hours only, with gaps between them."""
    spacing, astray = usual_spacing(name, time, interval)
    clocks = np.flatnonzero(np.bincount(time % DAY))
    fills_the_day = len(clocks) * spacing >= DAY and not astray.any()
    if spacing <= LONGEST_GUESS or len(clocks) == 1 or spacing == interval or fills_the_day:
        return spacing, False
    apart = interval is not None and interval < spacing and not (np.diff(clocks) % interval).any()
    spacing = interval if apart and interval else spacing
    if apart or not astray.any():
        warnings.append(
            f"{name}: there are counts only at {some([clock(x)[:5] for x in clocks.tolist()])}, and each is read as "
            f'that of {duration(spacing)}. If it is of another length, set duration, such as "1h".'
        )
    return spacing, apart


def _mark_longer_links(rows: CountRows, spacing: int) -> None:
    """Give its own length to a link that a table counts less often than the others, such as hourly."""
    for table, part in rows.parts:
        link, time, unstated = rows.link[part], rows.time[part], rows.at_counter[part] & (rows.length[part] == 0)
        counted = unstated & np.isfinite(rows.count[part])
        some_link, clock_time = link[counted], (time[counted] % DAY).astype(np.int32)
        anchor, step = np.zeros((2, len(rows.lanes)), dtype=np.int32)
        anchor[some_link] = clock_time
        np.gcd.at(step, some_link, clock_time - anchor[some_link])
        step = np.where(step > 0, np.gcd(step, DAY), 0)
        step *= (step > spacing) & (np.bincount(some_link, minlength=len(step)) >= _ROWS_THAT_SHOW_A_SPACING)
        for seconds in np.unique(step[step > 0]).tolist():
            row = np.flatnonzero((step == seconds)[link] & unstated)
            between = row[(time[row] - anchor[link[row]]) % seconds != 0]
            if len(np.unique(time[between] % DAY)) == 1:  # one blank time of day is a gap, and no pattern
                continue
            # Blank rows between them, or hours between them, may as well be gaps in a counter of the usual spacing.
            if len(between) or seconds > LONGEST_GUESS:
                what = f"this link is counted every {duration(seconds)}, and others every {duration(spacing)}"
                cure = f'If it only has gaps, set duration = "{duration(spacing)}". {_MOVE_TOTALS}'
                table.fail(between if len(between) else row, what, cure)
            rows.length[part][row] = seconds


def _mark_longer_stretches(rows: CountRows, row: Ints, spacing: int) -> None:
    """Give their own length to those of the rows ``row`` with which a link changes to a longer spacing for a time.

    Gaps look the same. So the counts must be that much higher than the link's others at those times of day, or else
    the link must have that spacing at those times on every day. Where zeros have no rows, only the first shows it.
    """
    key = rows.link[row].astype(np.int64) << 34 | rows.time[row] + 2**32  # sorts by link, and then by time
    times = np.sort(pd.unique(key))
    room = np.diff(times, append=np.iinfo(np.int64).max)
    for seconds in np.unique(room[(room > spacing) & (room <= LONGEST_GUESS)])[::-1].tolist():
        free, before = (room >= seconds) & ((times % 2**34 - 2**32) % seconds == 0), np.roll(room, 1)
        follows = free & np.roll(free, 1) & (before == seconds)
        sparse = follows | np.roll(follows, -1) | (free & (before >= 2 * seconds))
        among = np.isin(rows.link[row], times[sparse] >> 34) & (rows.length[row] == 0)
        own, at = row[among], np.searchsorted(times, key[among])
        frame = pd.DataFrame({"link": rows.link[own], "lane": rows.lane[own], "day": rows.time[own] // DAY})
        count = pd.Series(rows.count[own])
        usual = count.mask(sparse[at]).groupby([frame["link"], frame["lane"], rows.time[own] % DAY // seconds])
        frame["usual"] = usual.transform("mean").where(count.notna())
        frame["found"] = count.where(frame["usual"].notna())
        alike = count.mask(sparse[at]).groupby([frame["link"], frame["lane"], rows.time[own] % DAY])
        frame["short"] = alike.transform("mean").fillna(frame["usual"]).where(count.notna())
        frame["spread"] = alike.transform("var").where(count.notna())
        frame["alone"] = frame["usual"].isna() & count.notna() & (follows & np.roll(follows, 1))[at]
        frame = frame[sparse[at]]
        sums = frame.groupby(["link", "day"])[["found", "usual", "short", "spread"]].transform("sum")
        found, expected, short, spread = sums.to_numpy().T
        nearer_long = found**2 > short * expected * seconds / spacing
        higher = nearer_long & (found > short + np.maximum(_UNUSUAL * np.sqrt(spread), _FEW_VEHICLES))
        always = frame.groupby("link")["alone"].transform("sum") >= _ROWS_THAT_SHOW_A_SPACING
        always &= rows.tables[0].settings.absent != "zero"
        rows.length[own[sparse[at]][higher | (always & (expected == 0))]] = seconds
