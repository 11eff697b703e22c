"""Testing the units of a network against its coordinates and against what roads are like."""

import re
from collections.abc import Mapping

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import units

LENGTHS = {name: units.METRES[name] for name in ("m", "foot", "km", "mile")}
SPEEDS = {name: units.METRES_PER_SECOND[name] for name in ("km/h", "mph", "m/s")}

_EARTH_RADIUS = 6_371_000.0
_DETOUR = 0.93, 1.4  # a link's length over the straight line; narrower than a mile is to a kilometre
_AGREEING = 0.6  # share of links that must be in that range
_PROJECTED = 100_000  # smaller coordinates may be those of a sketch
_UTM = re.compile(r"(?:epsg:)?(?:32[67]\d\d|269[0-2]\d|258[23]\d)|(?!.*\bf(?:ee|oo)?t).*\butm\b.*", re.IGNORECASE)
_SHORTEST, LONGEST_LINK = 10.0, 50_000.0  # metres: of the ninth decile of link lengths, and of their median
_SLOWEST, _USUAL, _FASTEST = 10 / 3.6, 60 / 3.6, 150 / 3.6  # metres per second, of the median link
_DUMMY_SPEED = 999


class Distances:
    """What the straight lines between the ends of links say about the unit of their lengths.

    Attributes:
        fitting: the length units under which most links are about as long as their straight lines.
        certain: whether the scale of the coordinates is known, so that ``fitting`` has at most one unit.
        crs: the system of the coordinates, as it is given or as they show it; "" if unknown.
    """

    def __init__(self, length: Floats, xy: Floats, tail: Ints, head: Ints, crs: str = "") -> None:
        """From (links,) lengths as written or NaN, (nodes, 2) coordinates and (links,) node positions."""
        self.fitting: list[str] = []
        self.certain, self.crs = False, crs
        start, end = xy[tail], xy[head]
        usable = np.isfinite(start + end).all(axis=1) & (start != end).any(axis=1) & (length != 0)
        if not usable.any():
            return
        start, step = start[usable], (end - start)[usable]
        points = np.concatenate([start, end[usable]])
        extent, distance = np.ptp(points, axis=0).max(), np.abs(np.median(points, axis=0)).max()
        if (np.abs(points) <= (180, 90)).all() and (crs.endswith("4326") or 4 * extent < min(distance, 20)):
            east = step[:, 0] * np.cos(np.radians(start[:, 1] + step[:, 1] / 2))
            straight, self.certain = _EARTH_RADIUS * np.radians(np.hypot(east, step[:, 1])), True
            self.crs = crs or "EPSG:4326"
        elif distance >= _PROJECTED:
            straight, self.certain = np.hypot(*step.T), bool(_UTM.fullmatch(crs))
        else:
            return
        ratio = (length[usable] / straight)[length[usable] > 0]
        for unit, metres in LENGTHS.items():
            for scale in (1.0,) if self.certain else (1.0, LENGTHS["foot"]):
                detour = ratio * metres / scale
                if ratio.size and np.mean((detour >= _DETOUR[0]) & (detour <= _DETOUR[1])) >= _AGREEING:
                    self.fitting.append(unit)


def speed_unit_beside(length_unit: str) -> str:
    """The speed unit that usually goes with a length unit."""
    return "mph" if units.METRES[length_unit] in (LENGTHS["foot"], LENGTHS["mile"]) else "km/h"


def check_lengths(source: str, length: Floats, unit: str, why: str, distances: Distances) -> None:
    """Refuse a length unit that the coordinates contradict, or that makes the links absurdly long or short.

    Args:
        length: (links,) as written.
        why: where the unit comes from, such as "as config.csv declares".
    """
    metres, length = units.METRES[unit], length[length > 0]
    if not length.size or metres in [LENGTHS[name] for name in distances.fitting]:
        return
    typical = float(np.median(length))
    # Projected coordinates may be in feet or stretched, so they can only tell small units from large ones.
    far = [name for name in LENGTHS if not 0.01 < LENGTHS[name] / metres < 100]
    if better := [name for name in distances.fitting if distances.certain or name in far]:
        fault = "which does not fit the distances between the nodes' coordinates"
    elif not _like_roads(length * metres):
        fault = "which is not plausible for a road"
        better = [name for name in far if _like_roads(length * LENGTHS[name])]
    else:
        return
    better.sort(key=lambda name: speed_unit_beside(name) != speed_unit_beside(unit))
    raise InputError(
        f'{source}: if lengths are in "{unit}", {why}, the median link is {_distance(typical * metres)} long, {fault}. '
        + _cure("length_unit", better, unit)
    )


def _like_roads(metres: Floats) -> bool:
    return bool(np.median(metres) <= LONGEST_LINK and np.quantile(metres, 0.9) >= _SHORTEST)


def check_speeds(source: str, speed: Floats, unit: str, why: str) -> None:
    """Refuse a speed unit that makes the (links,) free speeds, as written, absurd. Blanks and dummies are ignored."""
    speed = speed[(speed > 0) & (speed < _DUMMY_SPEED)]
    if not speed.size:
        return
    typical = float(np.median(speed))
    if not plausible(speed_given := typical * units.METRES_PER_SECOND[unit]):
        better = plausible_units({name: typical * size for name, size in SPEEDS.items()})
        raise InputError(
            f'{source}: if speeds are in "{unit}", {why}, the median free speed is {3.6 * speed_given:,.3g} km/h, '
            f"which is not plausible for a road. {_cure('speed_unit', better, unit)}"
        )


def plausible(speed: float) -> bool:
    """Whether a network's median free speed may be this many metres per second."""
    return _SLOWEST <= speed <= _FASTEST


def plausible_units(speeds: Mapping[str, float]) -> list[str]:
    """The units whose median speed, in metres per second, is plausible; the most likely first."""
    return sorted((name for name in speeds if plausible(speeds[name])), key=lambda n: abs(np.log(speeds[n] / _USUAL)))


def set_unit(setting: str, unit: str) -> str:
    """For example ``length_unit = "foot" (--length-unit foot)``."""
    return f'{setting} = "{unit}" (--{setting.replace("_", "-")} {unit})'


def _cure(setting: str, better: list[str], unit: str) -> str:
    believed = f'If "{unit}" is right, set {setting} = "{unit}": a setting is believed.'
    if not better:
        return f"No other unit fits, so correct the values in the file. {believed}"
    other = f', or "{better[1]}" if that is the unit' if len(better) > 1 else ""
    return f"Set {set_unit(setting, better[0])}{other}. {believed}"


def _distance(metres: float) -> str:
    return f"{metres / 1000:,.0f} km" if metres >= 10_000 else f"{metres:,.0f} m" if metres >= 10 else f"{metres:.2g} m"
