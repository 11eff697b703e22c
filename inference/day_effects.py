"""A planted effect of rain over replications, and what az.compare makes of it; or the Fridays of a reference case."""

import argparse
import warnings

import arviz as az
import numpy as np
from study.jobs import data_folder
from study.weather import weather

import pdode_pyro as pdode


def replicate(seed: int, rain: float, compared: bool) -> tuple[float, bool, float]:
    """The fitted factor, whether its interval covers, and the gain in elpd from the covariate in standard errors."""
    problem = pdode.build_problem(**weather(seed, rain)[0], warmup=0)
    fits = {"rain": pdode.fit(problem, day_effects="rain", draws=400)}
    _, mean, lower, upper = fits["rain"].effects.iloc[0]
    if not compared:
        return mean, lower <= rain <= upper, np.nan
    fits["plain"] = pdode.fit(problem, draws=400)
    with warnings.catch_warnings(action="ignore"):
        table = az.compare({name: fit.to_arviz() for name, fit in fits.items()})
    lead = abs(table["elpd_diff"].iloc[1]) / table["dse"].iloc[1]
    return mean, lower <= rain <= upper, lead if table.index[0] == "rain" else -lead


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--replications", type=int, default=60, help="with the effect (default 60)")
    command.add_argument("--compared", type=int, default=10, help="of these, and as many without it (default 10)")
    command.add_argument("--fridays", metavar="CASE", help="in place of that, such as hangzhou-gates")
    options = command.parse_args()
    if options.fridays:
        problem = pdode.read_problem(data_folder() / options.fridays, day_effects="I(weekday == 'Friday') * time")
        estimate = pdode.fit(problem)
        print(estimate.effects.round(3).to_string(index=False), estimate, *estimate.warnings, sep="\n")
        return
    for rain, n in ((0.88, options.replications), (1.0, options.compared)):
        mean, covered, lead = np.array([replicate(seed, rain, seed < options.compared) for seed in range(n)]).T
        print(
            f"A factor of {rain}: {mean.mean():.3f} ± {mean.std():.3f}, covered in {covered.sum():.0f} of {n}. With "
            f"the covariate, az.compare ranks first in {(lead > 0).sum()} of {options.compared}, and leads by two "
            f"standard errors in {(lead > 2).sum()}.",
            flush=True,
        )


if __name__ == "__main__":
    main()
