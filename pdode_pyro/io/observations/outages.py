"""Counters that fail: runs of zeros, and sudden lasting changes of level. Each is judged by its own other days."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.wording import plural, some

UNLIKELY = 20.0  # vehicles that a run of zeros lacks at the least; a Poisson count misses them all once in 10⁹
LOW, STEADY = 0.1, 0.4  # a quantile of the counts above zero, and its least share of their median at a steady counter
LEAST_CHANGE = np.log(1.25)  # less than a lane of four
FAILED = np.log(1.7)  # nearly a lane of two. The traffic at one place often changes by less, as when a school closes.
SUDDEN, CERTAIN = 4.0, 8.0  # the change in day-to-day sds, of which a steady trend gives 3.5; and in standard errors
SHORTEST, FEWEST_DAYS = 3, 8  # days at either level, and in all
BUSY = 50.0  # vehicles in a day's window, below which its total says little
_STARTS_TRIED = 100
_KEEP = 'If the readings are true, set outages = "keep".'


def remove_outages(counts: Floats, dates: Sequence[str], link_ids: Sequence[str]) -> list[str]:
    """Put NaN for the failures in (days, links, intervals) counts, and describe them."""
    dead, faults = [], []
    for link in np.flatnonzero((counts == 0).any((0, 2))).tolist():
        if (zeros := _zero_runs(counts[:, link])).any():
            counts[:, link][zeros] = np.nan
            days = [dates[day] for day in np.flatnonzero(zeros.any(1)).tolist()]
            dead.append(f"{link_ids[link]} on {plural(len(days), 'day')} ({some(days, 3)})")
    if dead:
        faults.append(
            f"{plural(len(dead), 'counter')} read zero for a time, where other days have steady traffic: link "
            f"{some(dead, 8)}. Those counts are treated as missing. {_KEEP}"
        )
    return [*faults, *_level_changes(counts, dates, link_ids)] if len(dates) >= FEWEST_DAYS else faults


def _zero_runs(counts: Floats) -> Bools:
    """Of (days, intervals) counts. One zero among other counts may be a blocked road, so a run has two at least."""
    live = counts[(counts > 0).any(1)]
    positive = pd.DataFrame(np.where(live > 0, live, np.nan))
    low, median = positive.quantile([LOW, 0.5]).to_numpy()
    steady = (positive.count().to_numpy() > 1) & (low >= STEADY * median)
    busy = median >= UNLIKELY / 2  # all its busy times together have more to tell
    relative = (positive.to_numpy() / median)[:, busy]
    steady &= not np.isfinite(relative).any() or np.nanquantile(relative, LOW) >= STEADY
    expected = np.where(steady, np.fmin(low, pd.DataFrame(live).mean().to_numpy()), 0.0)
    zero = counts == 0
    run = np.cumsum(np.column_stack([np.ones(len(counts)), counts[:, 1:] > 0]), dtype=np.int64).reshape(counts.shape)
    lacking, size = (np.bincount(run.ravel(), (zero * weight).ravel())[run] for weight in (expected, 1))
    return np.asarray(zero & (lacking >= UNLIKELY) & (size >= min(2, counts.shape[1])))


def _level_changes(counts: Floats, dates: Sequence[str], link_ids: Sequence[str]) -> Iterator[str]:
    seen = np.isfinite(counts)
    usual = np.nansum(counts, 0) / np.maximum(seen.sum(0), 1)
    expected = np.einsum("dlh,lh->dl", seen, usual)
    level = pd.DataFrame(np.log((np.nansum(counts, 2) + 1) / (expected + 1))).where(expected >= BUSY)
    level -= level.median()
    if checked := len(link_ids) >= 3:  # what most counters do together is the traffic
        level = level.sub(level.median(axis=1), axis=0)
    changes = _best_changes(level.to_numpy())
    shared = Counter((first, last, change > 0) for first, last, change in changes.values())
    removed, named = [], []
    for link, (first, last, change) in changes.items():
        stretch = f"{dates[first]} to {dates[last - 1]}"
        inside = (np.arange(len(dates)) >= first) & (np.arange(len(dates)) < last)
        if not checked or shared[first, last, change > 0] > 1 or abs(change) < FAILED:
            named.append(f"{link_ids[link]} ({np.expm1(change):+.0%} from {stretch})")
            continue
        # A short stretch is the fault. Otherwise it is the lower one, since counters fail mostly by losing a lane.
        wrong = inside if inside.mean() <= 1 / 3 or (change < 0 and inside.mean() < 2 / 3) else ~inside
        counts[wrong, link] = np.nan
        days = np.flatnonzero(wrong)
        when = f"from {dates[days[0]]} to {dates[days[-1]]}" if np.ptp(days) < len(days) else f"outside {stretch}"
        removed.append(f"{link_ids[link]} ({np.expm1(change if wrong is inside else -change):+.0%} {when})")
    if removed:
        yield (
            f"the level of a counter changes suddenly, and no other does: link {some(removed, 8)}. Its counts on those "
            f"days are treated as missing. {_KEEP}"
        )
    if named:
        yield (
            f"the level changes suddenly on link {some(named, 8)}. That may be the traffic, so the counts are kept. If "
            "a counter failed, blank its counts; otherwise fit those days apart, or with day_effects."
        )


def _best_changes(level: Floats) -> dict[int, tuple[int, int, float]]:
    """By link, the stretch of days whose (days, links) log levels differ most from the others', and by how much."""
    days, links = level.shape
    number, total = (np.vstack([np.zeros(links), np.cumsum(x, 0)]) for x in (np.isfinite(level), np.nan_to_num(level)))
    best = np.zeros((4, links))
    for first in range(1, days - SHORTEST + 1, days // _STARTS_TRIED + 1):
        inside, sums = number[first + 1 :] - number[first], total[first + 1 :] - total[first]
        outside = number[-1] - inside
        change = sums / np.maximum(inside, 1) - (total[-1] - sums) / np.maximum(outside, 1)
        gain = change**2 * inside * outside / np.maximum(number[-1], 1) * (np.minimum(inside, outside) >= SHORTEST)
        end, every = gain.argmax(0), np.arange(links)
        found = np.array([gain[end, every], np.full(links, first), first + 1 + end, change[end, every]])
        best = np.where(found[0] > best[0], found, best)
    squares = np.nansum(level**2, 0) - total[-1] ** 2 / np.maximum(number[-1], 1)
    variance = np.maximum(squares - best[0], 0) / np.maximum(number[-1] - 2, 1)
    real = (np.abs(best[3]) > np.maximum(LEAST_CHANGE, SUDDEN * variance**0.5)) & (best[0] > CERTAIN**2 * variance)
    real &= number[-1] >= FEWEST_DAYS
    return {int(k): (int(best[1, k]), int(best[2, k]), float(best[3, k])) for k in np.flatnonzero(real)}
