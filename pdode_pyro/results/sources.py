"""The further sources in a result: their tables, how well each is matched, and where they disagree with the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pdode_pyro.network.sources import KINDS, MATCHES, SAMPLE
from pdode_pyro.network.timegrid import clock
from pdode_pyro.results.counted import GOOD_GEH
from pdode_pyro.results.record import SourceFit
from pdode_pyro.results.scores import geh
from pdode_pyro.wording import some

COLUMNS = "source", "id", "start", "seconds", "days", "observed", "fitted"
RATE_COLUMNS = "source", "by", "id", *(name + end for name in ("rate", "relative") for end in ("", "_lower", "_upper"))

BIASED, FAR_OFF = 1.25, 3.0  # factors on the overall rate that are worth showing, and worth a warning
MISMATCH_SDS, LEAST_MISMATCH = 4.0, 0.25  # Poisson sds, and a share, by which a series of matches must be off


def source_groups(fits: list[SourceFit]) -> dict[str, xr.Dataset]:
    """A group for each source, along the dimension `row_dimension`, and the group ``rates``."""
    groups = {}
    for fit in fits:
        table = fit.table.assign(start=fit.table["begin"].map(clock), seconds=fit.table["end"] - fit.table["begin"])
        groups[fit.kind] = _dataset(table[list(COLUMNS[1:])], row_dimension(fit.kind))
    if rates := [fit.rates for fit in fits if len(fit.rates)]:
        groups["rates"] = _dataset(pd.concat(rates, ignore_index=True), "rate_row")
    return groups


def row_dimension(kind: str) -> str:
    return f"{kind}_row"


def _dataset(table: pd.DataFrame, dimension: str) -> xr.Dataset:
    numeric = table.select_dtypes("number").columns
    return xr.Dataset({name: (dimension, table[name].to_numpy(None if name in numeric else object)) for name in table})


def source_table(groups: xr.DataTree) -> pd.DataFrame:
    """The table of `Estimate.sources`."""
    tables = [groups[kind].to_dataset().to_dataframe().assign(source=kind) for kind in KINDS if kind in groups.children]
    return (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(columns=list(COLUMNS))


def rate_table(groups: xr.DataTree) -> pd.DataFrame:
    """The table of `Estimate.rates`."""
    table = groups["rates"].to_dataset().to_dataframe() if "rates" in groups.children else pd.DataFrame()
    return table.reset_index(drop=True).reindex(columns=list(RATE_COLUMNS))


@dataclass(frozen=True, eq=False)
class Agreement:
    """How the fit matches one source.

    Attributes:
        series: ``id``; ``observed`` and ``fitted`` vehicles per hour; and whether they ``disagree``. Worst first.
        error: the root mean square of the series' misses, as a share of their average.
    """

    kind: str
    days: float
    series: pd.DataFrame
    error: float

    @classmethod
    def of(cls, kind: str, table: pd.DataFrame) -> "Agreement":
        rows = table.assign(seen=table["observed"] * table["days"], expected=table["fitted"] * table["days"])
        sums = rows.groupby("id", sort=False)[["observed", "fitted", "seconds", "seen", "expected"]].sum()
        series = sums[["observed", "fitted"]].mul(3600 / sums["seconds"], axis=0)
        if kind in (MATCHES, SAMPLE):
            miss = (sums["seen"] - sums["expected"]).abs()
            size = miss / np.maximum(MISMATCH_SDS * np.sqrt(sums["expected"] + 1), LEAST_MISMATCH * sums["expected"])
        else:
            size = geh(series["fitted"], series["observed"], 3600) / GOOD_GEH
        error = np.sqrt(((series["observed"] - series["fitted"]) ** 2).mean()) / max(series["observed"].mean(), 1e-9)
        series = series.assign(disagree=size >= 1).iloc[np.argsort(-np.asarray(size), kind="stable")].reset_index()
        return cls(kind, float(table["days"].max()), series, float(error))

    @property
    def name(self) -> str:
        return self.kind.replace("turn_", "turning ").replace("_", " ").capitalize()

    @property
    def disagreeing(self) -> pd.DataFrame:
        return self.series[self.series["disagree"]]


def agreements(groups: xr.DataTree) -> list[Agreement]:
    return [Agreement.of(str(kind), table) for kind, table in source_table(groups).groupby("source", sort=False)]


def biases(rates: pd.DataFrame, factor: float = BIASED) -> pd.DataFrame:
    """The rows of a trip sample whose rate is surely not the overall one, and is off by a factor. Worst first."""
    rates = rates[rates["source"] == SAMPLE]
    sure = ~((rates["relative_lower"] <= 1) & (rates["relative_upper"] >= 1))
    size = np.abs(np.log(rates["relative"].to_numpy(float) + 1e-300))
    return rates[sure & (size >= np.log(factor))].sort_values("relative", key=lambda x: -np.abs(np.log(x + 1e-300)))


def source_warnings(groups: xr.DataTree) -> list[str]:
    rates, notes = rate_table(groups), []
    if (biases(rates)["by"] == "trip length").any():
        by_length = rates[rates["by"] == "trip length"]["rate"]
        notes.append(
            f"The trip sample is biased by length: it holds {by_length.iloc[0]:.1%} of the shortest third of trips and "
            f"{by_length.iloc[-1]:.1%} of the longest. The fit allows for that."
        )
    if len(far := biases(rates, FAR_OFF)):
        named = [f"{by} {name} ({rate:.2%})" for by, name, rate in far[["by", "id", "rate"]].to_numpy()]
        notes.append(f"The trip sample's rate is far from the usual one for {some(named)}. The fit allows for that.")
    if (above := rates[rates["by"].isin(["all", "reader"]) & (rates["rate"] > BIASED)]["source"].unique()).size:
        notes.append(
            f"{' and '.join(above)}: the fitted rate is above 100%, so the numbers seem to be expanded, and the "
            "intervals are too narrow. Give the vehicles as they were seen, and the number of days in any sum."
        )
    for found in agreements(groups):
        if len(found.disagreeing) > len(found.series) / 2:
            notes.append(
                f"{found.name}: {len(found.disagreeing)} of {len(found.series)} series disagree with the fit, such as "
                f"{some(found.disagreeing['id'].tolist(), 3)}. Check their links, their times and their units."
            )
    return notes
