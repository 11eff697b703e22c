"""Names of units, and their size in metres and seconds."""

_FOOT, _MILE = 0.3048, 1609.344

METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), _FOOT),
    **dict.fromkeys(("mi", "mile", "miles"), _MILE),
}
METRES_PER_SECOND = {
    **dict.fromkeys(("m/s", "mps"), 1.0),
    **dict.fromkeys(("km/h", "kph", "kmh", "kmph", "km/hr"), 1000 / 3600),
    **dict.fromkeys(("mph", "mi/h"), _MILE / 3600),
    **dict.fromkeys(("ft/s", "fps"), _FOOT),
}
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
}
TNTP_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "0.01h": 36.0}
