"""Do SVI's 90% intervals cover? Free-flowing and congested replications, and ranks of demand drawn from the prior."""

import numpy as np
from matplotlib.figure import Figure
from study.command import parser, stored_fits
from study.jobs import METHODS, on_grid13
from study.store import Record
from study.tables import markdown

REGIMES = {"Free-flowing": {"scale": 0.4}, "Congested": {}, "Drawn from the prior": {"from_prior": True}}


def summary(records: list[Record]) -> list[str]:
    """Coverage with its standard error over replications, and the median width. A failed fit covers nothing."""
    cells = []
    for moment in ("mean", "sd"):
        covered = np.array([record["scores"].get(f"{moment}_coverage", 0.0) for record in records])
        width = np.median([record["scores"].get(f"{moment}_width", np.inf) for record in records])
        cells += [f"{covered.mean():.1%} ± {covered.std(ddof=1) / np.sqrt(len(covered)):.1%}", f"{width:.1%}"]
    return [str(len(records)), str(sum(record["converged"] for record in records)), *cells]


def main() -> None:
    options = parser(__doc__, seeds="0-49").parse_args()
    regimes = {name: list(on_grid13(options.seeds, METHODS["svi"], **case).values()) for name, case in REGIMES.items()}
    store = stored_fits(options, [job for jobs in regimes.values() for job in jobs])

    records = {name: [record for job in jobs if (record := store.get(job))] for name, jobs in regimes.items()}
    records = {name: found for name, found in records.items() if len(found) > 1}
    header = ["Demand", "Replications", "Converged", "Mean: coverage", "Mean: width", "sd: coverage", "sd: width"]
    print(markdown(header, [[name, *summary(found)] for name, found in records.items()]))

    figure = Figure(figsize=(3.2 * len(records), 4.4), layout="constrained")
    for column, (name, found) in zip(
        figure.subplots(2, len(records), squeeze=False, sharey=True).T, records.items(), strict=True
    ):
        for axes, moment in zip(column, ("mean", "sd"), strict=True):
            counts = np.sum([record["ranks"][moment] for record in found if record.get("ranks")], axis=0)
            axes.bar(np.arange(10) / 10, counts / counts.sum(), width=0.095, align="edge")
            axes.axhline(0.1, color="black", linewidth=1, linestyle="--")
            axes.set(title=f"{name}: {moment}", xlabel="Rank of the truth among the draws", ylabel="Share of cells")
    figure.savefig(options.results / "ranks.png", dpi=90)


if __name__ == "__main__":
    main()
