"""SVI against NUTS, on models/crossing and on the 13-node network without queues. NUTS takes some minutes."""

import argparse
from pathlib import Path

import numpy as np

import pdode_pyro as pdode
from pdode_pyro.report.subject import Subject
from pdode_pyro.scenarios.grid13 import grid13

CASES = {
    "crossing": lambda: pdode.read_problem(Path(__file__).resolve().parents[1] / "models" / "crossing"),
    "grid13": lambda: grid13(0, scale=0.4).problem,
}


def compare(name: str, draws: int) -> None:
    problem = CASES[name]()
    svi, nuts = pdode.fit(problem, method="svi"), pdode.fit(problem, method="nuts", draws=draws)
    r_hat, ess = Subject(nuts).diagnostics.mixing
    print(f"{name}: NUTS took {nuts.run['timings']['total']:.0f} s; R-hat ≤ {r_hat.max():.3f}, ESS ≥ {ess.min():.0f},")
    print(f"  {int(nuts.groups['sample_stats']['diverging'].sum())} divergences", *nuts.warnings, sep="\n  ")
    for moment in ("demand_mean", "demand_sd"):
        ours, reference = (fit.groups["posterior"][moment] for fit in (svi, nuts))
        spread = reference.std(("chain", "draw")).values.ravel()
        ratio = ours.std(("chain", "draw")).values.ravel() / spread
        apart = np.abs(ours.mean(("chain", "draw")) - reference.mean(("chain", "draw"))).values.ravel() / spread
        print(
            f"  {moment}: posterior means at most {apart.max():.2f} sd apart; "
            f"SVI's posterior sd is {ratio.min():.2f} to {ratio.max():.2f} times NUTS's",
            flush=True,
        )


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--only", choices=CASES, help="one case; default: both")
    command.add_argument("--draws", type=int, default=800, help="of NUTS, over both chains (default 800)")
    options = command.parse_args()
    for name in [options.only] if options.only else CASES:
        compare(name, options.draws)


if __name__ == "__main__":
    main()
