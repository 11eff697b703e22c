"""Networks in the TNTP format of the Transportation Networks collection."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import limits, units
from pdode_pyro.io.networks import unit_check
from pdode_pyro.io.networks.gmns import ReadNetwork, report_loops
from pdode_pyro.io.networks.roads import usual_storage
from pdode_pyro.io.networks.unit_check import LENGTHS, Distances, plausible, set_unit
from pdode_pyro.io.tables.spaced import Row, read_lines, spaced_table
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.graph import Network
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import listed, plural

_LINK_COLUMNS = ("init_node", "term_node", "capacity", "length", "free_flow_time")
_LANE_CAPACITY = 1800  # vehicles per hour; gives the number of lanes, which only sets the room for a queue
_LEAST_CAPACITY = 50  # vehicles per hour, of the median link
_TIME_UNITS = {1: "s", 60: "min", 3600: "h"}


def read_tntp(net: Path, node: Path | None, settings: Settings, warnings: list[str]) -> ReadNetwork:
    """Links are numbered from 1 in the order of the file, and zone k is node k. Appends to ``warnings``."""
    tags, heading, rows = _split(net, settings)
    zones = _whole_tag(tags, "NUMBER OF ZONES", net.name)
    limits.check_network(net.name, nodes=zones, links=len(rows))
    if "NUMBER OF LINKS" in tags and (stated := _whole_tag(tags, "NUMBER OF LINKS", net.name)) != len(rows):
        raise InputError(
            f"{net.name}: <NUMBER OF LINKS> is {stated:,}, but the file has {plural(len(rows), 'link')}. "
            "Check that the file is whole, or correct the number."
        )
    if zones < 2:
        raise InputError(f"{net.name}: there must be at least two zones, and <NUMBER OF ZONES> is {zones}. Correct it.")
    if "FIRST THRU NODE" not in tags:
        warnings.append(f"{net.name}: there is no <FIRST THRU NODE>, so routes may pass through every node.")
    first_through = _whole_tag({"FIRST THRU NODE": "1"} | tags, "FIRST THRU NODE", net.name)

    links = spaced_table(net, rows, _LINK_COLUMNS, settings)
    ends = _node_numbers(links, "init_node"), _node_numbers(links, "term_node")
    numbers = np.unique(np.concatenate([np.arange(1, zones + 1), *ends]))
    limits.check_network(net.name, nodes=len(numbers))
    tail, head = (np.searchsorted(numbers, end) for end in ends)
    capacity, length, time = (links.numbers(column) for column in _LINK_COLUMNS[2:])
    links.refuse(capacity <= 0, "capacity", "is not above zero", "Correct it, or remove the link if it is closed.")
    for column, values in (("length", length), ("free_flow_time", time)):
        links.refuse(values < 0, column, "is negative", "Correct it; 0 is allowed.")
    if np.median(capacity) < _LEAST_CAPACITY:
        warnings.append(
            f"{net.name}: the median capacity is {np.median(capacity):g}, which is read as vehicles per hour and lets "
            "almost nothing through. Some files fold the capacity into the column b: give real capacities."
        )
    hashes, xy = {net.name: links.digest}, np.full((len(numbers), 2), np.nan)
    if node is not None:
        points = spaced_table(node, _split(node, settings)[2], ("node", "x", "y"), settings)
        hashes[node.name], xy = points.digest, _coordinates(points, numbers, warnings)
    settings = _with_units(settings, net.name, heading, length, time, Distances(length, xy, tail, head), warnings)
    length, time = units.METRES[str(settings.length_unit)] * length, units.TNTP_SECONDS[str(settings.time_unit)] * time
    network = Network(
        node_ids=tuple(map(str, numbers.tolist())),
        node_xy=xy,
        centroid=numbers < first_through,
        zones={str(k + 1): (k,) for k in range(zones)},
        link_ids=tuple(str(k + 1) for k in range(len(links))),
        tail=tail,
        head=head,
        length=length,
        free_time=time,
        capacity=capacity / 3600,
        storage=usual_storage(length, np.maximum(np.rint(capacity / _LANE_CAPACITY), 1), capacity / 3600, time),
    )
    report_loops(network, net.name, warnings)
    return ReadNetwork(network, settings, net.name, net.name, hashes)


def _split(path: Path, settings: Settings) -> tuple[dict[str, str], str, list[Row]]:
    """The metadata by tag, all text above the first row in lower case, and the rows."""
    tags: dict[str, str] = {}
    heading: list[str] = []
    rows: list[Row] = []
    for number, text in read_lines(path, settings):
        values = text.partition("~")[0].replace(";", " ").split()
        if not rows and not (values and re.fullmatch(r"[-+.\d]+", values[0])):
            heading.append(text)
            if tag := re.match(r"<([^>]*)>([^~]*)", text):
                tags[" ".join(tag[1].upper().split())] = tag[2].strip("; \t")
        elif values:
            rows.append((number, values))
    return tags, " ".join(heading).lower(), rows


def _whole_tag(tags: dict[str, str], tag: str, source: str) -> int:
    if not re.fullmatch(r"[0-9]{1,12}", tags.get(tag, "")):
        raise InputError(f'{source}: <{tag}> is missing or not a whole number. Give it in a line such as "<{tag}> 24".')
    return int(tags[tag])


def _node_numbers(table: Table, column: str) -> Ints:
    values = table.numbers(column)
    bad = (values < 1) | (values > 2**53) | (values % 1 != 0)
    table.refuse(bad, column, "is not a node number", "Number the nodes from 1.")
    return values.astype(np.int64)


def _coordinates(points: Table, numbers: Ints, warnings: list[str]) -> Floats:
    """(nodes, 2) for the sorted (nodes,) ``numbers``; NaN for a node that is not listed."""
    points.unique_labels("node")
    located, xy = _node_numbers(points, "node"), np.full((len(numbers), 2), np.nan)
    used = np.isin(located, numbers)
    xy[np.searchsorted(numbers, located[used])] = np.column_stack([points.numbers("x"), points.numbers("y")])[used]
    if absent := [str(number) for number in np.setdiff1d(numbers, located)]:
        warnings.append(f"{points.name}: there are no coordinates for {listed(absent, 'node')}.")
    return xy


def _with_units(
    given: Settings, source: str, heading: str, length: Floats, time: Floats, distances: Distances, warnings: list[str]
) -> Settings:
    """The settings with each unit that they lack taken from the heading, else miles and minutes, and checked."""
    lengths = [word for word in re.findall(r"length\s*[(\[]\s*(\w+)", heading) if word in units.METRES]
    times = [word for word in re.findall(r"(?:time|fftt)\s*[(\[]\s*(\w+)", heading) if word in units.SECONDS]
    length_unit = given.length_unit or next(iter(lengths), "mile")
    time_unit = given.time_unit or next((_TIME_UNITS[units.SECONDS[word]] for word in times), "min")
    if (moving := (length > 0) & (time > 0)).any():
        _check_speed(given, source, length[moving], time[moving], length_unit, time_unit, warnings)
    if not given.length_unit:
        why = "as its heading says" if lengths else "the default"
        unit_check.check_lengths(source, length, length_unit, why, distances)
    assumed = [
        f'{setting} = "{unit}"'
        for setting, unit, stated in (("length_unit", length_unit, lengths), ("time_unit", time_unit, times))
        if not (stated or getattr(given, setting))
    ]
    if assumed:
        warnings.append(f"{source}: the file does not state its units. Assumed: {', '.join(assumed)}.")
    speed_unit = given.speed_unit or unit_check.speed_unit_beside(length_unit)
    return replace(given, length_unit=length_unit, time_unit=time_unit, speed_unit=speed_unit)


def _check_speed(
    given: Settings, source: str, length: Floats, time: Floats, length_unit: str, time_unit: str, warnings: list[str]
) -> None:
    """Refuse units that make the median speed absurd, and name better ones. If both are set, only warn."""
    pace, metres, seconds = float(np.median(length / time)), units.METRES[length_unit], units.TNTP_SECONDS[time_unit]
    if plausible(pace * metres / seconds):
        return
    fault = (
        f'{source}: with lengths in "{length_unit}" and times in "{time_unit}", the median free speed is '
        f"{3.6 * pace * metres / seconds:,.1f} km/h, which is not plausible for a road."
    )
    speeds = {
        "length_unit": {name: pace * size / seconds for name, size in LENGTHS.items()},
        "time_unit": {name: pace * metres / size for name, size in units.TNTP_SECONDS.items()},
    }
    unset = [setting for setting in speeds if not getattr(given, setting)]
    cures = [set_unit(setting, unit) for setting in unset for unit in unit_check.plausible_units(speeds[setting])[:1]]
    # A cure that makes the speed plausible by making the links hundreds of miles long would mislead.
    if len(unset) == 2 and np.median(length) * metres > unit_check.LONGEST_LINK:
        shorter = [name for name in LENGTHS if LENGTHS[name] < metres / 100]
        both = [
            (a, b) for a in shorter for b, size in units.TNTP_SECONDS.items() if plausible(pace * LENGTHS[a] / size)
        ]
        cures = [f"{set_unit('length_unit', a)} with {set_unit('time_unit', b)}" for a, b in both[:2]] or cures
    if cures or len(unset) == 2:
        cure = " or ".join(cures) or "length_unit and time_unit"
        raise InputError(f"{fault} Set {cure}. If you set both, they are believed.")
    warnings.append(f"{fault} Check length_unit and time_unit.")
