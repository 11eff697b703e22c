"""A historical matrix (prior.csv), laid on the OD pairs and intervals of a problem."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.table import Table
from pdode_pyro.io.window import find_spacing
from pdode_pyro.io.wording import did_you_mean, duration, plural, some
from pdode_pyro.network.problem import HistoricalMatrix
from pdode_pyro.network.routing import Pair
from pdode_pyro.network.timegrid import DAY, TimeGrid, clock

PRIOR_COLUMNS = ("o_zone_id", "d_zone_id", "volume"), ("start", "end", "sd")


def parse_historical(
    table: Table, zones: Sequence[str], pairs: Sequence[Pair], grid: TimeGrid, node_source: str, warnings: list[str]
) -> HistoricalMatrix:
    """Spread each row's trips evenly over its period, and sum them by interval. Appends to ``warnings``.

    The errors of one pair's rows are taken to move together, so an sd is split and summed like its volume.
    """
    volume, sd = table.numbers("volume"), table.numbers("sd", optional=True)
    table.refuse(volume < 0, "volume", "is negative", "Give a number of trips, zero or more.")
    table.refuse(sd < 0, "sd", "is negative", "Give a number of trips, or leave it blank.")
    pair = _match_pairs(table, zones, pairs, volume, node_source, warnings)
    start, length = _periods(table, grid, warnings)
    _refuse_overlaps(table, pair, start, length)

    periods, period = np.unique(np.column_stack([start, length]), axis=0, return_inverse=True)
    seconds, matched = _seconds_in_intervals(periods[:, 0], periods[:, 1], grid), pair >= 0

    def total(per_second: Floats | Bools) -> Floats:
        rates = per_second[matched].astype(np.float64), (pair[matched], period.ravel()[matched])
        return np.asarray(sparse.csr_array(rates, shape=(len(pairs), len(periods))) @ seconds)

    covered = total(matched)
    if not covered[:, grid.warmup :].any():
        raise InputError(
            f"{table.name}: no row for an OD pair of the problem falls in the window {_window(grid)}. Check its start "
            "column, or remove that column if the volumes are for the whole window."
        )
    if (rows := np.flatnonzero(matched & (seconds.sum(axis=1)[period.ravel()] == 0))).size:
        warnings.append(
            f"{table.name}: left out {plural(len(rows), 'row')} outside the window {_window(grid)} and its warm-up, "
            f"first on {table.line(rows[0])}."
        )
    warnings += _gap_warnings(table.name, pairs, covered[:, grid.warmup :], grid)

    to_interval = np.divide(grid.interval, covered, out=np.full(covered.shape, np.nan), where=covered > 0)
    volumes = total(volume / length) * to_interval
    sds = np.where(total(np.isnan(sd)) > 0, np.nan, total(np.nan_to_num(sd) / length) * to_interval)
    early = (covered == 0) & (np.arange(grid.total) < grid.warmup)
    return HistoricalMatrix(*(np.where(early, values[:, [grid.warmup]], values) for values in (volumes, sds)))


def _match_pairs(
    table: Table, zones: Sequence[str], pairs: Sequence[Pair], volume: Floats, node_source: str, warnings: list[str]
) -> Ints:
    """(rows,) the position of each row's pair, or -1. A regional matrix may well hold more than the network does."""
    origin, destination = table.matches("o_zone_id", zones), table.matches("d_zone_id", zones)
    zone = {label: k for k, label in enumerate(zones)}
    position = {(zone[o], zone[d]): k for k, (o, d) in enumerate(pairs)}
    pair = np.array([position.get(ends, -1) for ends in zip(origin.tolist(), destination.tolist(), strict=True)])

    def ends(row: int) -> str:
        return f'"{table.cell("o_zone_id", row)}" to "{table.cell("d_zone_id", row)}"'

    if (pair < 0).all():
        raise InputError(
            f"{table.where(0)}: {ends(0)} is not an OD pair of the problem, and no other row has one. Use the zone_id "
            f'values of {node_source}, as in the pair "{pairs[0][0]}" to "{pairs[0][1]}".'
        )
    known = (origin >= 0) & (destination >= 0)
    reasons = (
        (~known, f"with a zone that is not in {node_source}"),
        (known & (origin == destination), "within a zone, using no link"),
        (known & (origin != destination) & (pair < 0), "for a pair that has no route or is not among the OD pairs"),
    )
    for unmatched, reason in reasons:
        if (rows := np.flatnonzero(unmatched)).size:
            row = rows[0]
            label = table.cell("o_zone_id" if origin[row] < 0 else "d_zone_id", row)
            hint = "" if known[row] else did_you_mean(label, zones)
            warnings.append(
                f"{table.name}: left out {plural(len(rows), 'row')} ({volume[rows].sum():,.0f} trips) {reason}, first "
                f"{ends(row)} on {table.line(row)}. {hint}".strip()
            )
    return pair


def _periods(table: Table, grid: TimeGrid, warnings: list[str]) -> tuple[Ints, Ints]:
    """(rows,) each row's start in seconds after midnight, and the seconds that it covers."""
    rows, window = len(table), grid.reported * grid.interval
    has_start, has_end = (any(table.words(column)) for column in ("start", "end"))
    if not has_start and not has_end:
        return np.full(rows, grid.start % DAY), np.full(rows, window)
    if "start" not in table:
        raise InputError(f'{table.name}: there is a column "end" but no "start". Add start, or remove end.')
    given = table.times_of_day("start")
    start = given % DAY
    if has_end:
        end = table.times_of_day("end")
        table.refuse(end == given, "end", "is also the start", "Give the time at which the row's period ends.")
        length = (end - start - 1) % DAY + 1
        overnight = (end > given) | (length <= DAY // 2) | (end == 0)
        table.refuse(~overnight, "end", "is before the start", "Correct it, or write 02:00 on the next day as 26:00.")
        return start, length
    if (start == start[0]).all() and (grid.reported > 1 or start[0] != grid.start % DAY):
        raise InputError(
            f"{table.name}: every row starts at {clock(int(start[0]))}, so the time that a row covers is unknown. Add "
            f'a column "end", or remove "start" if the volumes are for the whole window {_window(grid)}.'
        )
    try:
        spacing = find_spacing(table, "start", start, grid.interval)
    except InputError as error:
        raise InputError(f'{error} For periods of unequal length, add a column "end".') from None
    if spacing != grid.interval:
        warnings.append(
            f"{table.name}: the rows are {duration(spacing)} apart, so each volume is taken to cover that long, and is "
            f'converted to intervals of {duration(grid.interval)}. A column "end" states the periods.'
        )
    return start, np.full(rows, spacing)


def _refuse_overlaps(table: Table, pair: Ints, start: Ints, length: Ints) -> None:
    order = np.lexsort((start, pair))
    order = order[pair[order] >= 0]
    # Each row is followed by its pair's next, and the last of the day by the first of the next day.
    last = np.diff(pair[order], append=-1) != 0
    following = order[np.where(last, np.searchsorted(pair[order], pair[order]), np.arange(len(order)) + 1)]
    if (clash := np.flatnonzero(start[order] + length[order] > start[following] + DAY * last)).size:
        clash = clash[np.argsort(following[clash])]
        row = following[clash[0]]
        when = f" at {table.cell('start', row)}" if table.cell("start", row) else ""
        table.fail(
            following[clash],
            f'the pair "{table.cell("o_zone_id", row)}" to "{table.cell("d_zone_id", row)}" already has a '
            f"volume{when}, on {table.line(order[clash[0]])}",
            "Keep one row, sum them if they are vehicle classes, or give each its own start.",
        )


def _seconds_in_intervals(start: Ints, length: Ints, grid: TimeGrid) -> Floats:
    """(periods, intervals with warm-up) how long each daily period and each interval overlap."""
    opens = grid.start + (np.arange(grid.total) - grid.warmup) * grid.interval
    lead = (start[:, None] - opens) % DAY
    today = np.minimum(lead + length[:, None], grid.interval) - lead
    yesterday = np.minimum(lead + length[:, None] - DAY, grid.interval)
    return (np.maximum(today, 0) + np.maximum(yesterday, 0)).astype(np.float64)


def _gap_warnings(name: str, pairs: Sequence[Pair], covered: Floats, grid: TimeGrid) -> list[str]:
    """About the (pairs, reported intervals) cells whose ``covered`` seconds fall short of an interval."""
    warnings, listed = [], covered.sum(axis=1) > 0
    unknown = "Their demand is taken as unknown, not as zero. Give a volume of 0 where there are no trips."
    if absent := [f"{o} to {d}" for (o, d), there in zip(pairs, listed, strict=True) if not there]:
        warnings.append(f"{name}: there is no volume for {plural(len(absent), 'OD pair')} ({some(absent)}). {unknown}")
    for cells, what, outcome in (
        ((covered == 0) & listed[:, None], "no volume for", unknown),
        ((covered > 0) & (covered < grid.interval), "a volume for only part of", "The rest takes the same rate."),
    ):
        if cells.any():
            pair, interval = np.argwhere(cells)[0]
            warnings.append(
                f"{name}: there is {what} {plural(int(cells.sum()), 'interval')} of the listed pairs, first "
                f"{pairs[pair][0]} to {pairs[pair][1]} at {grid.labels[interval]}. {outcome}"
            )
    return warnings


def _window(grid: TimeGrid) -> str:
    return f"from {clock(grid.start)} to {clock(grid.start + grid.reported * grid.interval)}"
