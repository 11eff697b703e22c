"""Plots of the turning counts, totals, matches and trip sample."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from pdode_pyro.report import style
from pdode_pyro.report.subject import Plot, Subject, Unavailable
from pdode_pyro.results.sources import biases

MOST_RATES = 24  # in a panel; of more, the lowest and the highest are shown


def observed_against_fitted(subject: Subject) -> Plot:
    figure, grid = style.panels(n := len(subject.agreements), columns=2 if n == 4 else 3, measured=True)
    for axes, found in zip(grid, subject.agreements, strict=True):
        series, top = found.series, 1.05 * max(found.series[["observed", "fitted"]].to_numpy().max(), 1e-9)
        colours = np.where(series["disagree"], style.RED, style.BLUE).tolist()
        axes.plot([0, top], [0, top], color=style.INK, lw=0.7)
        axes.scatter(
            series["observed"], series["fitted"], s=np.clip(2500 / len(series), 5, 18), c=colours, alpha=0.7, lw=0
        )
        axes.set(title=f"{found.name}: error {found.error:.0%}", xlabel="Observed", ylabel="Fitted")
        axes.set(xlim=(0, top), ylim=(0, top))
    return Plot(
        figure,
        "Each dot is one movement, sum of links, pair of readers or OD pair, in vehicles per hour. Red ones disagree "
        "with the fit, which weighs all sources together. Matches and sampled trips are fitted at the rates below.",
    )


def rates(subject: Subject) -> Plot:
    table = subject.estimate.rates
    if table.empty:
        raise Unavailable("Only a trip sample and matches have rates.")
    table = table.assign(biased=table.index.isin(biases(table).index))
    panels = {
        "Sample, by length and time": table[table["by"].isin(["trip length", "start"])],
        "Sample, by origin": table[table["by"] == "origin"].sort_values("rate"),
        "Sample, by destination": table[table["by"] == "destination"].sort_values("rate"),
        "Readers": table[table["by"] == "reader"].sort_values("rate"),
    }
    panels = {title: rows for title, rows in panels.items() if len(rows)}
    height = 1.2 + 0.15 * min(max(map(len, panels.values())), MOST_RATES)
    figure, grid = style.panels(len(panels), height=height, measured=True)
    for axes, (title, rows) in zip(grid, panels.items(), strict=True):
        _forest(axes, rows.drop(rows.index[MOST_RATES // 2 : -MOST_RATES // 2]))
        axes.set_title(title)
        if title != "Readers":
            axes.axvline(table.loc[table["by"] == "all", "rate"].iloc[0], color=style.INK, lw=0.7)
    return Plot(
        figure,
        "The share of vehicles that each source sees, with 90% intervals. The line is the sample's overall rate, and "
        "red rows differ from it. The fit corrects for that, as far as the counts can show it.",
    )


def _forest(axes: Axes, rows: pd.DataFrame) -> None:
    places, colours = np.arange(len(rows)), np.where(rows["biased"], style.RED, style.BLUE).tolist()
    axes.hlines(places, rows["rate_lower"].fillna(rows["rate"]), rows["rate_upper"].fillna(rows["rate"]), colours)
    axes.scatter(rows["rate"], places, s=12, c=colours, zorder=3, clip_on=False)
    labels = [
        name.removesuffix(":00") if by == "start" else style.short(name) for by, name in rows[["by", "id"]].values
    ]
    axes.set_yticks(places, labels, fontsize=8)
    axes.set(xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
