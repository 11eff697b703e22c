"""What a fit costs for a whole day against three hours, and for ten times the counters."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from study.jobs import data_folder
from study.tables import markdown
from study.timing import COST, pdode_command

import pdode_pyro as pdode


def by_hours(_: Path) -> dict[str, list[object]]:
    case = data_folder() / "i210w"
    return {"i210w, 3 hours": [case], "i210w, 24 hours": [case, "--start", "00:00", "--end", "24:00"]}


def by_counters(work: Path) -> dict[str, list[object]]:
    case = data_folder() / "sr41"
    counts = pd.read_csv(case / "counts.csv")
    links = counts["link_id"].unique()
    few = np.random.default_rng(0).permutation(links)[: len(links) // 10]
    counts[counts["link_id"].isin(few)].to_csv(work / "few.csv", index=False)
    return {f"sr41, {len(few)} counters": [case, "--counts", work / "few.csv"], f"sr41, {len(links)} counters": [case]}


STUDIES = {"hours": by_hours, "counters": by_counters}


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--only", choices=STUDIES)
    command.add_argument("--out", type=Path, help="where to keep the results; default: nowhere")
    given, rows = command.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        (work := given.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for study in [given.only] if given.only else STUDIES:
            first = None
            for name, arguments in STUDIES[study](work).items():
                cost = pdode_command(
                    "fit", *arguments, "--out", out := work / name.replace(", ", "-").replace(" ", "-")
                )
                first, converged = first or cost, "yes" if pdode.load(out).converged else "no"
                ratios = f"{cost.seconds / first.seconds:.1f}", f"{cost.gigabytes / first.gigabytes:.1f}"
                rows.append([name, *cost.cells(), *ratios, converged])
    print(markdown(["Fit", *COST, "Time ratio", "Memory ratio", "Converged"], rows))


if __name__ == "__main__":
    main()
