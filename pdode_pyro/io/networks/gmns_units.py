"""The units of GMNS tables: from the settings, config.csv, or what the tables themselves show."""

from dataclasses import dataclass, replace

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.io import units
from pdode_pyro.io.networks.unit_check import LENGTHS, SPEEDS, Distances, check_lengths, check_speeds, speed_unit_beside
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings

CONFIG_COLUMNS = (), ("long_length", "speed", "crs")
TELLING_COLUMNS = ("osm_way_id", "vdf_length_mi", "vdf_free_speed_mph")


@dataclass(frozen=True)
class Declared:
    """Units that a source claims, which are checked unless a setting replaces them.

    Attributes:
        why: completes 'lengths are in "km", ...'.
        crs: of the coordinates; "" if unknown.
    """

    length_unit: str
    speed_unit: str
    why: str
    crs: str = ""


def parse_config(config: Table, settings: Settings) -> Declared:
    """The units of config.csv. One that ``settings`` replaces is not read."""
    if len(config) > 1 and not (settings.length_unit and settings.speed_unit):
        config.fail(np.arange(1, len(config)), "there is a second row of settings", "Keep one.")

    def unit(column: str, known: dict[str, float], examples: str) -> str:
        (word,) = config.words(column)
        cure = f"Write {examples} in a column {column}."
        config.refuse(np.array([word not in known]), column, "is not a known unit", cure)
        return word

    return Declared(
        settings.length_unit or unit("long_length", units.METRES, "km, m, mile or foot"),
        settings.speed_unit or unit("speed", units.METRES_PER_SECOND, "kph, mph or m/s"),
        f"as {config.name} declares",
        config.labels("crs", optional=True)[0],
    )


def with_units(
    settings: Settings,
    declared: Declared | None,
    links: Table,
    minutes: Floats,
    distances: Distances,
    warnings: list[str],
) -> Settings:
    """``settings`` with both units. Those that it did not have are checked. Appends to ``warnings``.

    Args:
        minutes: (links,) free-flow times where the table gives them, else NaN.
    """
    if settings.length_unit and settings.speed_unit:
        return settings
    length, speed = (links.numbers(column, optional=True) for column in ("length", "free_speed"))
    if declared is None:
        declared = _shown(settings, links, minutes, distances)
        warnings.append(
            f'There is no config.csv, so lengths are read in "{declared.length_unit}" and speeds in '
            f'"{declared.speed_unit}", {declared.why}. Set length_unit and speed_unit if that is wrong.'
        )
    if not settings.length_unit:
        check_lengths(links.name, length, declared.length_unit, declared.why, distances)
    if not settings.speed_unit:
        check_speeds(links.name, speed, declared.speed_unit, declared.why)
    length_unit, speed_unit = settings.length_unit or declared.length_unit, settings.speed_unit or declared.speed_unit
    return replace(settings, length_unit=length_unit, speed_unit=speed_unit)


def _shown(settings: Settings, links: Table, minutes: Floats, distances: Distances) -> Declared:
    """The units of a folder without config.csv."""
    length, speed = (links.numbers(column, optional=True) for column in ("length", "free_speed"))
    osm = "osm_way_id" in links
    if settings.length_unit:
        length_unit, why = settings.length_unit, "going by length_unit"
    elif unit := _unit_of(length, LENGTHS["mile"] * links.numbers("vdf_length_mi", optional=True), LENGTHS):
        length_unit, why = unit, "going by vdf_length_mi"
    elif distances.certain and distances.fitting:
        length_unit, why = distances.fitting[0], "going by the nodes' coordinates"
    elif osm:
        length_unit, why = "m", "as osm2gmns writes them"
    else:
        raise InputError(
            f"config.csv: there is no such file, and {links.name} does not show its units. Add it, with the columns "
            "long_length, speed, or set length_unit and speed_unit (--length-unit, --speed-unit). "
            'Path4GMNS assumes "mile" and "mph".'
        )
    timed = units.METRES[length_unit] * length / np.where(minutes > 0, 60 * minutes, np.nan)
    speed_unit = (
        settings.speed_unit
        or _unit_of(speed, SPEEDS["mph"] * links.numbers("vdf_free_speed_mph", optional=True), SPEEDS)
        or _unit_of(speed, timed, SPEEDS)
        or speed_unit_beside(length_unit)
    )
    return Declared(length_unit, speed_unit, "as osm2gmns writes them" if osm and length_unit == "m" else why)


def _unit_of(written: Floats, known: Floats, sizes: dict[str, float]) -> str | None:
    """The unit that turns most of the (links,) ``written`` values into the ``known`` ones, in metres and seconds."""
    both = (written > 0) & (known > 0)
    if not both.any():
        return None
    size = np.median(known[both] / written[both])
    return next((name for name in sizes if abs(size / sizes[name] - 1) < 0.05), None)
