"""Leave out one day at a time: how many of its counts fall in the 90% intervals of a fit to the other days?"""

import argparse

import numpy as np
from study.jobs import data_folder

import pdode_pyro as pdode


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--case", default="i210w", help="a reference case (default i210w)")
    folder = data_folder() / command.parse_args().case
    whole = pdode.read_problem(folder)
    inside = []
    for date, counts in zip(whole.counts.dates, whole.counts.values[..., whole.grid.warmup :], strict=True):
        estimate = pdode.fit(pdode.read_problem(folder, exclude_dates=[*whole.settings.exclude_dates, date]))
        links = estimate.groups["links"]
        lower, upper = (links[name].values[whole.counts.links] for name in ("count_lower", "count_upper"))
        inside.append(((lower <= counts) & (counts <= upper))[np.isfinite(counts)])
        print(
            f"{date}: {inside[-1].mean():.1%} of {len(inside[-1])} counts; converged {estimate.converged}", flush=True
        )
    print(f"All days: {np.concatenate(inside).mean():.1%}")


if __name__ == "__main__":
    main()
