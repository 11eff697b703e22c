"""Writing a day's demand as the GMNS demand files that Path4GMNS and DTALite read: one file to a period."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.io.matrices.matrix import ENDS, interval_tags
from pdode_pyro.io.tables.spreadsheet import write_csv
from pdode_pyro.network.timegrid import DAY, TimeGrid, late_clock

_AGENTS = """agents:
  - type: a
    name: auto
    vot: 10
    flow_type: 0
    pce: 1
    free_speed: 60
    use_link_ffs: true
"""


def fits_settings(grid: TimeGrid) -> bool:
    """Whether Path4GMNS can state the intervals as periods, which are whole minutes that end before midnight."""
    return not (grid.start % 60 or grid.interval % 60) and grid.start + grid.reported * grid.interval < DAY


def write_gmns_day(folder: Path, pairs: Sequence[tuple[str, str]], grid: TimeGrid, volume: Floats) -> list[str]:
    """Write (pairs, intervals) vehicles as demand.csv for the window and a file per interval. Gives their names."""
    ends, tags = pd.DataFrame(list(pairs), columns=list(ENDS)), interval_tags(grid)
    files = {"demand.csv": (volume.sum(axis=1), grid.start, grid.reported * grid.interval)}
    for k, tag in enumerate(tags):
        files[f"demand_{tag}.csv"] = volume[:, k], (grid.start + k * grid.interval) % DAY, grid.interval
    for name, (trips, start, length) in files.items():
        table = ends.assign(volume=trips, start=late_clock(start), end=late_clock(start + length))
        write_csv(table, folder / name, float_format="%.4f")
    if not fits_settings(grid):
        return list(files)
    (folder / "settings.yml").write_text(_settings(grid, tags), encoding="utf-8")
    return [*files, "settings.yml"]


def _settings(grid: TimeGrid, tags: list[str]) -> str:
    last = late_clock(grid.start + grid.reported * grid.interval).replace(":", "")[:4]
    spans = zip(tags, [*tags[1:], last], strict=True)
    periods = "".join(f'  - period: p{tag}\n    time_period: "{tag}-{end}"\n' for tag, end in spans)
    files = "".join(f"  - file_name: demand_{tag}.csv\n    period: p{tag}\n    agent_type: a\n" for tag in tags)
    return f"{_AGENTS}\ndemand_periods:\n{periods}\ndemand_files:\n{files}"
