"""How close estimates are to reference values."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.table import Table
from pdode_pyro.network.settings import Settings
from pdode_pyro.network.timegrid import clock
from pdode_pyro.results.fitted import Fitted

_MOMENTS = ("mean", "sd")


def accuracy(
    estimate: Fitted, *, demand: pd.DataFrame | None = None, links: pd.DataFrame | None = None
) -> pd.DataFrame:
    """R² of an estimate against reference values, at the paper's three levels (OL, AL and OD).

    Every reference row is scored, and must have an estimate. Flows are vehicles per interval.

    Args:
        demand: ``o_zone_id, d_zone_id, start, mean`` and optionally ``sd``.
        links: ``link_id, start, mean`` and optionally ``sd`` and ``observed``, which is 1 on counted links. Without
            ``observed``, the counted links are those that the estimate had counts for.

    Returns:
        Columns ``mean`` and ``sd``, and those of the rows ``counted links``, ``all links`` and ``OD demand`` that the
        references cover. A reference that leaves out every uncounted link gives no ``all links``. A value is NaN if
        either side has no sd, or the reference is constant.

    Raises:
        InputError: naming the table, the row (by position, from 0) and the cure.
    """
    if demand is None and links is None:
        raise InputError("accuracy needs reference values. Pass demand, links or both.")
    levels = {}
    if links is not None:
        table = Table.from_frame(links, "links", ("link_id", "start", "mean"), ("sd", "observed"), Settings())
        cells = _beside(table, estimate.links, ["link_id"])
        if "observed" in table:
            flags = pd.Series(table.words("observed")).replace({"true": "1", "false": "0"}).str.removesuffix(".0")
            table.refuse(~flags.isin(["0", "1"]).to_numpy(), "observed", "is not 0 or 1", "Put 1 on counted links.")
            counted = (flags == "1").to_numpy()
        else:
            counted = cells["link_id"].isin(estimate.links.dropna(subset="observed_mean")["link_id"]).to_numpy()
        if counted.any():
            levels["counted links"] = cells[counted]
        if not counted.all() or cells["link_id"].nunique() == estimate.links["link_id"].nunique():
            levels["all links"] = cells
    if demand is not None:
        table = Table.from_frame(demand, "demand", ("o_zone_id", "d_zone_id", "start", "mean"), ("sd",), Settings())
        levels["OD demand"] = _beside(table, estimate.demand, ["o_zone_id", "d_zone_id"])
    return pd.DataFrame(
        {
            moment: {level: r_squared(cells[f"true_{moment}"], cells[moment]) for level, cells in levels.items()}
            for moment in _MOMENTS
        }
    )


def _beside(reference: Table, fitted: pd.DataFrame, ids: list[str]) -> pd.DataFrame:
    """The row of ``fitted`` for each reference row, with the reference as ``true_mean`` and ``true_sd``."""
    keys = []
    for column in ids:
        known = fitted[column].unique().tolist()
        keys.append(np.array([*known, ""])[reference.matches(column, known)])
    keys.append(np.array([clock(seconds) for seconds in reference.times_of_day("start").tolist()]))
    wanted = pd.MultiIndex.from_arrays(keys)
    found = pd.MultiIndex.from_frame(fitted[[*ids, "start"]]).get_indexer(wanted)
    for bad, what, cure in (
        (found < 0, "is not in the estimate", "Remove the row, or fit a problem that has it."),
        (wanted.duplicated(), "is listed twice", "Keep one row."),
    ):
        if (rows := np.flatnonzero(bad)).size:
            cell = ", ".join(f'{column} "{reference.cell(column, rows[0])}"' for column in (*ids, "start"))
            reference.fail(rows, f"{cell} {what}", cure)
    truth = {f"true_{moment}": reference.numbers(moment, optional=moment not in reference) for moment in _MOMENTS}
    return fitted.iloc[found].assign(**truth)


def r_squared(truth: ArrayLike, estimate: ArrayLike) -> float:
    """One minus the squared error over the variance of the truth. NaN if the truth is constant."""
    reference = np.asarray(truth, dtype=float)
    spread = ((reference - reference.mean()) ** 2).sum()
    return float(1 - ((reference - np.asarray(estimate)) ** 2).sum() / spread) if spread > 0 else float("nan")
