"""What the counts of a table are: codes for missing, flags, and rates per hour."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.header import column_name
from pdode_pyro.io.tables.table import Table
from pdode_pyro.wording import duration, plural, some

BLANK, UNOBSERVED, CLOCK_CHANGE, FLAGGED = 1, 2, 3, 4  # why a row has no count

_ROUGHLY_ONE = 1.05  # a share that is worked out from clock times may pass one
_NO_VALUE = -1  # what many counters write when they have no reading
_LIKELY_CODES = (255, 999, 2046, 2047, 9999, 32767, 65535, 99999)
_PER_HOUR = re.compile(r"vph|/_?(?:h|hr|hour)\b|per_?(?:h|hr|hour)\b|hourly_(?:rate|flow)|flow_rate")
_PLAIN = re.compile("count|vol|vehicles")
_EITHER = re.compile("flow|q|intensi[dt][a-z]+|d[eé]bit")
_HOURLY = re.compile(r"(?<![a-z])(?:h|hr|hourly|hour|hora|horari[ao]|heure|horaire|stunde|uur)(?![a-z])")
_BY_CHANCE = 1e-6  # that the distinct counts are all multiples of the periods in an hour
_CLASSES = "pkw|lkw|cars?|trucks?|hgvs?|lgvs?|bus|buses|light|heavy"


def readings(table: Table, column: str) -> Floats:
    """(rows,) NaN where missing."""
    values = table.numbers(column, optional=True)
    values[np.isin(values, (_NO_VALUE, *table.settings.missing_codes))] = np.nan
    if (negative := values < 0).any():
        cure = f"Correct it. If it stands for no reading, set missing_codes = [{values[negative][0]:g}]."
        table.refuse(negative, column, "is negative", cure)
    return values


def joined_texts(table: Table, columns: Sequence[str], rows: Ints, between: str = " ") -> list[str]:
    """The texts of several columns as one, for each of some rows."""
    return [between.join(texts) for texts in zip(*(table.texts_at(column, rows) for column in columns), strict=True)]


def doubts(table: Table, count: Floats) -> list[str]:
    """Warnings of a likely code for missing, and of a class of vehicles that stands unread beside the counts."""
    found, top = [], np.nanmax(count, initial=0)
    if top in _LIKELY_CODES and top > 2 * np.max(count, initial=0, where=count < top) > 0:
        found.append(
            f"{table.where(int(np.nanargmax(count)))}: the count {top:g} is far above all others, and is read as "
            f"vehicles. If it stands for no reading, set missing_codes = [{top:g}]."
        )
    title = table.title("count")
    form = re.sub(_CLASSES, "*", column_name(title))
    others = [x for x in table.header if x != title and re.sub(_CLASSES, "*", column_name(x)) == form]
    if "*" in form and others:
        found.append(
            f'{table.name}: "{title}" is read, and not {some(others)}, which seems to count other vehicles. For all of '
            f"them, set columns to count={'+'.join([title, *others])}."
        )
    return found


def why_missing(table: Table, count: Floats, warnings: list[str]) -> NDArray[np.int8]:
    """(rows,) the reason why each row has no count, such as `BLANK`; zero where it has one."""
    why = np.isnan(count).astype(np.int8) * np.int8(BLANK * ("count" in table))
    if "flag" in table:
        why[_flagged(table, count, warnings)] = FLAGGED
    if "percent_observed" in table:
        observed = np.nan_to_num(readings(table, "percent_observed"))
        table.refuse(observed > 100, "percent_observed", "is above 100", "Give a percentage.")
        if observed.max() <= _ROUGHLY_ONE:  # the column holds shares
            observed = (100 * observed).round(6)
        why[(observed < table.settings.min_observed) & (why == 0)] = UNOBSERVED
    return why


def _flagged(table: Table, count: Floats, warnings: list[str]) -> Bools:
    """(rows,) the counts that a flag makes missing. Without ``valid_flags`` those are the zeros with an unusual one."""
    texts, codes = table.distinct("flag")
    words = np.array([cells.loose_label(text) for text in texts])
    if valid := table.settings.valid_flags:
        return np.asarray(~np.isin(words, [cells.loose_label(text) for text in valid])[codes])
    kind = np.unique(words, return_inverse=True)[1]
    usual = np.bincount(kind[codes], count > 0).argmax()
    if not (odd := (kind != usual)[codes] & np.isfinite(count)).any():
        return odd
    zero, shown = odd & (count == 0), [f'"{text}"' for text in table.only(odd).present("flag")]
    warnings.append(
        f'{table.name}: "{table.title("flag")}" is {some(shown)} in {plural(int(odd.sum()), "row")}, and otherwise '
        f'"{texts.iloc[int((kind == usual).argmax())]}". Of those rows, {int(zero.sum()):,} with a count of zero are '
        "treated as missing, and the others are read. Set valid_flags to the flags of sound counts."
    )
    return np.asarray(zero)


def is_per_hour(table: Table, count: Floats, length: int, warnings: list[str]) -> bool:
    """Whether counts of ``length`` seconds are rates: as set, or by their column's name, or by their common factor."""
    if table.settings.count_unit or length == 3600:
        return table.settings.count_unit == "per_hour"
    title, factor = table.title("count"), 3600 / length
    named = bool(_PER_HOUR.search(column_name(title)))
    values = np.unique(count[:: len(count) // 100_000 + 1])
    values = values[values > 0]
    telling = factor > 1 and factor ** -len(values) < _BY_CHANCE and not (values % 1).any()
    if not named and not (telling and np.gcd.reduce(values.astype(np.int64)) == factor):
        if _EITHER.fullmatch(title.lower()):
            warnings.append(
                f'{table.name}: "{title}" is read as vehicles in {duration(length)}. Such a column is as often a rate '
                'per hour: set count_unit = "per_hour" or "vehicles".'
            )
        return False
    why = f'its name says that "{title}" is' if named else f'"{title}", always a multiple of {factor:g}, seems to be'
    if not named and _PLAIN.search(title.lower()) and not _HOURLY.search(title.lower()):
        warnings.append(f'{table.name}: {why} a rate per hour. If it is, set count_unit = "per_hour".')
        return False
    warnings.append(
        f"{table.name}: {why} a rate per hour, and is converted to vehicles in {duration(length)}. If that is wrong, "
        'set count_unit = "vehicles".'
    )
    return True
