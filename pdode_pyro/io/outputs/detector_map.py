"""A map of the detectors that were put on links by their coordinates."""

import io

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pdode_pyro.network.problem import Snapped

MOST_LABELS = 60


def detector_map(snapped: Snapped) -> bytes:
    """As PNG."""
    table, figure = snapped.table, Figure(figsize=(9, 9), layout="constrained")
    axes, chosen = figure.subplots(), {*table["link_id"]}
    for counted, style in ((False, {"color": "0.8", "linewidth": 1}), (True, {"color": "#4477aa", "linewidth": 2.5})):
        lines = [line for label, line in snapped.lines.items() if (label in chosen) == counted]
        axes.add_collection(LineCollection(lines, label="counted link" if counted else None, **style))  # type: ignore[arg-type]
    placed, doubtful = (table["link_id"] != "").to_numpy(), (table["doubt"] != "").to_numpy()
    kinds = {
        "placed": (~doubtful, "#228833", "o"),
        "in doubt": (placed & doubtful, "#ee7733", "^"),
        "left out": (~placed, "#cc3311", "X"),
    }
    for label, (rows, colour, marker) in kinds.items():
        axes.scatter(
            snapped.xy[rows, 0],
            snapped.xy[rows, 1],
            s=45,
            c=colour,
            marker=marker,
            zorder=3,
            label=f"{label} ({rows.sum():,})",
        )
    angle = np.radians(snapped.heading)
    axes.quiver(*snapped.xy.T, np.sin(angle), np.cos(angle), scale=30, width=0.002, color="0.2", zorder=2)
    for n, row in enumerate(np.argsort(~doubtful, kind="stable")[:MOST_LABELS]):
        text = table["detector_id"].iloc[row] + f" on {table['link_id'].iloc[row]}?" * bool(placed[row] & doubtful[row])
        axes.annotate(
            text[:40], snapped.xy[row], (6, 6 - 18 * (n % 2)), textcoords="offset points", fontsize=8, parse_math=False
        )
    axes.margins(0.08)
    axes.set(aspect="equal", xticks=[], yticks=[], title="Detectors, their headings and their links")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(image := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    return image.getvalue()
