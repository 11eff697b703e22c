"""The network map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.report import style
from pdode_pyro.report.subject import Plot, Subject
from pdode_pyro.results.counted import GOOD_GEH, known_mean
from pdode_pyro.results.tables import positions

LANDMARKS, MOST_LABELS, FEWEST_PLACED = 40, 15, 0.8


def link_segments(subject: Subject) -> tuple[Floats, Floats, bool]:
    """(links, 2 ends, 2) where to draw each link, NaN if it has no place; (nodes, 2); and whether that is schematic."""
    network = subject.estimate.groups["network"].to_dataset()
    ends = np.array([positions(network["node"], network[end].values) for end in ("from_node", "to_node")]).T
    xy = _given_positions(network)
    placed = np.isfinite(xy[ends]).all((1, 2))
    schematic = placed.mean() < FEWEST_PLACED or not np.ptp(xy[ends[placed]], axis=(0, 1)).any()
    if schematic:
        xy = _schematic_positions(ends, len(xy))
    size = (np.nanmax(xy, 0) - np.nanmin(xy, 0)).max()
    return _kept_right(xy[ends], 0.006 * size * min(1.0, 60 / len(ends)) ** 0.5), xy, bool(schematic)


def network_map(subject: Subject) -> Plot:
    network, counted = subject.estimate.groups["network"].to_dataset(), subject.counted
    segments, xy, schematic = link_segments(subject)
    placed, (width, height) = np.isfinite(segments).all((1, 2)), np.nanmax(xy, 0) - np.nanmin(xy, 0)
    flat = width > 2.2 * height
    tall = float(np.clip((9 if flat else 4.3) * height / max(width, 1e-9) + 0.9, 2.0, 6.5))
    figure, (left, right) = style.panels(2, columns=1 if flat else 2, height=tall, measured=True)
    thickest = float(np.clip(60 / np.sqrt(len(segments)), 2.5, 5.0))

    flow = subject.estimate.groups["links"]["mean"].data.mean(1) * 3600 / counted.interval
    order, scale = np.argsort(flow), Normalize(0, max(flow.max(), 1e-9))
    colours = LinearSegmentedColormap.from_list("flow", ["#c9d3dd", style.BLUE, "#0b2545"])
    widths = 0.6 + thickest * flow[order] / scale.vmax
    lines = LineCollection(list(segments[order]), array=flow[order], cmap=colours, norm=scale, linewidths=widths)
    left.add_collection(lines)
    figure.colorbar(lines, ax=left, shrink=0.8, pad=0.01, aspect=15 if flat else 25)
    left.set_title("Fitted flow (vehicles per hour)")
    _zones(left, network, xy)

    right.add_collection(LineCollection(list(segments), colors=style.GREY, linewidths=0.7))
    _counters(right, subject, segments[positions(network["link"], counted.links)])
    right.set_title("Counters, by their average GEH")
    style.legend_above(figure, [*left.get_legend_handles_labels()[0], *right.get_legend_handles_labels()[0]])
    for axes in (left, right):
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.05)
        axes.autoscale_view()
        axes.set_axis_off()
    reading = (
        "Darker, thicker links carry more traffic; each direction is drawn on its right. A lone badly matched "
        "counter is probably at fault itself, while a cluster points to the network or the routes there."
    )
    if schematic:
        reading += " The nodes have no usable coordinates, so this layout is schematic."
    elif not placed.all():
        reading += f" Links without coordinates are not drawn ({(~placed).sum():,} of {placed.size:,})."
    return Plot(figure, reading)


def _given_positions(network: xr.Dataset) -> Floats:
    """(nodes, 2), with what look like degrees of longitude shrunk to the scale of latitude."""
    xy = np.column_stack([network["x"].values, network["y"].values])
    known = xy[np.isfinite(xy).all(1)]
    if len(known) and (np.abs(known) <= (180, 80)).all() and np.ptp(known, axis=0).max() < 2:
        xy[:, 0] *= np.cos(np.radians(known[:, 1].mean()))
    return xy


def _schematic_positions(ends: Ints, nodes: int) -> Floats:
    """(nodes, 2) by classical scaling of the hop counts to some landmarks (pivot MDS)."""
    rng = np.random.default_rng(0)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), shape=(nodes, nodes)).tocsr()
    hops = shortest_path(graph, directed=False, unweighted=True, indices=rng.permutation(nodes)[:LANDMARKS]).T
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    xy = vectors[:, :2] * np.sqrt(values[:2])
    # Ramps and connectors at one node would otherwise lie on top of each other.
    return xy + 0.15 * np.linalg.norm(xy[ends[:, 0]] - xy[ends[:, 1]], axis=1).mean() * rng.standard_normal(xy.shape)


def _kept_right(segments: Floats, offset: float) -> Floats:
    """(links, 2 ends, 2) moved sideways, so that the two directions of a road both show."""
    along = segments[:, 1] - segments[:, 0]
    right = along[:, ::-1] * (1, -1) / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-300)
    return segments + offset * right[:, None]


def _label(axes: Axes, text: str, point: Floats, colour: str, rise: float = 6) -> None:
    if np.isfinite(point).all():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6}
        place = (float(point[0]), float(point[1]))
        note = axes.annotate(style.short(text), place, (4, rise), textcoords="offset points", color=colour, bbox=box)
        note.set_in_layout(False)


def _zones(axes: Axes, network: xr.Dataset, xy: Floats) -> None:
    points = xy[positions(network["node"], network["zone_node"].values)]
    few = len(points) <= MOST_LABELS
    axes.scatter(
        points[:, 0],
        points[:, 1],
        s=30 if few else 7,
        marker="s",
        c="white",
        ec=style.INK,
        lw=0.7,
        zorder=3,
        label="Zone",
    )
    for zone, point in zip(network["zone"].values, points, strict=True) if few else ():
        _label(axes, zone, point, style.INK)


def _counters(axes: Axes, subject: Subject, segments: Floats) -> None:
    counted = subject.counted
    points, geh = 0.6 * segments[:, 0] + 0.4 * segments[:, 1], known_mean(counted.geh, 1)
    size = float(np.clip(2000 / len(points), 8, 40))
    for chosen, colour, label in (
        (geh < GOOD_GEH, style.BLUE, "GEH under 5"),
        ((geh >= GOOD_GEH) & (geh < 2 * GOOD_GEH), style.AMBER, "5 to 10"),
        (geh >= 2 * GOOD_GEH, style.RED, "Over 10"),
    ):
        axes.scatter(points[chosen, 0], points[chosen, 1], s=size, c=colour, lw=0, zorder=3, label=label)
    if counted.suspect.any():
        x, y = points[counted.suspect].T
        axes.scatter(x, y, s=3 * size, c="none", ec=style.INK, zorder=4, label="Suspect")
    named = np.flatnonzero(counted.suspect | (len(points) <= MOST_LABELS))
    named = named[np.argsort(-geh[named])[:MOST_LABELS]]
    for turn, k in enumerate(named[np.argsort(points[named, 0])]):
        rise = -14 if turn % 2 and len(points) > MOST_LABELS else 6
        _label(axes, counted.links[k], points[k], style.RED if counted.suspect[k] else style.INK, rise)
