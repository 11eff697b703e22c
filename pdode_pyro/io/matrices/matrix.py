"""An OD matrix as a list of cells, whatever file it came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.categories import coded
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import DAY, TimeGrid

ENDS = ("o_zone_id", "d_zone_id")


@dataclass(frozen=True, eq=False)
class Matrix:
    """Trips by origin, destination and any period.

    Attributes:
        cells: ``o_zone_id, d_zone_id`` and any ``start, end``. It says where in the file each cell is.
        volume: (cells,) trips, zero or more.
        sd: (cells,) in trips, NaN where not given.
        daily_sd: whether the file shows ``sd`` to be the variation over days, as a result does.
        zones: those between which a cell that is not listed is known to be zero.
        periods: the start and end, in seconds after midnight, of each period for which that holds, if there are any.
    """

    cells: Table
    volume: Floats
    sd: Floats
    daily_sd: bool = False
    zones: tuple[str, ...] = ()
    periods: tuple[tuple[int, int], ...] = ()

    @property
    def name(self) -> str:
        return self.cells.name


def cell_table(
    name: str, digest: str, columns: Mapping[str, tuple[Sequence[str], Ints]], place: Callable[[int], str]
) -> Table:
    """A table of cells. Each column is given as texts, and (cells,) the position of each cell's among them."""
    frame = pd.DataFrame({column: coded(texts, codes) for column, (texts, codes) in columns.items()})
    if frame.empty:
        raise InputError(f"{name}: the matrix holds no trips. Give one that does.")
    return replace(Table.made(frame, name, place, Settings()), digest=digest)


def stated_lengths(cells: Table) -> Ints:
    """(cells,) seconds from ``start`` to ``end``, which may lie after midnight."""
    if "start" not in cells:
        raise InputError(f'{cells.name}: there is a column "end" but no "start". Add start, or remove end.')
    start, end = cells.times_of_day("start"), cells.times_of_day("end")
    cells.refuse(end == start, "end", "is also the start", "Give the time at which the row's period ends.")
    length = (end - start - 1) % DAY + 1
    overnight = (end > start) | (length <= DAY // 2) | (end == 0)
    cells.refuse(~overnight, "end", "is before the start", "Correct it, or write 02:00 on the next day as 26:00.")
    return length


def interval_tags(grid: TimeGrid) -> list[str]:
    """Each interval's start as part of a name: HHMM, or HHMMSS unless all start on the minute."""
    digits = 6 if grid.start % 60 or grid.interval % 60 else 4
    return [label.replace(":", "")[:digits] for label in grid.labels]
