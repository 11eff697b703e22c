"""The settings of pdode.toml as flags. None means not given; the readers parse and check the values."""

from typing import Annotated

from typer import Option

_PANEL = "Settings (these override pdode.toml)"


def _setting(metavar: str, text: str) -> object:
    return Option(metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False)


Start = Annotated[str | None, _setting("HH:MM", "Start of the window. Default: that of the counts.")]
End = Annotated[str | None, _setting("HH:MM", "End of the window. Default: that of the counts.")]
Interval = Annotated[str | None, _setting("TIME", "Length of an interval, such as 15min. Default: that of the data.")]
Warmup = Annotated[str | None, _setting("TIME", "Unreported time before the window. Default: the longest trip.")]
Days = Annotated[str | None, _setting("DAYS", "all (the default), weekdays, weekends, or names such as tue,wed.")]
ExcludeDates = Annotated[list[str] | None, _setting("DATES", "Dates to leave out, such as 2026-01-05,2026-01-06.")]
Paths = Annotated[int | None, _setting("N", "Most routes per OD pair. Default: 3.")]
Theta = Annotated[float | None, _setting("X", "Logit dispersion per second of travel time. Default: 0.01.")]
TimeStep = Annotated[str | None, _setting("TIME", "The loader's step, such as 5s. Default: chosen from the links.")]
Method = Annotated[str | None, _setting("NAME", "svi (the default) or w2.")]
Seed = Annotated[int | None, _setting("N", "Seed of every random draw. Default: 0.")]

LengthUnit = Annotated[str | None, _setting("UNIT", "km, m, mile or foot. Default: that of config.csv.")]
SpeedUnit = Annotated[str | None, _setting("UNIT", "km/h, mph or m/s. Default: that of config.csv.")]
Encoding = Annotated[str | None, _setting("NAME", "Text encoding of the files, such as cp1252. Default: detected.")]
Decimal = Annotated[str | None, _setting("MARK", "Decimal mark, a point or a comma. Default: detected.")]
DateOrder = Annotated[str | None, _setting("ORDER", "dmy or mdy, for dates such as 03/04/2026.")]
