"""Writing a day's demand as the GMNS demand files that Path4GMNS and DTALite read."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.io.matrices.matrix import ENDS, interval_tags
from pdode_pyro.io.networks.streets import REVERSE
from pdode_pyro.io.outputs.exported import Cells
from pdode_pyro.io.tables.spreadsheet import write_csv
from pdode_pyro.io.units import METRES
from pdode_pyro.network.timegrid import DAY, TimeGrid, late_clock

_DTALITE = (
    "number_of_iterations,number_of_processors,demand_period_starting_hours,demand_period_ending_hours,"
    "base_demand_mode,route_output,log_file,odme_mode,odme_vmt\n20,1,{:g},{:g},0,0,0,0,0\n"
)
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


def write_gmns_day(folder: Path, cells: Cells, volume: Floats) -> list[str]:
    """Write (pairs, intervals) vehicles as demand.csv for the window and a file per interval. Gives all names."""
    grid, ends = cells.grid, pd.DataFrame(list(cells.pairs), columns=list(ENDS))
    window, tags = grid.reported * grid.interval, interval_tags(grid)

    def table(trips: Floats, start: int, length: int) -> pd.DataFrame:
        return ends.assign(volume=trips, start=late_clock(start), end=late_clock(start + length))

    files: dict[str, pd.DataFrame | str] = {"demand.csv": table(volume.sum(axis=1), grid.start, window)}
    for k, tag in enumerate(tags):
        files[f"demand_{tag}.csv"] = table(volume[:, k], (grid.start + k * grid.interval) % DAY, grid.interval)
    # DTALite stops at the first row of a file with more than three columns.
    files["dtalite/demand.csv"] = ends.assign(volume=volume.sum(axis=1))
    files["dtalite/settings.csv"] = _DTALITE.format(grid.start / 3600, (grid.start + window) / 3600)
    if fits_settings(grid):
        edges = [*tags, late_clock(grid.start + window).replace(":", "")[:4]]
        files["settings.yml"] = _settings([edges[0], edges[-1]], ["demand.csv"], _for_window(cells, window))
        files["path4gmns/settings.yml"] = _settings(edges, [f"../demand_{tag}.csv" for tag in tags])
        files["path4gmns/node.csv"], files["path4gmns/link.csv"] = _network(cells)
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            write_csv(content, folder / name, float_format="%.4f" if "demand" in name else "%.10g")
    return list(files)


def _settings(edges: list[str], names: list[str], more: str = "") -> str:
    periods = "".join(f'  - period: p{tag}\n    time_period: "{tag}-{end}"\n{more}' for tag, end in pairwise(edges))
    files = "".join(
        f"  - file_name: {name}\n    period: p{tag}\n    agent_type: a\n"
        for name, tag in zip(names, edges, strict=False)
    )
    return f"{_AGENTS}\ndemand_periods:\n{periods}\ndemand_files:\n{files}"


def _for_window(cells: Cells, window: int) -> str:
    """Path4GMNS holds a period's trips against the capacity of an hour, unless an event gives each link a factor."""
    links = [label for label in cells.network["link"].data.tolist() if not label.endswith(REVERSE)]
    rows = "".join(
        f"        - {{link_id: {json.dumps(label)}, capacity_ratio: {window / 3600:.6g}}}\n" for label in links
    )
    return f"    special_event:\n      name: hours of the window\n      enable: true\n      affected_links:\n{rows}" * (
        window != 3600
    )


def _network(cells: Cells) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In miles, with the columns that each period needs: a BPR function with the capacity of one interval."""
    network, hours = cells.network, cells.grid.interval / 3600
    zone = dict(zip(network["zone_node"].data.tolist(), network["zone"].data.tolist(), strict=True))
    nodes = pd.DataFrame(
        {"node_id": network["node"].data, "x_coord": network["x"].data, "y_coord": network["y"].data}
    ).fillna(0)
    miles, minutes, capacity = (
        network["length"].data / METRES["mile"],
        network["free_time"].data / 60,
        3600 * network["capacity"].data,
    )
    links = {
        "link_id": network["link"].data,
        "from_node_id": network["from_node"].data,
        "to_node_id": network["to_node"].data,
    }
    links |= {
        "length": miles,
        "lanes": 1,
        "free_speed": np.divide(60 * miles, minutes, out=np.full(len(miles), 60.0), where=minutes > 0),
        "capacity": capacity.round(),
    }
    each = {"alpha": 0.15, "beta": 4, "mu": 1000, "fftt": minutes, "cap": capacity * hours}
    links |= {f"VDF_{name}{k + 1}": x for k in range(cells.grid.reported) for name, x in each.items()}
    return nodes.assign(zone_id=nodes["node_id"].map(zone)), pd.DataFrame(links)
