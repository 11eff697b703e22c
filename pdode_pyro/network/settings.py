"""Every setting of a problem and of its fit."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Parsed settings, as given in pdode.toml, by flag or by keyword. Times are in seconds.

    Attributes:
        start, end: the window, after midnight; ``end`` may pass 24 hours. None takes the span of the counts.
        interval: None takes the spacing of the counts.
        warmup: None covers the longest trip.
        days: "all", "weekdays", "weekends", or day names.
        exclude_dates: ISO dates to leave out.
        paths: most routes per OD pair.
        theta: logit dispersion, per second of travel time.
        time_step: the loader's step. None chooses it from the interval and the links.
        method: how to fit.
        seed: of every random draw.
        length_unit, speed_unit: of the input tables. None takes them from config.csv.
        encoding, decimal, date_order: how the input files are written. None lets each file show it.
    """

    start: int | None = None
    end: int | None = None
    interval: int | None = None
    warmup: int | None = None
    days: tuple[str, ...] = ("all",)
    exclude_dates: tuple[str, ...] = ()
    paths: int = 3
    theta: float = 0.01
    time_step: float | None = None
    method: str = "svi"
    seed: int = 0
    length_unit: str | None = None
    speed_unit: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
