"""The effects of the day's covariates."""

import numpy as np
from matplotlib.axes import Axes

from pdode_pyro.report import style
from pdode_pyro.report.subject import Plot, Subject

MOST_ROWS, MOST_PANELS = 24, 6


def effects(subject: Subject) -> Plot:
    table, group = subject.estimate.effects.set_index("term"), subject.estimate.groups["effects"]
    table, terms = 100 * (table - 1), group["term"].data.tolist()
    varying = [(term, way) for k, term in enumerate(terms) for way in ("time", "origin") if group[f"by_{way}"].data[k]]
    varying, origins = varying[: MOST_PANELS - 1], len({origin for origin, _ in subject.pairs})
    rows = max(len(terms), origins * any(way == "origin" for _, way in varying), 10 * bool(varying))
    figure, grid = style.panels(1 + len(varying), columns=3, height=1.3 + 0.17 * min(rows, MOST_ROWS), measured=True)
    _forest(grid[0], table.loc[terms[:MOST_ROWS]].to_numpy(), [style.short(term, 28) for term in terms[:MOST_ROWS]])
    grid[0].set_title("On all trips")
    for axes, (term, way) in zip(grid[1:], varying, strict=True):
        prefix = f"{term}:{way}["
        some = table[table.index.str.startswith(prefix)]
        if way == "time":
            axes.fill_between(range(len(some)), some["lower"], some["upper"], color=style.BLUE, alpha=0.2, lw=0)
            axes.plot(range(len(some)), some["mean"], "o-", color=style.BLUE, ms=3)
            axes.axhline(0, color=style.INK, lw=0.7)
            axes.yaxis.set_major_formatter("{x:+.3g}%")
            style.time_axis(axes, subject.starts)
        else:
            some = some.sort_values("mean")
            some = some.drop(some.index[MOST_ROWS // 2 : -MOST_ROWS // 2])
            _forest(axes, some.to_numpy(), [style.short(name[len(prefix) : -1]) for name in some.index])
        axes.set_title(f"{style.short(term, 24)}, by {way}")
    return Plot(
        figure,
        "The change in demand for one more unit of each covariate, or against the first level of a category, with 90% "
        "intervals. Of many origins, the lowest and the highest are shown. effects.csv has them all, as factors.",
    )


def _forest(axes: Axes, values: np.ndarray, labels: list[str]) -> None:
    """Of (rows, 3) means and their bounds."""
    axes.hlines(range(len(values)), values[:, 1], values[:, 2], color=style.BLUE)
    axes.plot(values[:, 0], range(len(values)), "o", color=style.BLUE, ms=4)
    axes.axvline(0, color=style.INK, lw=0.7)
    axes.set_yticks(range(len(values)), labels, fontsize=8.5)
    axes.set_ylim(len(values) - 0.5, -0.5)
    axes.xaxis.set_major_formatter("{x:+.3g}%")
