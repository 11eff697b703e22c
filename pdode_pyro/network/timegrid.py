"""Equal intervals of a day: a warm-up, then the reported window."""

from dataclasses import dataclass

DAY = 86400


def clock(seconds: int) -> str:
    """HH:MM:SS of a time in seconds after any midnight."""
    return f"{seconds % DAY // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


@dataclass(frozen=True)
class TimeGrid:
    """The intervals of a problem. Arrays over time run over ``total`` intervals, warm-up first.

    Attributes:
        start: start of the reported window, in seconds after midnight.
        interval: length of an interval in seconds.
        reported: intervals in the reported window.
        warmup: intervals before it, whose demand is estimated but not reported.
    """

    start: int
    interval: int
    reported: int
    warmup: int = 0

    @property
    def total(self) -> int:
        return self.warmup + self.reported

    @property
    def labels(self) -> list[str]:
        """HH:MM:SS of the start of each reported interval."""
        return [clock(self.start + k * self.interval) for k in range(self.reported)]


def late_clock(seconds: int) -> str:
    """HH:MM:SS, with hours that run on past midnight."""
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
