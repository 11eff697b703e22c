"""A junction whose counts identify its demand, on days of which a third have rain. The package's loader has no part."""

from pathlib import Path

import numpy as np
import pandas as pd

INTERVAL, INTERVALS = 900, 4
PEAKS = {"north": 220.0, "west": 130.0, "south": 80.0}  # trips to the centre, per interval
PROFILE = np.array([0.7, 0.95, 1.0, 0.8])
APPROACH = 90  # seconds from each origin to the junction
DAY_SD, DISPERSION, NOISE = 0.03, 1.5, 2.0


def weather(seed: int, rain: float = 0.88, days: int = 42) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The tables of `build_problem`, and the true demand over days with that share of rain.

    Args:
        rain: its factor on demand.
    """
    rng, mean = np.random.default_rng(seed), np.outer(list(PEAKS.values()), PROFILE)
    wet, dates = rng.permutation(days) < days / 3, pd.bdate_range("2026-03-02", periods=days)
    factor = np.where(wet, rain, 1.0)
    expected = mean * (factor * rng.normal(1, DAY_SD, days))[:, None, None]
    demand = rng.normal(expected, np.sqrt(DISPERSION * expected))
    late = APPROACH / INTERVAL
    trunk = demand.sum(1, keepdims=True) @ ((1 - late) * np.eye(INTERVALS) + late * np.eye(INTERVALS, k=1))
    counts = rng.normal(np.hstack([demand[:, :2], trunk]), NOISE).round().astype(int)  # the south has no counter

    starts = pd.Timedelta("07:30:00") + pd.to_timedelta(INTERVAL * np.arange(INTERVALS), "s")
    day, link, interval = np.indices(counts.shape).reshape(3, -1)
    ids, zones = np.array(["from_north", "from_west", "trunk"]), [*PEAKS, "centre"]
    nodes = {"node_id": [*zones, "junction"], "x_coord": [0, -1.5, 0, 1, 0], "y_coord": [1.5, 0, -1.5, 0, 0]}
    links = {"link_id": [f"from_{zone}" for zone in PEAKS] + ["trunk"], "from_node_id": [*PEAKS, "junction"]}
    links |= {"to_node_id": ["junction"] * 3 + ["centre"], "length": [1.5, 1.5, 1.5, 1.0], "lanes": [2, 2, 2, 3]}
    tables = {
        "nodes": pd.DataFrame(nodes | {"zone_id": [*zones, None]}),
        "links": pd.DataFrame(links).assign(free_speed=60, capacity=1800, directed=1),
        "counts": pd.DataFrame(
            {"link_id": ids[link], "timestamp": dates[day] + starts[interval], "count": counts.ravel()}
        ),
        "covariates": pd.DataFrame({"date": dates, "rain": wet.astype(int)}),
    }
    variance = DISPERSION * mean * factor.mean() + mean**2 * ((factor**2).mean() * (1 + DAY_SD**2) - factor.mean() ** 2)
    keys = {"o_zone_id": np.repeat(list(PEAKS), INTERVALS), "d_zone_id": "centre"}
    keys["start"] = np.tile((dates[0] + starts).strftime("%H:%M:%S"), len(PEAKS))
    return tables, pd.DataFrame(keys | {"mean": factor.mean() * mean.ravel(), "sd": np.sqrt(variance).ravel()})


def write_weather(folder: Path) -> None:
    (tables, truth), names = weather(0), {"nodes": "node", "links": "link", "counts": "counts", "covariates": "days"}
    (folder / "truth").mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{names[name]}.csv", index=False)
    truth.round(3).to_csv(folder / "truth" / "demand.csv", index=False)
    (folder / "config.csv").write_text("long_length,speed\nkm,kph\n")
    (folder / "pdode.toml").write_text('warmup = "0s"\n')
