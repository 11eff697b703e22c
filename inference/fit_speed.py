"""`pdode fit` on reference cases, from start to report, against a peer in the same run.

The peer of a case from SUMO is its routeSampler, on that case. That of any other is UXsim's loading of SR-41.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from study.jobs import data_folder
from study.tables import markdown
from study.timing import COST, pdode_command, uxsim_loading

import pdode_pyro as pdode

CASES = "sr41,hangzhou-gates,san-jose/3junction,san-jose/4smallRegion,sumo/town-1,sumo/sioux-1"


def route_sampler(case: Path) -> float:
    """The mean of five runs, since the script that comes with the cases gives whole seconds."""
    command = [sys.executable, data_folder().parent / "tools" / "route_sampler.py", case]
    runs = (subprocess.run(command, check=True, capture_output=True, text=True) for _ in range(5))
    return statistics.mean(float(run.stdout.split()[-2]) for run in runs)


def row(name: str, method: str, out: Path) -> list[str]:
    """The peer is timed anew for each case, since a machine's speed drifts."""
    case = data_folder() / name
    peer, unit = (route_sampler(case), "routeSampler") if name.startswith("sumo/") else (uxsim_loading(), "UXsim")
    cost, estimate = pdode_command("fit", case, "--out", out, "--method", method), pdode.load(out)
    total = estimate.totals([]).iloc[0]
    links = (
        pdode.accuracy(estimate, links=pd.read_csv(truth)).iloc[-1]
        if (truth := case / "truth/links.csv").exists()
        else []
    )
    return [
        name,
        *cost.cells(),
        f"{cost.seconds / peer:.0f} × {unit}'s {peer:.1f} s",
        f"{'yes' if estimate.converged else 'no'}, {len(estimate.run['history'])}",
        " / ".join(f"{score:.3f}" for score in links),
        f"{total['mean']:,.0f} ({total['mean_lower']:,.0f} to {total['mean_upper']:,.0f})",
    ]


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--method", default="svi")
    command.add_argument("--cases", default=CASES)
    command.add_argument("--out", type=Path, help="where to keep the results; default: nowhere")
    given = command.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = given.out or Path(scratch)
        rows = [row(name, given.method, work / Path(name).name) for name in given.cases.split(",")]
    print(markdown(["Case", *COST, "Ratio", "Converged, iterations", "Links: R²", "Trips"], rows))


if __name__ == "__main__":
    main()
