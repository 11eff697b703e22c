"""Plots of what a fit says about the roads."""

import numpy as np

from pdode_pyro.report import style
from pdode_pyro.report.subject import Plot, Subject, Unavailable
from pdode_pyro.results.roads import Speeds

SHOWN_BOTTLENECKS = 6
_COLOURS = (style.BLUE, style.AMBER, style.INK, style.RED, "#5aa9a0", style.GREY)


def queues(subject: Subject) -> Plot:
    supply = subject.estimate.groups["supply"].to_dataset()
    if supply["queue"].isnull().all():
        raise Unavailable("This result was saved before capacities were estimated.")
    if not (shown := subject.bottlenecks[:SHOWN_BOTTLENECKS]):
        raise Unavailable("No queue forms in the fit, so the counts say only that each capacity is at least its flow.")
    figure, (left, right) = style.panels(2, height=3.2, measured=True)
    for row, (found, colour) in enumerate(zip(shown, _COLOURS, strict=False)):
        left.plot(supply["queue"].sel(link=found.link), "o-", color=colour, lw=1.4, ms=3)
        right.hlines(row, 100 * found.lower / found.stated, 100 * found.upper / found.stated, color=colour, lw=2)
        right.plot(100 * found.capacity / found.stated, row, "o", color=colour)
    left.set(title="Vehicles held up by each link", ylim=(0, None))
    style.time_axis(left, subject.starts)
    right.axvline(100, color=style.INK, lw=0.7)
    right.set_yticks(range(len(shown)), [style.short(found.link) for found in shown])
    right.set(title="Fitted capacity, as % of the network's", ylim=(len(shown) - 0.5, -0.5))
    return Plot(
        figure,
        "Both panels give a link the same colour. Queues are means over days. Counts alone often cannot tell "
        "which of a few links in a row is the narrowest; travel times can. Bars are 90% intervals.",
    )


def speeds(subject: Subject) -> Plot:
    if (found := Speeds.of(subject.estimate.groups, subject.counted)) is None:
        raise Unavailable("The counts have no speeds or travel times.")
    figure, grid = style.panels(2, height=3.6)
    top, size = 1.05 * np.nanmax(found), float(np.clip(2500 / found.observed.size, 5, 18))
    for axes, name, values, error in zip(grid, ("This fit", "Free flow"), found[1:], found.errors, strict=True):
        axes.plot([0, top], [0, top], color=style.INK, lw=0.7)
        axes.scatter(found.observed, values, s=size, c=style.BLUE, alpha=0.6, lw=0)
        axes.set(title=f"{name}: error {error:.0f} km/h", xlabel="Observed", ylabel=name, xlim=(0, top), ylim=(0, top))
    return Plot(
        figure,
        "Each dot is one link in one interval: its length over its mean travel time, in km/h. Dots above the diagonal "
        "are queues that the fit lacks, and dots below it are queues that the road does not have.",
    )
