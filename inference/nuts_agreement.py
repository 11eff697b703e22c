"""SVI against NUTS, on the small problems. NUTS takes some minutes on crossing, and far longer on the others."""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
from study.jobs import data_folder

import pdode_pyro as pdode
from pdode_pyro.report.subject import Subject

MODELS = Path(__file__).resolve().parents[1] / "models"
CASES = {"crossing": MODELS / "crossing", "corridor": MODELS / "corridor", "interchange": data_folder() / "interchange"}


def compare(name: str, draws: int | None) -> None:
    problem = pdode.read_problem(CASES[name])
    svi, nuts = pdode.fit(problem, method="svi"), pdode.fit(problem, method="nuts", draws=draws)
    r_hat, ess = Subject(nuts).diagnostics.mixing
    print(f"{name}: NUTS took {nuts.run['timings']['total']:.0f} s; R-hat ≤ {r_hat.max():.3f}, ESS ≥ {ess.min():.0f},")
    print(f"  {int(nuts.groups['sample_stats']['diverging'].sum())} divergences", *nuts.warnings, sep="\n  ")
    for moment in ("demand_mean", "demand_sd"):
        ours, reference = (fit.groups["posterior"][moment] for fit in (svi, nuts))
        spread = reference.std(("chain", "draw")).values.ravel()
        low, median, high = np.quantile(ours.std(("chain", "draw")).values.ravel() / spread, [0, 0.5, 1])
        apart = np.abs(ours.mean(("chain", "draw")) - reference.mean(("chain", "draw"))).values.ravel() / spread
        print(
            f"  {moment}: posterior means {np.sqrt(np.mean(apart**2)):.2f} sd apart, at most {apart.max():.2f}; "
            f"SVI's posterior sd is {median:.2f} times NUTS's ({low:.2f} to {high:.2f})"
        )
    for fit in (svi, nuts):
        loo = az.loo(fit.to_arviz(), var_name="count", pointwise=True)
        effective = loo.p if hasattr(loo, "p") else loo.p_loo  # ArviZ 1 renamed it
        doubtful = float((loo.pareto_k > 0.7).mean())
        print(f"  {fit.run['method']}: p_loo {effective:.0f}; {doubtful:.0%} of days have k > 0.7")


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--only", choices=CASES, help="one case; default: all")
    command.add_argument("--draws", type=int, help="of NUTS, over all chains; default: that of a fit")
    options = command.parse_args()
    for name in [options.only] if options.only else CASES:
        compare(name, options.draws)


if __name__ == "__main__":
    main()
