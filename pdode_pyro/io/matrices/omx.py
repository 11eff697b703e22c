"""Reading Open Matrix (OMX 0.2) files: HDF5 with matrices under /data and zone mappings under /lookup."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py  # type: ignore[import-untyped]
import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.matrices.listed import Period
from pdode_pyro.io.matrices.matrix import ENDS, Matrix, cell_table
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.text import file_hash
from pdode_pyro.network.timegrid import late_clock
from pdode_pyro.wording import did_you_mean, plural, some

ZONE_MAPPING = "zone_id"

_CELLS_AT_ONCE = 4_000_000
_LONGEST_ID = 4096


def read_omx(path: Path, choice: str) -> Matrix:
    """Read the cells that hold trips.

    Args:
        choice: "MATRIX", "MATRIX+MATRIX" for their sum, either followed by "@MAPPING", or "" if the file leaves none.
    """
    try:
        # Given a path, HDF5 would lock the file, or clash with the flags under which the caller has it open.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return _read(file, path, choice)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path.name}: the file is damaged, or is not OMX with zlib compression. Export it again as OMX, or as CSV."
        ) from error


def _read(file: h5py.File, path: Path, choice: str) -> Matrix:
    matrices, mappings = (_members(file, group, path.name) for group in ("data", "lookup"))
    if not matrices:
        raise InputError(f"{path.name}: there is no matrix under /data. Export it again as OMX, or as CSV.")
    wanted, _, mapping = (choice, "", "") if choice in matrices else choice.partition("@")
    layers = _choose_matrices(path, matrices, wanted)
    size = _size(path.name, {name: matrices[name] for names in layers.values() for name in names})
    zones = _zones(path, mappings, f"{path}:{wanted}", mapping, size)

    spreads = {_period(data): name for name, data in matrices.items() if _attribute(data, "statistic") == "sd"}
    flats, volumes, sds, held = [], [], [], 0
    for period, names in layers.items():
        flat, volume = _trips(path.name, [matrices[name] for name in names], zones, held)
        sd = np.full(len(flat), np.nan)
        if period and period in spreads and len(names) == 1:
            _size(path.name, {name: matrices[name] for name in (*names, spreads[period])})
            where, values = _trips(path.name, [matrices[spreads[period]]], zones, held)
            sd = pd.Series(values, where).reindex(flat, fill_value=0.0).to_numpy()
        flats.append(flat)
        volumes.append(volume)
        sds.append(sd)
        held += len(flat)

    layer = np.repeat(np.arange(len(layers)), [len(flat) for flat in flats])
    columns = {end: (zones, ids) for end, ids in zip(ENDS, np.divmod(np.concatenate(flats), size), strict=True)}
    periods = tuple(period for period in layers if period)
    if periods:
        columns |= {side: ([late_clock(p[k]) for p in periods], layer) for k, side in enumerate(("start", "end"))}
    titles = ["+".join(names) for names in layers.values()]
    name = f"{path.name}:{choice}" if choice else path.name
    table = cell_table(name, file_hash(path), columns, lambda cell: f'matrix "{titles[layer[cell]]}"')
    return Matrix(table, np.concatenate(volumes), np.concatenate(sds), True, tuple(zones), periods)


def _members(file: h5py.File, group: str, source: str) -> dict[str, h5py.Dataset]:
    """The arrays of a group. Nothing that points elsewhere is opened, since it could name any file."""

    def held(parent: h5py.Group, name: str) -> Any:
        member = parent[name] if isinstance(parent.get(name, getlink=True), h5py.HardLink) else None
        if member is None or (isinstance(member, h5py.Dataset) and (member.is_virtual or member.external)):
            raise InputError(
                f"{source}: {parent.name.rstrip('/')}/{name} is a link to data held elsewhere, which is not followed. "
                "Save the file with the matrices and mappings themselves in it."
            )
        return member

    members = {name: held(file[group], name) for name in held(file, group)} if group in list(file) else {}
    arrays = {name: data for name, data in members.items() if isinstance(data, h5py.Dataset)}
    for data in arrays.values():
        size = np.prod(data.chunks or 0, dtype=float) * data.dtype.itemsize
        limits.check(source, size, limits.OMX_CHUNK_BYTES, f"bytes in the chunks of {data.name}", "Save smaller ones.")
    return arrays


def _attribute(data: h5py.Dataset, name: str) -> str:
    value = data.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _period(data: h5py.Dataset) -> Period | None:
    """The start and end that an export states, in seconds after midnight."""
    start, end = (cells.time_of_day(_attribute(data, name)) for name in ("start", "end"))
    return None if start is None or end is None or end <= start or not _attribute(data, "statistic") else (start, end)


def _choose_matrices(path: Path, matrices: dict[str, h5py.Dataset], wanted: str) -> dict[Period | None, list[str]]:
    """By period, the names of the matrices to add up."""
    listed = some(list(matrices), 20)
    if wanted:
        names = [wanted] if wanted in matrices else wanted.split("+")
        if unknown := [name for name in names if name not in matrices]:
            hint = did_you_mean(unknown[0], matrices)
            raise InputError(f'{path.name}: there is no matrix "{unknown[0]}". It has {listed}. {hint}'.strip())
        if len(set(names)) < len(names):
            raise InputError(f'{path.name}: "{wanted}" names a matrix twice. Name each once.')
    elif len(matrices) == 1 or all(_period(data) for data in matrices.values()):
        names = [name for name, data in matrices.items() if _attribute(data, "statistic") != "sd"] or list(matrices)
    else:
        first, second, *_ = matrices
        raise InputError(
            f"{path.name}: there are {len(matrices)} matrices ({listed}). Name the one that holds the trips, as in "
            f'"{path}:{first}", or several to add up, as in "{path}:{first}+{second}".'
        )
    layers: dict[Period | None, list[str]] = {}
    for name in names:
        if _attribute(matrices[name], "statistic") == "sd":
            raise InputError(f'{path.name}: matrix "{name}" holds standard deviations. Name one that holds trips.')
        layers.setdefault(_period(matrices[name]), []).append(name)
    if None in layers and len(layers) > 1:
        raise InputError(f'{path.name}: only some of "{wanted}" state a period, so they cannot be added. Name fewer.')
    return layers


def _size(source: str, matrices: dict[str, h5py.Dataset]) -> int:
    """The number of zones, checked before any cell is read."""
    first = next(iter(matrices.values())).shape
    for name, data in matrices.items():
        if data.ndim != 2 or data.shape != (first[0], first[0]) or not first[0] or data.dtype.kind not in "iuf":
            raise InputError(
                f'{source}: matrix "{name}" has shape {data.shape} and type {data.dtype}. Give square matrices of '
                "numbers, all of one size."
            )
    limits.check_matrix(source, zones=first[0])
    limits.check(source, len(matrices) * first[0] ** 2, limits.OMX_CELLS, "cells in all", limits.SMALLER_MATRIX)
    return int(first[0])


def _zones(path: Path, mappings: dict[str, h5py.Dataset], chosen: str, wanted: str, size: int) -> list[str]:
    """The id of each row and column."""
    if not mappings:
        raise InputError(
            f"{path.name}: there is no zone mapping, so the zone of each row is unknown, and zones are never matched "
            'by position. Export it with its zone ids, or add them with openmatrix: create_mapping("zone_id", ids).'
        )
    listed = some(list(mappings), 20)
    if wanted and wanted not in mappings:
        raise InputError(f'{path.name}: there is no mapping "{wanted}". Name one of {listed}.')
    names = [wanted] if wanted else [ZONE_MAPPING] if ZONE_MAPPING in mappings else list(mappings)
    labels = [_labels(mappings[name], size) for name in names]
    if any(other != labels[0] for other in labels):
        raise InputError(
            f"{path.name}: there are {len(names)} zone mappings that differ ({listed}). Name the one that holds the "
            f'network\'s zone ids, as in "{chosen}@{names[0]}".'
        )
    zones = labels[0]
    if not zones or "" in zones:
        raise InputError(
            f'{path.name}: mapping "{names[0]}" does not give a whole number or a text for each of the '
            f"{plural(size, 'zone')}. Save it with one id for each row."
        )
    zone, times = Counter(zones).most_common(1)[0]
    if times > 1:
        raise InputError(f'{path.name}: mapping "{names[0]}" has the zone "{zone}" {times} times. List each once.')
    return zones


def _labels(data: h5py.Dataset, size: int) -> list[str]:
    """No labels if the mapping does not fit."""
    if data.shape not in ((size,), (size, 1), (1, size)) or data.dtype.itemsize > _LONGEST_ID:
        return []
    if h5py.check_string_dtype(data.dtype):
        return [cells.clean(text.decode(errors="replace")) for text in data[()].ravel()]
    values = data[()].ravel().tolist() if data.dtype.kind in "iuf" else []
    return [str(int(value)) if float(value).is_integer() else "" for value in values]


def _trips(source: str, parts: Sequence[h5py.Dataset], zones: Sequence[str], held: int) -> tuple[Ints, Floats]:
    """(cells,) the flat position and the value of each cell of the sum that is not zero, beside ``held``."""
    size, flats, values = len(zones), [], []
    step = max(_CELLS_AT_ONCE // size, 1)
    for top in range(0, size, step):
        total = np.zeros((min(step, size - top), size))
        for data in parts:
            block = data[top : top + step]
            if np.ndim(absent := data.attrs.get("NA", 0)) <= 1 and np.asarray(absent).dtype.kind in "iuf":
                absent = np.asarray(absent).astype(block.dtype) if block.dtype.kind == "f" else np.asarray(absent)
                block = np.where(np.isin(block, absent) | (np.isnan(block) & np.isnan(absent).any()), 0, block)
            if (bad := np.argwhere(~(np.isfinite(block) & (block >= 0)))).size:
                row, column = bad[0]
                raise InputError(
                    f'{source}: matrix "{data.name.rpartition("/")[2]}" has {block[row, column]:g} from zone '
                    f'"{zones[top + row]}" to zone "{zones[column]}". Give a number of trips, zero or more.'
                )
            total += block
        flat = np.flatnonzero(total)
        held += len(flat)
        limits.check_matrix(source, cells=held)
        flats.append(flat + top * size)
        values.append(total.ravel()[flat])
    return np.concatenate(flats), np.concatenate(values)
