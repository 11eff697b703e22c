"""Sioux Falls and Anaheim through ``pdode simulate`` and ``pdode fit``, and ``pdode check`` on Chicago-Sketch.

The published trips load some links to twice their capacity, which a static assignment allows and a road does not.
So a share of them is taken as one hour's demand, in four intervals of 15 minutes with a peak in the middle. Each cell
varies from day to day by a Poisson term and a tenth of its mean.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from study.jobs import data_folder

import pdode_pyro as pdode
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.results.accuracy import accuracy

# The share of the published trips, and the number of counted links.
CASES = {"SiouxFalls": (0.2, 38), "Anaheim": (0.35, 300)}
PROFILE = {"07:00": 0.2, "07:15": 0.3, "07:30": 0.3, "07:45": 0.2}
DAYS = 20


def command(*arguments: object) -> float:
    """Run ``pdode`` as a user would, and give the seconds that it took."""
    began = time.perf_counter()
    script = "from pdode_pyro.cli.app import main; main()"
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True)
    return time.perf_counter() - began


def hourly_demand(trips: Path, share: float) -> pd.DataFrame:
    """``o_zone_id, d_zone_id, start, mean, sd`` in vehicles per interval."""
    matrix = read_demand(trips, "1h", start="07:00", end="08:00")
    pairs = pd.DataFrame(matrix.pairs, columns=["o_zone_id", "d_zone_id"])
    demand = pd.concat(
        pairs.assign(start=start, mean=share * part * matrix.mean.sum(axis=1)) for start, part in PROFILE.items()
    )
    return demand.assign(sd=np.sqrt(demand["mean"] + (0.1 * demand["mean"]) ** 2))


def simulate_and_fit(name: str, work: Path) -> None:
    tntp, (share, counters) = data_folder() / "formats" / "tntp", CASES[name]
    demand, case, result = work / f"{name}.csv", work / name, work / f"{name}-fit"
    table = hourly_demand(tntp / f"{name}_trips.tntp", share)
    table.to_csv(demand, index=False)
    options = "--demand", demand, "--days", DAYS, "--counters", counters, "--out", case
    simulating = command("simulate", tntp / f"{name}_net.tntp", *options)
    fitting = command("fit", case, "--out", result)

    estimate, run = pdode.load(result), json.loads((case / "truth" / "simulation.json").read_text())
    ids = dict.fromkeys(("o_zone_id", "d_zone_id", "link_id"), str)
    truth = {part: pd.read_csv(case / "truth" / f"{part}.csv", dtype=ids) for part in ("demand", "links")}
    cells = estimate.demand.merge(truth["demand"], on=["o_zone_id", "d_zone_id", "start"], suffixes=("", "_true"))
    covered = cells["mean_true"].between(cells["mean_lower"], cells["mean_upper"]).mean()
    print(
        f"\n## {name}\n{table['mean'].sum():,.0f} trips an hour, {counters} counters, {DAYS} days. Queues add "
        f"{run['delay_share']:.1%} to travel time; {run['gridlocked_days']} days gridlock.\n"
        f"Simulated in {simulating:.0f} s and fitted in {fitting:.0f} s. Converged: {estimate.converged}.\n"
        f"Estimated {cells['mean'].sum():,.0f} trips. The 90% intervals hold {covered:.0%} of the true means. R²:\n"
        f"{accuracy(estimate, **truth).round(3)}\n",
        flush=True,
    )


def main() -> None:
    names = [*CASES, "ChicagoSketch"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=names, help="one network; default: all")
    parser.add_argument("--out", type=Path, help="where to keep the problems and results; default: nowhere")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.out or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        for name in [arguments.only] if arguments.only else names:
            if name in CASES:
                simulate_and_fit(name, work)
            else:
                seconds = command("check", data_folder() / "formats" / "tntp" / f"{name}_net.tntp")
                print(f"\n## {name}\nChecked, with every connected pair, in {seconds:.1f} s.")


if __name__ == "__main__":
    main()
