"""Optional columns that a file has twice, as some published networks do."""

from collections.abc import Sequence

import numpy as np

from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.categories import categorical
from pdode_pyro.io.tables.header import Wanted
from pdode_pyro.io.tables.table import Table

_COPY = "+copy"
_SYNONYMS = {"traffic_signals": "signal"}  # OpenStreetMap's word and that of GMNS


class WithCopies(Wanted):
    """Also reads the further copies of an optional column, for `merge_copies`."""

    def names(self, header: Sequence[object]) -> list[str]:
        names = super().names(header)
        return [f"{x}{_COPY}{k}" if x in self.optional and names.index(x) < k else x for k, x in enumerate(names)]


def merge_copies(table: Table) -> Table:
    """The table with one of each column. A copy fills the blanks of the first, and must otherwise agree with it."""
    for copy in [column for column in table.read if "+" in column]:
        column, rows = copy.partition("+")[0], np.arange(len(table))
        if _COPY not in copy:
            raise InputError(f"{table.name}: columns gives several for {column}, and only counts are summed. Name one.")
        first, second = (np.array([_SYNONYMS.get(x, x) for x in table.words(name)]) for name in (column, copy))
        differs = (first != second) & (first != "") & (second != "")
        table.refuse(differs, column, "differs from a second column of that name", "Keep one of the two columns.")
        merged = np.where(first != "", table.texts_at(column, rows), table.texts_at(copy, rows))
        table = table.with_columns(**{column: categorical(merged), copy: None})
    return table
