"""Writing demand as an Open Matrix (OMX 0.2) file, with one matrix for each statistic and interval."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py  # type: ignore[import-untyped]
import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.io.matrices.matrix import interval_tags
from pdode_pyro.io.matrices.omx import ZONE_MAPPING
from pdode_pyro.io.outputs.exported import Cells
from pdode_pyro.network.timegrid import DAY, late_clock

_WRITER = b"pdode-pyro"
_SMALL_INTEGER = re.compile(r"0|[1-9][0-9]{0,8}")
_CELLS_IN_CHUNK = 65_536


def has_integer_ids(zones: Sequence[str]) -> bool:
    """Whether each id comes back unchanged from a 32-bit integer, as 7 does and 007 does not."""
    return all(_SMALL_INTEGER.fullmatch(zone) for zone in zones)


def omx_image(cells: Cells, statistics: Mapping[str, Floats]) -> bytes:
    """The bytes of the file. Origins are rows, and a pair that is not among the ``cells`` is zero.

    Args:
        statistics: by name, (pairs, intervals) vehicles per interval.
    """
    integers, size, image = has_integer_ids(cells.zones), len(cells.zones), io.BytesIO()
    grid, zones = cells.grid, sorted(cells.zones, key=int) if integers else cells.zones
    position = {zone: k for k, zone in enumerate(zones)}
    rows, columns = np.array([(position[origin], position[destination]) for origin, destination in cells.pairs]).T
    with h5py.File(image, "w") as file:
        file.attrs["OMX_VERSION"], file.attrs["OMX_CREATED_WITH"] = np.bytes_("0.2"), np.bytes_(_WRITER)
        file.attrs["SHAPE"] = np.array([size, size], dtype=np.int32)
        data, lookup = file.create_group("data"), file.create_group("lookup")
        if integers:
            lookup[ZONE_MAPPING] = np.array([int(zone) for zone in zones], dtype=np.int32)
        else:
            lookup[ZONE_MAPPING] = np.array([zone.encode() for zone in zones])
            lookup["zone_number"] = np.arange(1, size + 1, dtype=np.int32)
        square, chunks = np.zeros((size, size)), (min(max(_CELLS_IN_CHUNK // size, 1), size), size)
        for statistic, values in statistics.items():
            for k, tag in enumerate(interval_tags(grid)):
                square[rows, columns] = values[:, k]
                matrix = data.create_dataset(
                    f"{statistic}_{tag}", data=square, chunks=chunks, compression="gzip", compression_opts=1
                )
                start = (grid.start + k * grid.interval) % DAY
                stated = {"statistic": statistic, "start": late_clock(start), "end": late_clock(start + grid.interval)}
                matrix.attrs.update({name: np.bytes_(text) for name, text in stated.items()})
    return image.getvalue()


def is_export(path: Path) -> bool:
    """Whether the file is one that `omx_image` made, with no matrix added since."""
    try:
        with h5py.File(path, "r", locking=False) as file:

            def held(name: str) -> bool:
                return isinstance(file.get(name, getlink=True), h5py.HardLink)

            if file.attrs.get("OMX_CREATED_WITH") != _WRITER or not held("data"):
                return False
            return all(held(f"data/{name}") and "statistic" in file["data"][name].attrs for name in file["data"])
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return False
