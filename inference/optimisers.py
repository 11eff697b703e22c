"""The loss by epoch of the paper's algorithm under each optimiser, with a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from study.command import parser, run_study
from study.jobs import SHORT_RUN, on_grid13
from study.store import Record
from study.tables import markdown

from pdode_pyro.arrays import Floats

OPTIMISERS = ("adagrad", "adam", "adadelta", "sgd")
EPOCHS = SHORT_RUN["iterations"]
SHOWN_EPOCHS = (1, 2, 5, 10, EPOCHS)


def curve(record: Record) -> Floats:
    """(epochs,) the loss. A fit that stopped early keeps its last; that of a failed one is infinite."""
    loss = [np.inf if value is None else value for value in record["loss"][:EPOCHS]] or [np.inf]
    return np.pad(loss, (0, EPOCHS - len(loss)), mode="edge")


def plot(curves: dict[str, Floats], path: Path) -> None:
    """One panel for each optimiser's (seeds, epochs) losses."""
    figure, epochs = Figure(figsize=(2.6 * len(curves) + 0.6, 3), layout="constrained"), np.arange(1, EPOCHS + 1)
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    for panel, (name, losses) in zip(panels, curves.items(), strict=True):
        seeds = panel.plot(epochs, losses.T, color="0.75", linewidth=0.7)
        middle = panel.plot(epochs, np.median(losses, axis=0), color="C0", linewidth=2)
        panel.set(title=name, xlabel="Epoch", yscale="log")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panels[0].set_ylabel("W2 loss")
    panels[-1].legend([seeds[0], middle[0]], ["each seed", "median"], frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    options = parser(__doc__).parse_args()
    rows = {name: on_grid13(options.seeds, SHORT_RUN | {"optimizer": name}) for name in OPTIMISERS}
    store = run_study(options, {f"Optimisers: W2 as published, at most {EPOCHS} epochs": rows})
    stored = {name: [curve(record) for job in row.values() if (record := store.get(job))] for name, row in rows.items()}
    if curves := {name: np.array(losses) for name, losses in stored.items() if losses}:
        medians = [
            [name, *(f"{np.median(losses[:, epoch - 1]):,.0f}" for epoch in SHOWN_EPOCHS)]
            for name, losses in curves.items()
        ]
        print("Median loss:\n\n" + markdown(["", *(f"Epoch {epoch}" for epoch in SHOWN_EPOCHS)], medians))
        plot(curves, options.results / "optimisers.png")
        print("\n![Loss by epoch](optimisers.png)")


if __name__ == "__main__":
    main()
