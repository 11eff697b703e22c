"""Parts that the built-in cases share."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats
from pdode_pyro.io.problem import Supply, read_supply


class Node(NamedTuple):
    """A row of node.csv."""

    node_id: str
    x_coord: float
    y_coord: float
    zone_id: str = ""


class Link(NamedTuple):
    """A row of link.csv, in miles and hours. Capacity and jam density are per lane."""

    link_id: str
    from_node_id: str
    to_node_id: str
    length: float
    lanes: int
    free_speed: float
    capacity: float
    facility_type: str
    jam_density: float = 200
    directed: int = 1


def gmns_files(name: str, nodes: Sequence[Node], links: Sequence[Link]) -> dict[str, bytes]:
    """The content of node.csv, link.csv and config.csv."""
    tables = {
        "node.csv": pd.DataFrame(nodes),
        "link.csv": pd.DataFrame(links),
        "config.csv": pd.DataFrame([{"dataset_name": name, "long_length": "mi", "speed": "mph"}]),
    }
    return {file: table.to_csv(index=False, lineterminator="\n").encode() for file, table in tables.items()}


def supply_from(files: dict[str, bytes], pairs: Sequence[tuple[str, str]], **settings: Any) -> Supply:
    """Pass the files through the ordinary reader, so that a case in memory equals its saved folder."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        return read_supply(folder, pairs=pairs, **settings)


def triangle(intervals: int, peak_at: float, edge: float) -> Floats:
    """(intervals,) a profile that rises from ``edge`` to 1 at position ``peak_at`` and falls back to ``edge``."""
    return np.interp(np.arange(intervals), [0, peak_at, intervals - 1], [edge, 1.0, edge])
