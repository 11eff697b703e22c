"""Columns that are not read, and yet tell apart the rows of one counter and time."""

import numpy as np
import pandas as pd

from pdode_pyro.io.observations.count_header import KEY, NAMING, TIME
from pdode_pyro.io.observations.values import readings
from pdode_pyro.io.observations.vehicle_classes import SUBTOTAL
from pdode_pyro.io.tables.categories import coded
from pdode_pyro.io.tables.compass import BEARINGS, direction_of
from pdode_pyro.io.tables.table import Table
from pdode_pyro.wording import some

_ROWS_LOOKED_AT = 200_000
_NEARLY_ALL, _FEW_SUMS = 0.9, 10


def telling_apart(table: Table) -> list[str]:
    """The spare columns that differ between such rows, and have at each counter no more values than there are rows."""
    if not table.spare:
        return []
    naming = [column for column in (*NAMING, "direction", "vehicle_class") if column in table]
    table = _first_counters(table)
    group = table.combinations([*naming, *(column for column in TIME if column in table)])[0]
    if not (shared := np.bincount(group)[group] > 1).any():
        return []
    table = table.only(shared)
    rows = pd.DataFrame({"counter": table.combinations(naming)[0], "group": group[shared]})
    most, found = rows.groupby(["counter", "group"]).size().groupby("counter").max(), []
    for column in table.spare:
        rows["value"] = table.combinations([column])[0]
        differs = (rows.groupby("group")["value"].nunique() > 1).mean() >= _NEARLY_ALL
        if differs and (rows.groupby("counter")["value"].nunique() <= most).all():
            found.append(column)
    return found


def _first_counters(table: Table) -> Table:
    counter = table.combinations([column for column in NAMING if column in table])[0]
    return table.only(np.asarray((np.cumsum(sizes := np.bincount(counter)) - sizes < _ROWS_LOOKED_AT)[counter]))


def with_subtotal(table: Table, column: str, warnings: list[str]) -> Table:
    """With "total" for a lane, class or direction that is nearly always the sum of several others, such as lane 0."""
    if column not in table or "count" not in table or len(table.present(column)) < 3:
        return table
    part = _first_counters(table)
    group = part.combinations([c for c in (*KEY, *TIME) if c in part and c != column])[0]
    (texts, kind), count = part.distinct(column), np.nan_to_num(readings(part, "count"))
    telling = np.bincount(group, count > 0)[group] > 2
    is_sum = telling & (2 * count == np.bincount(group, count)[group])
    sums, rows = (np.bincount(kind, x, len(texts)) for x in (is_sum, telling))
    found = texts[(sums >= _FEW_SUMS) & (sums >= _NEARLY_ALL * rows)].tolist()
    if len(found) != 1 or SUBTOTAL.search(found[0].lower()):
        return table
    warnings.append(
        f'{table.name}: where "{table.title(column)}" is {found[0]}, the count is the sum of the others, and is read '
        "as their total."
    )
    texts, kind = table.distinct(column)
    return table.with_columns(**{column: coded(texts.replace(found[0], "total").tolist(), kind)})


def with_roles(table: Table, warnings: list[str]) -> tuple[Table, str]:
    """A column that tells rows apart becomes their direction or class if its values say so. Any other is described."""
    for column in (*(found := telling_apart(table)), "lane", "vehicle_class", "direction"):
        table = with_subtotal(table, column, warnings)
    for column in found:
        values = [text.lower() for text in table.present(column) if text]
        if "direction" not in table and sum(direction_of(text) in BEARINGS for text in values) >= max(
            len(values) - 1, 2
        ):
            return with_roles(table.renamed(column, "direction"), warnings)
        if "vehicle_class" not in table and "lane" not in table and any(map(SUBTOTAL.search, values)):
            return with_roles(table.renamed(column, "vehicle_class"), warnings)
    if not found:
        return table, ""
    title, values = table.title(found[0]), [text for text in table.present(found[0]) if text]
    return table, (
        f'The column "{title}" ({some(values)}) tells apart the rows of one counter and time. If it is their '
        "direction, "
        f'set columns to direction={title} and directions = "{values[0]}=along,{values[-1]}=against", or the other way '
        f"round. If they are to be summed, set columns to lane={title} or vehicle_class={title}. If they are on other "
        f'links, add the column to detectors.csv. Or read only some, with keep = "{title}={values[0]}". '
        'If they repeat one count, set duplicates = "mean".'
    )
