"""The result of comparing methods on held-out counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.results import truth
from pdode_pyro.results.fitted import Fitted
from pdode_pyro.wording import plural

HEADINGS = {"log_score": "Log score", "crps": "CRPS", "coverage": "90% coverage", "w2": "W2", "geh": "GEH"}
FEWEST_UNITS = 5  # with fewer days or counters, a standard error is too rough to name a winner


@dataclass(frozen=True, eq=False, repr=False)
class Compared:
    """Methods fitted to the same counts and scored on the same others.

    Attributes:
        scores: a row for each ``held_out`` set ("days" or "counters") and ``method``. Each of ``log_score``, ``crps``,
            ``coverage``, ``w2`` and ``geh`` has its value, ``_se``, ``_diff`` from the best method and ``_diff_se``.
            ``seconds`` and ``converged`` describe the fit. NaN marks what a method cannot give.
        estimates: by method, the fit to the training counts. A method that refused the problem has none.
        run: the content of comparison.json: the seed, the split and the warnings.
        demand_scores: against a true demand, if one was given: by ``method``, the ``_r2`` and ``_coverage`` of ``mean``
            and ``sd``, and the ``total_error``.
    """

    scores: pd.DataFrame
    estimates: Mapping[str, Fitted]
    run: dict[str, Any]
    demand_scores: pd.DataFrame | None = None

    @property
    def warnings(self) -> list[str]:
        """Those of the reader, and then those of each method, with its name in front."""
        return list(self.run["warnings"])

    def describe(self) -> str:
        """The split, in words."""
        run = self.run
        return (
            f"Fitted to {plural(run['training_days'], 'day')} on {plural(run['training_counters'], 'counter')}, with "
            f"{plural(len(run['held_out_days']), 'day')} and {plural(len(run['held_out_counters']), 'counter')} "
            f"held out (seed {run['seed']}). {'Every' if run['parameter_uncertainty'] else 'No'} forecast includes the "
            "uncertainty of its parameters."
        )

    def verdict(self, held_out: str) -> str:
        """Which method has the best CRPS on the held-out "days" or "counters", and whether its lead is clear."""
        rows = self.scores[self.scores["held_out"] == held_out].dropna(subset="crps").sort_values("crps")
        if len(rows) < 2:
            return f"On held-out {held_out}, fewer than two methods have a CRPS, so there is no ranking."
        lead, others = f"On held-out {held_out}, {rows['method'].iloc[0]} has the best CRPS", rows.iloc[1:]
        if self.run["scored"][held_out] < FEWEST_UNITS:
            return f"{lead}, but there are too few of them to tell that from chance."
        if close := others["method"][~(others["crps_diff"] > 2 * others["crps_diff_se"])].tolist():
            return f"{lead}, but {', '.join(close)} {'is' if len(close) == 1 else 'are'} within two standard errors."
        return f"{lead}, by more than two standard errors."

    def formatted(self, held_out: str, *, differences: bool = False) -> pd.DataFrame:
        """By method, each score, or its difference from the best, as the text "value ± standard error"."""
        rows = self.scores[self.scores["held_out"] == held_out].set_index("method")
        table = pd.DataFrame(index=rows.index)
        for name, heading in HEADINGS.items():
            column = f"{name}_diff" if differences else name
            style = ("+" if differences else "") + (".1%" if name == "coverage" else ".3f" if differences else ".2f")
            table[heading] = [_with_error(x, se, style) for x, se in rows[[column, f"{column}_se"]].to_numpy()]
        if not differences:
            table["Seconds"] = [_with_error(seconds, np.nan, ".1f") for seconds in rows["seconds"]]
        return table

    def formatted_demand(self) -> pd.DataFrame | None:
        """By method, the ``demand_scores`` as text."""
        if self.demand_scores is None:
            return None
        rows, styles = self.demand_scores.set_index("method"), {"r2": ".3f", "error": "+.1%", "coverage": ".0%"}
        columns = {
            heading: [_with_error(x, np.nan, styles[name.split("_")[1]]) for x in rows[name]]
            for name, heading in truth.HEADINGS.items()
        }
        return pd.DataFrame(columns, rows.index)

    def __repr__(self) -> str:
        return f"Comparison(methods={self.scores['method'].unique().tolist()}, warnings={len(self.warnings)})"


def _with_error(value: float, error: float, style: str) -> str:
    if np.isnan(value):
        return ""
    if style.startswith("+") and value == 0 and not error > 0:
        return "best"
    return format(value, style) + ("" if np.isnan(error) else f" ± {error:{style.lstrip('+')}}")
