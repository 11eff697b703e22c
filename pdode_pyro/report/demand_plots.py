"""Plots of the estimated demand."""

import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from scipy.special import ndtri

from pdode_pyro.arrays import Floats
from pdode_pyro.report import style
from pdode_pyro.report.subject import Plot, Subject, Unavailable
from pdode_pyro.results import arviz_compat
from pdode_pyro.results.tables import positions
from pdode_pyro.results.totals import total_draws

PROFILED_PAIRS, FOREST_ROWS, MOST_NUMBERED_CELLS = 5, 10, 100


def profiles(subject: Subject) -> Plot:
    demand = subject.demand
    busiest = np.argsort(-demand["mean"].values.sum(1), kind="stable")[:PROFILED_PAIRS]
    tables = {"All pairs": subject.estimate.totals("period")} if len(subject.pairs) > 1 else {}
    titles = [*tables, *(style.pair_label(subject.pairs[pair]) for pair in busiest)]
    rows: list[pd.DataFrame | xr.Dataset] = [*tables.values(), *(demand.isel(pair=k) for k in busiest)]
    figure, grid = style.panels(len(rows), columns=2 if len(rows) == 4 else 3, height=2.7)
    for axes, title, row in zip(grid, titles, rows, strict=True):
        _profile(axes, *(np.asarray(row[name]) for name in ("mean", "sd", "mean_lower", "mean_upper")))
        axes.set_title(title)
        style.time_axis(axes, subject.starts)
    style.legend_above(figure, grid[0].get_legend_handles_labels()[0])
    figure.supylabel("Trips per interval", fontsize="medium")
    reading = "The line is an average day's demand by departure time"
    reading += ", for the busiest pairs." if len(subject.pairs) > PROFILED_PAIRS else "."
    if demand["sd"].notnull().any():
        reading += " The sand band holds nine days in ten: it is real variation, and more data will not narrow it."
    if subject.has("posterior"):
        reading += " The blue bars show how well the average is known; with enough data they shrink into the dots."
    return Plot(figure, reading)


def _profile(axes: Axes, mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> None:
    steps = np.arange(len(mean))
    axes.plot(steps, mean, "o-", color=style.BLUE, lw=1.2, ms=2.5, label="Mean")
    if np.isfinite(sd).any():
        half = ndtri(0.95) * sd
        low, edges = np.maximum(mean - half, 0.0), np.arange(len(mean) + 1) - 0.5
        axes.stairs(mean + half, edges, baseline=low, fill=True, color=style.SAND, label="Day-to-day spread (90%)")
    if np.isfinite(lower).any():
        label = "Uncertainty of the mean (90%)"
        axes.vlines(steps, lower, upper, color=style.BLUE, lw=min(4.0, 50 / len(mean)), alpha=0.6, label=label)
    axes.use_sticky_edges = False
    axes.set_ylim(bottom=0)


def heat_map(subject: Subject) -> Plot:
    demand = subject.demand
    trips = demand["mean"].values.sum(1)
    informed = demand["informed"].values.mean(1)
    known = bool(np.isfinite(informed).any())
    origins = len({origin for origin, _ in subject.pairs})
    figure, grid = style.panels(1 + known, height=float(np.clip(1.6 + 0.3 * origins, 2.4, 4.6)), measured=True)
    _matrix(grid[0], subject.pairs, trips, "Blues", PowerNorm(0.5, 0, max(trips.max(), 1e-9)), "{:,.0f}")
    grid[0].set_title("Trips in the window on an average day")
    reading = "Rows are origins and columns destinations; grey pairs are not in the problem."
    if known:
        _matrix(grid[1], subject.pairs, 100 * informed, "YlGn", Normalize(0, 100), "{:.0f}%")
        grid[1].set_title("Prior uncertainty that the counts removed (%)")
        reading += " A pair that is dark on the left and pale on the right is large, but rests on the prior."
    return Plot(figure, reading)


def _natural(label: str) -> list[str]:
    """A key by which zone 2 sorts before zone 10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]


def _matrix(axes: Axes, pairs: list[tuple[str, str]], values: Floats, colours: str, norm: Normalize, form: str) -> None:
    origins, destinations = (sorted(set(zones), key=_natural) for zones in zip(*pairs, strict=True))
    rows, columns = positions(origins, [o for o, _ in pairs]), positions(destinations, [d for _, d in pairs])
    matrix = np.full((len(origins), len(destinations)), np.nan)
    matrix[rows, columns] = values
    axes.set_facecolor("#dfe2e6")
    image = axes.imshow(matrix, cmap=colours, norm=norm, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, pad=0.02).outline.set_visible(False)  # type: ignore[operator]
    across = [style.short(zone) for zone in destinations]
    upright = sum(len(label) + 1 for label in across) < 40
    axes.set_xticks(*style.some_ticks(across, 15), rotation=0 if upright else 90)
    axes.set_yticks(*style.some_ticks([style.short(zone) for zone in origins], 15))
    axes.set(xlabel="Destination", ylabel="Origin")
    if matrix.size <= MOST_NUMBERED_CELLS and len(destinations) <= 8:
        for row, column, value in zip(rows.tolist(), columns.tolist(), values, strict=True):
            colour = "white" if norm(value) > 0.6 else style.INK
            axes.text(column, row, form.format(value), ha="center", va="center", color=colour, fontsize=9)


def _need_draws(subject: Subject) -> None:
    if not subject.has("posterior"):
        raise Unavailable("This fit has no intervals. Use `--method svi`, or add `--bootstrap 100`.")


def _forests(sides: dict[str, tuple[Floats, list[str]]], unit: str, reading: str) -> Plot:
    rows = max(len(labels) for _, labels in sides.values())
    figure, grid = style.panels(len(sides), height=1.1 + 0.25 * rows, measured=True)
    for axes, (title, (draws, labels)) in zip(grid, sides.items(), strict=True):
        arviz_compat.plot_intervals(axes, draws, labels, style.BLUE)
        axes.set_title(title)
        axes.set_xlabel(unit)
        axes.tick_params(labelsize="medium")
        axes.grid(axis="x", color="#e8ebee")
        axes.set_axisbelow(True)
    key = "The dot is the median, the thick line the likeliest half and the thin line the likeliest 90%. "
    return Plot(figure, key + reading)


def total_intervals(subject: Subject) -> Plot:
    _need_draws(subject)
    sides = {}
    for by, title in (("origin", "Trips from each origin"), ("destination", "Trips to each destination")):
        keys, draws = total_draws(subject.estimate.groups, [by])
        largest = np.argsort(-draws.mean(0))[:FOREST_ROWS]
        title += f" (largest {FOREST_ROWS} of {len(keys)})" if len(keys) > FOREST_ROWS else ""
        sides[title] = draws[:, largest], [style.short(zone) for zone in keys.iloc[largest, 0]]
    reading = "Totals are often known far better than the pairs in them, since counters see sums."
    return _forests(sides, "Trips in the window on an average day", reading)


def cell_intervals(subject: Subject) -> Plot:
    _need_draws(subject)
    mean, posterior = subject.demand["mean"].values, subject.estimate.groups["posterior"]
    # Each pair's busiest interval comes before any pair's second busiest.
    rank = np.argsort(np.argsort(-mean, axis=1), axis=1)
    cells = np.lexsort((-mean.ravel(), rank.ravel()))[:FOREST_ROWS]
    cells = cells[np.argsort(-mean.ravel()[cells])]
    starts = style.clock_labels(subject.starts)
    labels = [f"{style.pair_label(subject.pairs[k // len(starts)])}, {starts[k % len(starts)]}" for k in cells]
    sides = {
        title: (posterior[name].data.reshape(-1, mean.size)[:, cells], labels)
        for name, title in (("demand_mean", "Mean"), ("demand_sd", "Day-to-day sd"))
        if name in posterior
    }
    return _forests(sides, "Trips per interval", "These are the busiest pairs at their peaks; demand.csv has all.")
