"""A historical matrix, laid on the OD pairs and intervals of a problem."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, stated_lengths
from pdode_pyro.io.observations.window import find_spacing
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import encoding_cure
from pdode_pyro.network.problem import HistoricalMatrix
from pdode_pyro.network.routing import Pair
from pdode_pyro.network.timegrid import DAY, TimeGrid, clock
from pdode_pyro.wording import did_you_mean, duration, listed, plural


def parse_historical(
    matrix: Matrix, zones: Sequence[str], pairs: Sequence[Pair], grid: TimeGrid, node_source: str, warnings: list[str]
) -> HistoricalMatrix:
    """Spread each row's trips evenly over its period, and sum them by interval. Appends to ``warnings``.

    The errors of one pair's rows are taken to move together, so an sd is split and summed like its volume.
    """
    table, volume, sd = matrix.cells, matrix.volume, matrix.sd
    if matrix.daily_sd and np.isfinite(sd).any():
        sd = np.full(len(sd), np.nan)
        warnings.append(
            f"{table.name}: only the means are used. The sd beside a mean is the variation over days, which does not "
            "say how far that mean may be from today's."
        )
    pair = _match_pairs(matrix, zones, pairs, node_source, warnings)
    start, length = _periods(table, grid, warnings)
    _refuse_overlaps(table, pair, start, length)

    spans, period = np.unique(start * (DAY + 1) + length, return_inverse=True)
    seconds, matched = _seconds_in_intervals(*np.divmod(spans, DAY + 1), grid), pair >= 0

    def total(per_second: Floats | Bools) -> Floats:
        rates = per_second[matched].astype(np.float64), (pair[matched], period[matched])
        return np.asarray(sparse.csr_array(rates, shape=(len(pairs), len(spans))) @ seconds)

    covered = np.maximum(total(matched), _spoken_for(matrix, zones, pairs, grid))
    if not covered[:, grid.warmup :].any():
        raise InputError(
            f"{table.name}: no row for an OD pair of the problem falls in the window {_window(grid)}. Check its "
            "times, or leave them out if the volumes are for the whole window."
        )
    if (rows := np.flatnonzero(matched & (seconds.sum(axis=1)[period] == 0))).size:
        warnings.append(
            f"{table.name}: left out {plural(len(rows), _unit(matrix))} outside the window {_window(grid)} and its "
            f"warm-up, first on {table.line(rows[0])}."
        )
    warnings += _gap_warnings(table.name, pairs, covered[:, grid.warmup :], grid)

    to_interval = np.divide(grid.interval, covered, out=np.full(covered.shape, np.nan), where=covered > 0)
    volumes = total(volume / length) * to_interval
    sds = np.where(total(np.isnan(sd)) > 0, np.nan, total(np.nan_to_num(sd) / length) * to_interval)
    early = (covered == 0) & (np.arange(grid.total) < grid.warmup)
    return HistoricalMatrix(*(np.where(early, values[:, [grid.warmup]], values) for values in (volumes, sds)))


def _unit(matrix: Matrix) -> str:
    return "cell" if matrix.zones else "row"


def _spoken_for(matrix: Matrix, zones: Sequence[str], pairs: Sequence[Pair], grid: TimeGrid) -> Floats:
    """(pairs, intervals with warm-up) seconds for which a cell that the matrix leaves out is known to be zero."""
    if not matrix.zones:
        return np.zeros((len(pairs), grid.total))
    known = {zones[k] for k in match_labels(matrix.zones, zones) if k >= 0}
    start, end = np.array(matrix.periods or [(grid.start, grid.start + grid.reported * grid.interval)]).T
    seconds = np.minimum(_seconds_in_intervals(start % DAY, end - start, grid).sum(axis=0), grid.interval)
    return np.outer([o in known and d in known for o, d in pairs], seconds)


def _match_pairs(
    matrix: Matrix, zones: Sequence[str], pairs: Sequence[Pair], node_source: str, warnings: list[str]
) -> Ints:
    """(rows,) the position of each row's pair, or -1. A regional matrix may well hold more than the network does."""
    table, volume = matrix.cells, matrix.volume
    origin, destination = (table.matches(end, zones) for end in ENDS)
    known, zone = (origin >= 0) & (destination >= 0), {label: k for k, label in enumerate(zones)}
    keys = pd.Index([zone[o] * len(zones) + zone[d] for o, d in pairs])
    pair = keys.get_indexer(pd.Index(np.where(known, origin * len(zones) + destination, -1))).astype(np.int64)

    def ends(row: int) -> str:
        return f'"{table.cell("o_zone_id", row)}" to "{table.cell("d_zone_id", row)}"'

    if (pair < 0).all():
        raise InputError(
            f"{table.where(0)}: {ends(0)} is not an OD pair of the problem, and no other row has one. Use the ids of "
            f'the zones in {node_source}, as in the pair "{pairs[0][0]}" to "{pairs[0][1]}".' + encoding_cure(ends(0))
        )
    reasons = (
        (~known, f"with a zone that is not in {node_source}"),
        (known & (origin == destination), "within a zone, using no link"),
        (known & (origin != destination) & (pair < 0), "for a pair that has no route or is not among the OD pairs"),
    )
    for unmatched, reason in reasons:
        if (rows := np.flatnonzero(unmatched & ((volume > 0) | (not matrix.zones)))).size:
            row = rows[0]
            label = table.cell("o_zone_id" if origin[row] < 0 else "d_zone_id", row)
            hint = "" if known[row] else did_you_mean(label, zones) + encoding_cure(label)
            warnings.append(
                f"{table.name}: left out {plural(len(rows), _unit(matrix))} ({volume[rows].sum():,.0f} trips) "
                f"{reason}, first {ends(row)} on {table.line(row)}. {hint}".strip()
            )
    return pair


def _periods(table: Table, grid: TimeGrid, warnings: list[str]) -> tuple[Ints, Ints]:
    """(rows,) each row's start in seconds after midnight, and the seconds that it covers."""
    rows, window = len(table), grid.reported * grid.interval
    if table.given("end").any():
        length = stated_lengths(table)
        return table.times_of_day("start") % DAY, length
    if not table.given("start").any():
        return np.full(rows, grid.start % DAY), np.full(rows, window)
    start = table.times_of_day("start") % DAY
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
    warnings, has_volume = [], covered.sum(axis=1) > 0
    unknown = "Their demand is taken as unknown, not as zero. Give a volume of 0 where there are no trips."
    if absent := [f"{o} to {d}" for (o, d), there in zip(pairs, has_volume, strict=True) if not there]:
        warnings.append(f"{name}: there is no volume for {listed(absent, 'OD pair')}. {unknown}")
    for cells, what, outcome in (
        ((covered == 0) & has_volume[:, None], "no volume for", unknown),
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
