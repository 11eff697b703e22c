"""Phrases shared by errors and warnings."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the known word nearest to ``word``, or ``otherwise`` if none is near."""
    by_case = {name.casefold(): name for name in known}
    near = get_close_matches(word.casefold(), by_case, n=1)
    return f'Did you mean "{by_case[near[0]]}"?' if near else otherwise


def some(items: Sequence[str], shown: int = 5) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - shown:,} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more


def plural(number: int, noun: str) -> str:
    """For example "1 link" or "1,200 links"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str], noun: str) -> str:
    """For example "2 links (4, 7)"."""
    names = list(items)
    return f"{plural(len(names), noun)} ({some(names)})"


def duration(seconds: int) -> str:
    """A duration as a setting spells it, for example "15min"."""
    size, unit = next((size, unit) for size, unit in ((3600, "h"), (60, "min"), (1, "s")) if seconds % size == 0)
    return f"{seconds // size}{unit}"


def merged(warnings: Iterable[str]) -> tuple[str, ...]:
    """Each once, and as one those that say the same of several files in a folder."""
    alike: dict[tuple[str, str], list[str]] = {}
    for warning in dict.fromkeys(warnings):
        name, _, text = warning.partition(": ")
        alike.setdefault((name.partition("/")[0], text), []).append(name)
    return tuple(some(names, 2) + f": {text}" * bool(text) for (_, text), names in alike.items())
