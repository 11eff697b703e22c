"""From the header of a file to our column names: letter case, the `columns` setting and common synonyms."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.text import printable, spellings
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import did_you_mean, some

TITLE_ROWS = 30  # the header is among the first so many rows
COUNT_OF = "count of "  # starts the name of a column of a wide table
TIME_COLUMNS = ("timestamp", "date", "time")
VALUE_COLUMNS = ("count", "speed", "travel_time")

# What the `columns` setting may map.
COLUMN_NAMES = (
    *("link_id", "detector_id", "from_node_id", "to_node_id", "lane"),
    *(*TIME_COLUMNS, *VALUE_COLUMNS, "percent_observed"),
    *("node_id", "zone_id", "x_coord", "y_coord", "node_type", "long_length", "short_length", "crs"),
    *("length", "free_speed", "capacity", "lanes", "jam_density", "directed", "dir_flag", "allowed_uses"),
    *("facility_type", "o_zone_id", "d_zone_id", "volume", "start", "end", "mean", "sd"),
    *("ctrl_type", "ib_link_id", "ob_link_id", "penalty", "time_day"),
    *("from_link_id", "to_link_id", "movement", "duration", "days"),
)

# "flow" is not here, since it is as often a rate per hour as a number of vehicles.
_SYNONYMS = {
    "count": ("volume", "vol", "total_volume", "traffic_volume", "vehicles", "vehicle_count", "traffic_count"),
    "timestamp": ("datetime", "date/time", "interval_start", "period_start", "departure_time"),
    "date": ("count_date", "start_date"),
    "time": ("start_time", "time_of_day"),
    "link_id": ("link",),
    "detector_id": (
        *(noun + end for noun in ("station", "site", "sensor", "counter", "vds") for end in ("", "_id")),
        "detector",
    ),
    "from_node_id": ("from_node",),
    "to_node_id": ("to_node",),
    "from_link_id": ("from_link", "ib_link_id", "in_link"),
    "to_link_id": ("to_link", "ob_link_id", "out_link"),
    "movement": ("mvmt_code",),
    "lane": ("lane_id", "lane_no", "lane_number"),
    "speed": ("avg_speed", "average_speed", "mean_speed"),
    "percent_observed": ("%_observed", "pct_observed"),
}
# In PeMS a flow is the number of vehicles in the period of the row.
_PEMS_SYNONYMS = {"count": ("total_flow", "aggflow"), "speed": ("avg_speed", "aggspeed")}


def column_name(text: object) -> str:
    """A header in lower case with underscores, so that " Link ID" is link_id."""
    return re.sub(r"[\s_-]+", "_", cells.clean(text).strip('\ufeff" \t\u00a0').lower())


def is_pems(header: Sequence[object]) -> bool:
    """Whether a header is as Caltrans PeMS writes it."""
    names = {column_name(text) for text in header}
    return "%_observed" in names and bool(names & {"total_flow", "aggflow", "aggspeed"})


def check_header(name: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> None:
    """Raise unless ``header`` has each required column, and no column that is read appears twice."""
    for column in required:
        if column not in header:
            raise no_column(name, column, header, required, optional)
    for column in (*required, *optional):
        if header.count(column) > 1:
            raise InputError(f'{name}: there are {header.count(column)} columns "{column}". Keep one.')


def no_column(
    name: str, column: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> InputError:
    """The error for a ``header`` that lacks ``column``."""
    header = [printable(column_name(other))[:60] for other in header if other]
    spare = [other for other in header if other not in (*required, *optional)]
    cure = did_you_mean(column, spare).replace("Did you mean", "Is it")
    return InputError(
        f'{name}: there is no column "{column}". {cure + " " if cure else ""}'
        f"The header must name {', '.join(required)}; it has {some(header, 12) or 'nothing'}. "
        f"If it has another name, set columns to {column}=NAME."
        + " For a date and a time in two columns, set date=NAME,time=NAME."
        * (column == "timestamp")
    )


@dataclass(frozen=True)
class Wanted:
    """The columns to read from a table.

    Attributes:
        is_wide: given a header in our names, whether its other columns hold counts and are read too.
    """

    required: Sequence[str]
    optional: Sequence[str]
    settings: Settings
    is_wide: Callable[[Sequence[str]], bool] = lambda names: False

    def names(self, header: Sequence[object]) -> list[str]:
        """Our name for each column that is wanted, and its own for the others."""
        wanted = (*self.required, *self.optional)
        own = [column_name(text) for text in header]
        names, mapped = list(own), set()
        for ours, theirs in self.settings.columns:
            # The table that defines the links keeps its ids, whatever the counts call them.
            if ours not in wanted or (ours == "link_id" and ours in self.required and ours in own):
                continue
            theirs = column_name(theirs)
            found = {k for k, text in enumerate(header) if theirs in map(column_name, spellings(str(text)))}
            if found:
                names = [ours if k in found else f"{ours} (unused)" if n == ours else n for k, n in enumerate(names)]
                mapped |= found
        synonyms = _SYNONYMS | _PEMS_SYNONYMS if "%_observed" in own and is_pems(header) else _SYNONYMS
        squeezed = [_squeezed(name) for name in names]
        for ours in wanted:
            if ours not in names:
                alike = {_squeezed(other) for other in (ours, *synonyms.get(ours, ()))}
                free = [k for k, n in enumerate(names) if k not in mapped and n not in wanted and squeezed[k] in alike]
                if len(free) == 1:
                    names[free[0]] = ours
        return names

    def known(self, header: Sequence[object]) -> int:
        """How many wanted columns the row names."""
        return len({*self.required, *self.optional} & {*self.names(header)})

    def fit(self, header: Sequence[object]) -> tuple[int, int]:
        """How much a row looks like the header. Of several rows, take the first with the highest."""
        known, filled = self.known(header), sum(bool(column_name(text)) for text in header)
        return known, filled if known else min(filled, 2)

    def pick(self, name: str, header: Sequence[object]) -> dict[int, str]:
        """The position and name of each column to read. Raises if one that is required is absent."""
        limits.check_columns(name, len(header))
        names = self.names(header)
        check_header(name, names, self.required, self.optional)
        wanted = {*self.required, *self.optional}
        picked = {k: column for k, column in enumerate(names) if column in wanted}
        if self.is_wide(names):
            if names[0] in ("", "unnamed:_0") and is_untimed(names):
                picked[0] = "timestamp"  # an index saved by pandas or R
            picked |= {k: f"{COUNT_OF}{k}" for k in range(len(names)) if k not in picked}
        return picked


def is_untimed(names: Sequence[str]) -> bool:
    """Whether no column tells the time, so that an unnamed index may."""
    return not any(name in TIME_COLUMNS for name in names)


def check_size(name: str, rows: int, picked: dict[int, str]) -> None:
    """Refuse too many ``rows`` of the columns that `Wanted.pick` gave. Each count of a wide table is a row."""
    counters = sum(column.startswith(COUNT_OF) for column in picked.values())
    limits.check_rows(name, rows * max(counters, 1), "counts" if counters else "rows")


def _squeezed(name: str) -> str:
    return name.replace("_", "")
