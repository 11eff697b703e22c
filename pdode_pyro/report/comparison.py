"""The page of a comparison of methods."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pdode_pyro.report import style
from pdode_pyro.report.page import environment
from pdode_pyro.results.comparison import HEADINGS, Compared
from pdode_pyro.results.holdout import COVERAGE


def comparison_page(comparison: Compared) -> str:
    """HTML that needs no other file, no network and no script."""
    with style.styled():
        sections = {
            str(held_out): {
                "verdict": comparison.verdict(str(held_out)),
                "scores": comparison.formatted(str(held_out)),
                "differences": comparison.formatted(str(held_out), differences=True),
                "picture": style.data_url(_differences(rows)),
            }
            for held_out, rows in comparison.scores.groupby("held_out", sort=False)
        }
    unconverged = [name for name, estimate in comparison.estimates.items() if not estimate.converged]
    template = environment().get_template("comparison.html")
    return template.render(
        run=comparison.run,
        split=comparison.describe(),
        sections=sections,
        unconverged=unconverged,
        demand=comparison.formatted_demand(),
    )


def _differences(rows: pd.DataFrame) -> Figure:
    """A panel for each score: its difference from the best, or coverage itself, with two standard errors."""
    figure, panels = style.panels(len(HEADINGS), height=1.0 + 0.32 * len(rows))
    places = np.arange(len(rows))
    for axes, (name, heading) in zip(panels, HEADINGS.items(), strict=True):
        column, target = (name, COVERAGE) if name == "coverage" else (f"{name}_diff", 0.0)
        axes.axvline(target, color=style.GREY, linewidth=1)
        value, reach = rows[column], 2 * rows[f"{column}_se"]
        axes.hlines(places, value - reach, value + reach, color=style.BLUE)
        axes.plot(value, places, "o", color=style.BLUE)
        axes.set_yticks(places, rows["method"].tolist() if axes is panels[0] else [""] * len(rows))
        axes.set(title=heading, ylim=(len(rows) - 0.5, -0.5), xlabel="from the best" if target == 0 else "of counts")
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=3)
        if name == "coverage":
            axes.xaxis.set_major_formatter("{x:.0%}")
    return figure
