"""A SUMO network with real counts, from its own files through a fit and an export into od2trips and sumo."""

import subprocess
import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd
import sumo
from study.jobs import data_folder

import pdode_pyro as pdode

CASE = data_folder() / "formats" / "sumo-3junction"
BEGIN, HOUR = 8 * 3600, 3600


def run(folder: Path, program: str, *flags: object) -> None:
    command = [Path(sumo.SUMO_HOME) / "bin" / program, "--xml-validation", "never", "--no-step-log", *flags]
    subprocess.run(list(map(str, command)), cwd=folder, check=True, capture_output=True)


def counted(folder: Path, routes: str, *flags: str) -> pd.DataFrame:
    """Vehicles by edge in the hour, from empty roads; and within an hour more."""
    (folder / "count.add.xml").write_text(
        f'<additional><edgeData id="hour" file="hour.xml" begin="{BEGIN}" end="{BEGIN + HOUR}"/>'
        '<edgeData id="all" file="all.xml"/></additional>'
    )
    run(
        folder,
        "sumo",
        "-n",
        CASE / "net.xml",
        "-r",
        routes,
        "-a",
        "count.add.xml,taz.xml",
        "--device.rerouting.with-taz",
        "-b",
        BEGIN,
        "-e",
        BEGIN + 2 * HOUR,
        *flags,
    )
    return pd.DataFrame(
        {
            name: {
                x.get("id"): float(x.get("entered")) + float(x.get("departed"))
                for x in ET.parse(folder / f"{name}.xml").iter("edge")
            }
            for name in ("hour", "all")
        }
    )


def main() -> None:
    estimate = pdode.fit(pdode.read_problem(CASE, start="08:00", end="09:00", interval="1h", days="weekdays"))
    links = estimate.links.dropna(subset="observed_mean").set_index("link_id")
    observed = links["observed_mean"]

    def nrmse(counts: pd.Series) -> str:
        return f"{np.sqrt(((counts.reindex(observed.index) - observed) ** 2).mean()) / observed.mean():.3f}"

    print(estimate, f"NRMSE of the fit itself: {nrmse(links['mean'])}", sep="\n")
    with tempfile.TemporaryDirectory() as work:
        estimate.export(folder := Path(work) / "export", "sumo")
        run(
            folder,
            "od2trips",
            "-n",
            "taz.xml",
            "-z",
            "demand.xml",
            "-o",
            "trips.xml",
            "--departlane",
            "best",
            "--departspeed",
            "max",
        )
        for routes in ("routes.rou.xml", "trips.xml"):
            for name, flags in {"mesoscopic": ("--mesosim",), "microscopic": ()}.items():
                found = counted(folder, routes, "--no-warnings", *flags)
                print(
                    f"{routes}, {name}: {nrmse(found['hour'])} within the hour, {nrmse(found['all'])} within two",
                    flush=True,
                )


if __name__ == "__main__":
    main()
