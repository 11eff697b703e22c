"""The settings of pdode.toml as flags. None means not given; the readers parse and check the values."""

from dataclasses import fields
from typing import Annotated, Any

from typer import Context, Option

from pdode_pyro.network.settings import Settings

_PANEL = "Settings (these override pdode.toml)"
_FIT = "Settings of the fit"
_PAPER = "Settings of the paper's algorithm"
_FILES = "Settings for reading the files"
_LONG = "Long fits"

METHODS = "svi (the default), nuts, w2, l1, l2, kl, bhattacharyya or deterministic."


def given_settings(context: Context) -> dict[str, Any]:
    """Those of a command's flags that are settings, and were given."""
    names = {field.name for field in fields(Settings)}
    return {name: value for name, value in context.params.items() if name in names and value not in (None, (), [])}


def _setting(metavar: str, text: str, panel: str = _PANEL) -> object:
    return Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _switch(flags: str, text: str) -> object:
    """Both forms are flags, so that either can override pdode.toml."""
    return Option(flags, help=text, rich_help_panel=_FIT, show_default=False)


Start = Annotated[str | None, _setting("HH:MM", "Start of the window. Default: that of the counts.")]
End = Annotated[str | None, _setting("HH:MM", "End of the window. Default: that of the counts.")]
Interval = Annotated[str | None, _setting("TIME", "Length of an interval, such as 15min. Default: that of the data.")]
Warmup = Annotated[str | None, _setting("TIME", "Unreported time before the window. Default: the longest trip.")]
Days = Annotated[str | None, _setting("DAYS", "all (the default), weekdays, weekends, or names such as tue,wed.")]
ExcludeDates = Annotated[list[str] | None, _setting("DATES", "Dates to leave out, such as 2026-01-05,2026-01-06.")]
Paths = Annotated[int | None, _setting("N", "Most routes per OD pair. Default: 3.")]
ExtraPaths = Annotated[int | None, _setting("N", "Most routes to add to a pair around queues. Default: 2.")]
Theta = Annotated[float | None, _setting("X", "Logit dispersion per second of travel time. Default: 0.01.")]
RouteChoice = Annotated[str | None, _setting("NAME", "equilibrium, habit (ignores queues) or auto (the default).")]
TimeStep = Annotated[str | None, _setting("TIME", "The loader's step, such as 5s. Default: chosen from the links.")]
Seed = Annotated[int | None, _setting("N", "Seed of every random draw. Default: 0.")]

Method = Annotated[str | None, _setting("NAME", METHODS, _FIT)]
Loading = Annotated[str | None, _setting("NAME", "corrected for queues (the default), or the plain dar.", _FIT)]
UseSpeeds = Annotated[bool | None, _switch("--speeds/--no-speeds", "Follow observed speeds and times. Default: on.")]
KeepCapacities = Annotated[
    bool | None,
    _switch("--keep-capacities/--no-keep-capacities", "Keep queues that the counts contradict. Default: off."),
]
Factors = Annotated[int | None, _setting("N", "Day factors that move demand together; 0 for none. Default: 2.", _FIT)]
Starts = Annotated[int | None, _setting("N", "Fits from different beginnings. Default: up to 8 with queues.", _FIT)]
Iterations = Annotated[int | None, _setting("N", "Most outer iterations (20; 6 if very large), or epochs (100).", _FIT)]
Draws = Annotated[int | None, _setting("N", "Draws from the posterior. Default: by method and size.", _FIT)]
Bootstrap = Annotated[int | None, _setting("N", "Refits that give a distance method intervals. Default: 0.", _FIT)]

Optimizer = Annotated[
    str | None,
    _setting("NAME", "adagrad, adam, adadelta or sgd; not for svi or nuts. Default: lbfgs.", _PAPER),
]
LearningRate = Annotated[float | None, _setting("X", "Step size. Default: set for each optimizer.", _PAPER)]
BatchDays = Annotated[int | None, _setting("N", "Days in a mini-batch. Default: 20.", _PAPER)]

Resume = Annotated[bool, Option("--resume", help="Go on with an interrupted fit to this --out.", rich_help_panel=_LONG)]
Scheduler = Annotated[str | None, _setting("ADDRESS", "A Dask scheduler whose workers share the fit.", _LONG)]

LengthUnit = Annotated[str | None, _setting("UNIT", "km, m, mile or foot. Default: that of config.csv.", _FILES)]
SpeedUnit = Annotated[str | None, _setting("UNIT", "km/h, mph or m/s. Default: that of config.csv.", _FILES)]
Encoding = Annotated[
    str | None, _setting("NAME", "Text encoding of the files, such as cp1252. Default: detected.", _FILES)
]
Decimal = Annotated[str | None, _setting("MARK", "Decimal mark, a point or a comma. Default: detected.", _FILES)]
DateOrder = Annotated[str | None, _setting("ORDER", "dmy or mdy, for dates such as 03/04/2026.", _FILES)]
