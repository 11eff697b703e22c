"""Sioux Falls, Anaheim and Chicago-Sketch through ``pdode simulate`` and ``pdode fit``, timed against UXsim.

The published trips load some links to twice their capacity, which a static assignment allows and a road does not.
So a share of them is taken as one hour's demand, in four intervals of 15 minutes with a peak in the middle. Each cell
varies from day to day by a Poisson term and a tenth of its mean.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from study.jobs import data_folder
from study.timing import pdode_command, uxsim_loading

import pdode_pyro as pdode
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.results.accuracy import accuracy

# The share of the published trips, the number of counted links, and of days.
CASES = {"SiouxFalls": (0.2, 38, 20), "Anaheim": (0.35, 300, 20), "ChicagoSketch": (0.3, 1000, 10)}
PROFILE = {"07:00": 0.2, "07:15": 0.3, "07:30": 0.3, "07:45": 0.2}


def hourly_demand(trips: Path, share: float) -> pd.DataFrame:
    """``o_zone_id, d_zone_id, start, mean, sd`` in vehicles per interval."""
    matrix = read_demand(trips, "1h", start="07:00", end="08:00")
    pairs = pd.DataFrame(matrix.pairs, columns=["o_zone_id", "d_zone_id"])
    demand = pd.concat(
        pairs.assign(start=start, mean=share * part * matrix.mean.sum(axis=1)) for start, part in PROFILE.items()
    )
    return demand.assign(sd=np.sqrt(demand["mean"] + (0.1 * demand["mean"]) ** 2))


def simulate_and_fit(name: str, work: Path) -> None:
    tntp, (share, counters, days) = data_folder() / "formats" / "tntp", CASES[name]
    demand, case, result = work / f"{name}.csv", work / name, work / f"{name}-fit"
    table = hourly_demand(tntp / f"{name}_trips.tntp", share)
    table.to_csv(demand, index=False)
    options = "--demand", demand, "--days", days, "--counters", counters, "--out", case
    peer = [uxsim_loading()]  # before, between and after, since a machine's speed drifts
    simulating = pdode_command("simulate", tntp / f"{name}_net.tntp", *options)
    peer.append(uxsim_loading())
    fitting = pdode_command("fit", case, "--out", result)
    loading = np.mean([*peer, uxsim_loading()])

    estimate, run = pdode.load(result), json.loads((case / "truth" / "simulation.json").read_text())
    ids = dict.fromkeys(("o_zone_id", "d_zone_id", "link_id"), str)
    truth = {part: pd.read_csv(case / "truth" / f"{part}.csv", dtype=ids) for part in ("demand", "links")}
    cells = estimate.demand.merge(truth["demand"], on=["o_zone_id", "d_zone_id", "start"], suffixes=("", "_true"))
    covered = cells["mean_true"].between(cells["mean_lower"], cells["mean_upper"]).mean()
    print(
        f"\n## {name}\n{table['mean'].sum():,.0f} trips an hour, {counters} counters, {days} days. Queues add "
        f"{run['delay_share']:.1%} to travel time; {run['gridlocked_days']} days gridlock.\n"
        f"Simulated in {simulating.seconds:.0f} s, or {simulating.seconds / loading:.0f} UXsim loadings. Fitted in "
        f"{fitting.seconds:.0f} s, or {fitting.seconds / loading:.0f}, with {fitting.cpu_seconds:.0f} CPU s and "
        f"{fitting.gigabytes:.1f} GB. Converged: {estimate.converged}.\n"
        f"Estimated {cells['mean'].sum():,.0f} trips. The 90% intervals hold {covered:.0%} of the true means. R²:\n"
        f"{accuracy(estimate, **truth).round(3)}\n",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, help="one network; default: all")
    parser.add_argument("--out", type=Path, help="where to keep the problems and results; default: nowhere")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.out or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        for name in [arguments.only] if arguments.only else CASES:
            simulate_and_fit(name, work)


if __name__ == "__main__":
    main()
