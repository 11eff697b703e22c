"""SVI's posterior sd against that of NUTS, on the 13-node network without queues. NUTS takes some minutes."""

import numpy as np

import pdode_pyro as pdode
from pdode_pyro.scenarios.grid13 import grid13


def main() -> None:
    problem = grid13(0, scale=0.4).problem
    svi, nuts = pdode.fit(problem, method="svi"), pdode.fit(problem, method="nuts", draws=1200)
    print(f"NUTS: {nuts.run['timings']['total']:.0f} s, converged {nuts.converged}", *nuts.warnings, sep="\n")
    for name in ("demand_mean", "demand_sd"):
        ours, reference = (fit.groups["posterior"][name] for fit in (svi, nuts))
        spread = reference.std(("chain", "draw")).values.ravel()
        ratio = ours.std(("chain", "draw")).values.ravel() / spread
        apart = np.abs(ours.mean(("chain", "draw")) - reference.mean(("chain", "draw"))).values.ravel() / spread
        print(
            f"{name}: {(np.abs(ratio - 1) < 0.2).sum()} of {len(ratio)} posterior sds within 20% of NUTS "
            f"(ratio {ratio.min():.2f} to {ratio.max():.2f}); centres at most {apart.max():.2f} sd apart"
        )


if __name__ == "__main__":
    main()
