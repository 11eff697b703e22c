"""Equal intervals of a day: a warm-up, then the reported window."""

from dataclasses import dataclass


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
        starts = ((self.start + k * self.interval) % 86400 for k in range(self.reported))
        return [f"{s // 3600:02d}:{s // 60 % 60:02d}:{s % 60:02d}" for s in starts]
