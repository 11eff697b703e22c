"""Rows for each class of vehicle, as one row of motor vehicles."""

import re

import numpy as np
import pandas as pd

from pdode_pyro.io.observations.count_header import KEY, TIME
from pdode_pyro.io.observations.values import readings
from pdode_pyro.io.tables.categories import categorical, first_rows
from pdode_pyro.io.tables.header import column_name
from pdode_pyro.io.tables.table import Table
from pdode_pyro.wording import some

SUBTOTAL = re.compile(r"(?<![a-z])(?:all|totals?|sum|subtotal|gesamt)(?![a-z])")
_NO_MOTOR = re.compile(
    r"(?<![a-z])(?:peds?|pedestrians?|walk|foot|(?:bi|pedal.?)?cycl(?:es?|ists?)|e?.?bikes?)(?![a-z])"
)


def over_classes(table: Table, warnings: list[str]) -> Table:
    """A class without a row is zero. Of a subtotal and its parts, only one is taken."""
    if "vehicle_class" not in table or "count" not in table:
        return table
    texts, kind = table.distinct("vehicle_class")
    words, title = [text.lower() for text in texts], table.title("vehicle_class")
    chosen = column_name(title) in {column_name(name) for name, _ in table.settings.keep}
    other = np.array([not chosen and "motor" not in word and bool(_NO_MOTOR.search(word)) for word in words])[kind]
    other &= ~other.all()
    total = np.array([bool(SUBTOTAL.search(word)) for word in words])[kind] & ~other
    keys = [column for column in (*KEY, *TIME) if column in table and column != "vehicle_class"]
    if not other.any() and len(table.combinations(keys)[1]) == len(table):
        return table
    counter = table.combinations([column for column in keys if column in KEY])[0]
    used = (np.bincount(counter, ~other) > 0)[counter]  # not a counter of bicycles alone
    group = table.combinations(keys)[0]
    has_total, has_parts = ((np.bincount(group, rows) > 0)[group] for rows in (total, ~total & ~other))
    # A subtotal is of all vehicles if it is the only one, and there are no pedestrians for it to hold.
    of_all = not other.any() and len(np.unique(kind[total])) == 1
    used &= total == (has_total & (of_all | ~has_parts))
    left = [f'"{text}"' for text in table.only(other | ~used).present("vehicle_class")]
    summed = [f'"{text}"' for text in table.only(used & ~other).present("vehicle_class")]
    warnings.append(
        f'{table.name}: the count is the sum of the rows in which "{title}" is {some(summed, 12)}'
        f'{f", without {some(left)}" * bool(left)}. To choose others, set keep = "{title}=A,B".'
    )
    count = np.where(other, 0.0, readings(table, "count"))[used]
    return summed_rows(table.only(used), group[used], kind[used], count).with_columns(vehicle_class=None)


def summed_rows(table: Table, group: np.ndarray, part: np.ndarray, count: np.ndarray) -> Table:
    """The first row of each group, with the sum of its parts' counts and their mean speed. All are (rows,).

    A part that comes again with another count begins a further row, for the setting ``duplicates`` to settle.
    """
    rows = pd.DataFrame({"group": group, "part": part, "count": count})
    new = np.ones(len(rows), bool) if table.settings.duplicates == "sum" else ~rows.duplicated().to_numpy()
    table, rows, count = table.only(new), rows[new], count[new]
    again = rows.groupby(["group", "part"]).cumcount().to_numpy() * (table.settings.duplicates != "sum")
    number = pd.factorize(rows["group"].to_numpy() * (again.max() + 1) + again)[0]
    columns: dict[str, np.ndarray] = {"count": np.bincount(number, count)}
    for column in (column for column in ("speed", "travel_time") if column in table):
        values = readings(table, column)
        weight = np.nan_to_num(count) * (values > 0)
        total = np.bincount(number, weight)
        columns[column] = np.bincount(number, weight * np.nan_to_num(values)) / np.where(total > 0, total, np.nan)
    first = np.zeros(len(number), bool)
    first[first_rows(number)] = True
    return table.only(first).with_columns(**{name: categorical(values) for name, values in columns.items()})
