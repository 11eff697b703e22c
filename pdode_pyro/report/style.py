"""The look of the plots. Figures are made without pyplot, so they need no display and join no global list."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Blue is the estimate and what is unknown about it, sand is day-to-day variation, ink is data, and red is trouble.
BLUE, SAND, INK, RED, GREY, AMBER = "#1f63a8", "#f3d9a4", "#22282f", "#c8372d", "#aab2bb", "#e09a1b"
WIDTH, DPI = 10.0, 130  # inches, and dots per inch

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a $ in an id is not a formula
    "font.size": 9.5,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Set the caller's matplotlib settings aside while plots are made."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(
    count: int, *, columns: int | None = None, height: float = 3.4, measured: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, with ``count`` axes in rows that are ``height`` inches tall.

    Args:
        measured: fit the margins to the labels, as ids and colour bars need. It doubles the time to draw.
    """
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figure = Figure((WIDTH, rows * height), DPI, layout="constrained" if measured else None)
    if not measured:
        side, above, below = 0.8, 0.3, 0.5  # inches around each axes
        figure.subplots_adjust(
            left=side / WIDTH,
            right=0.975,
            top=1 - above / (rows * height),
            bottom=below / (rows * height),
            wspace=side / (0.975 * WIDTH / columns - side),
            hspace=(above + below) / (height - above - below) * 0.8,
        )
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def legend_above(figure: Figure, handles: Sequence[Any]) -> None:
    measured = figure.get_layout_engine() is not None
    figure.legend(handles=handles, loc="outside upper left" if measured else "upper left", ncols=len(handles))
    if not measured:
        figure.subplots_adjust(top=figure.subplotpars.top - 0.35 / figure.get_figheight())


def short(label: str, most: int = 14) -> str:
    """An id that fits into a plot."""
    label = " ".join(label.split())
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-(most - most // 2 - 1) :]}"


def pair_label(pair: tuple[str, str]) -> str:
    return f"{short(pair[0])} → {short(pair[1])}"


def clock_labels(starts: Sequence[str]) -> list[str]:
    """Without the seconds, if none has any."""
    return [start[:5] for start in starts] if all(start.endswith(":00") for start in starts) else list(starts)


def some_ticks(labels: Sequence[str], most: int) -> tuple[range, Sequence[str]]:
    """Evenly spaced positions, and their labels."""
    step = -(-len(labels) // most)
    return range(0, len(labels), step), labels[::step]


def time_axis(axes: Axes, starts: Sequence[str]) -> None:
    axes.set_xticks(*some_ticks(clock_labels(starts), 4))
    axes.set_xlim(-0.5, len(starts) - 0.5)


def data_url(figure: Figure) -> str:
    """The figure as a PNG that a page can hold. Unlike SVG, its size does not grow with the network."""
    image = io.BytesIO()
    figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
