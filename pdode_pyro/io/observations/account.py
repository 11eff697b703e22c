"""An account of how the counts were understood, for the user to hold against the files."""

from collections import defaultdict

import numpy as np
import pandas as pd

from pdode_pyro.io.observations.count_header import ROLES
from pdode_pyro.io.observations.count_rows import CountRows
from pdode_pyro.io.observations.count_times import locate
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import printable
from pdode_pyro.network.counts import Observations
from pdode_pyro.network.graph import Network
from pdode_pyro.network.problem import Reading, Snapped
from pdode_pyro.network.timegrid import DAY, TimeGrid
from pdode_pyro.wording import duration, some

ROWS_SHOWN = 4
_PLAUSIBLE = 1.1  # the median counter's usual peak, over its capacity


def account(rows: CountRows, others: list[Table], network: Network, grid: TimeGrid, snapped: Snapped | None) -> Reading:
    """``others`` are the tables of sums and movements."""
    alike = defaultdict(list)
    for table in (*rows.tables, *others):
        alike[_columns(table)].append(table.name)
    notes = [f"{some([*dict.fromkeys(names)], 2)}: {text}" for text, names in alike.items()]
    longer = [duration(seconds) for seconds in np.unique(rows.length[rows.length > rows.spacing]).tolist()]
    notes.append(f"A count covers {duration(rows.spacing)}{f', or in some rows {some(longer)}' * bool(longer)}.")
    usable = np.flatnonzero(((rows.time - grid.start) % DAY < grid.reported * grid.interval) & np.isfinite(rows.count))
    shown = usable[np.unique(np.linspace(0, len(usable) - 1, ROWS_SHOWN * bool(len(usable))).astype(int))].tolist()
    start, end = (pd.to_datetime(rows.time[shown] + after, unit="s") for after in (0, rows.length[shown]))
    where = [Table.where(*locate(rows.tables, row)) if rows.tables else "a sum of movements" for row in shown]
    listed = pd.DataFrame({"row": where, "link_id": [network.link_ids[link] for link in rows.link[shown]]})
    listed = listed.assign(start=start.astype(str), end=end.strftime("%H:%M:%S"), count=rows.count[shown])
    return Reading(notes, listed, snapped)


def _columns(table: Table) -> str:
    used = {role: title for role, title in table.titles.items() if role in ROLES and role in table}
    read = {title for column, title in table.titles.items() if column in ROLES or column in table.read or "+" in column}
    read |= {part for title in read for part in title.split(" + ")}
    ignored = [printable(text) for text in table.header if text.strip() and not {text, text.strip()} & read]
    pairs = [role if table.title(role).lower() == role else f"{role} from {table.title(role)}" for role in used]
    unread = f" Ignored: {some(ignored, 12)}." if ignored else ""
    return f"{', '.join(pairs)}. A time marks the {table.settings.stamps or 'start'} of its period.{unread}"


def implausible(name: str, network: Network, counts: Observations, spacing: int, interval: int) -> list[str]:
    """A warning with the likely cause, if most counters pass their roads' capacity on most days."""
    peaks = pd.DataFrame(np.fmax.reduce(counts.values, axis=2)).median().to_numpy()
    load = float(np.median(peaks / (network.peak_capacity[counts.links] * interval)))
    if load <= _PLAUSIBLE:
        return []
    cause = "The capacities may be too low, both directions summed, or the counts a running total."
    if spacing < 3600 and 0.05 < load * spacing / 3600 <= _PLAUSIBLE:
        cause = f'They may be rates per hour, not vehicles in {duration(spacing)}: if so, set count_unit = "per_hour".'
    return [f"{name}: at the median counter, the usual peak is {load:.1f} times the road's capacity. {cause}"]
