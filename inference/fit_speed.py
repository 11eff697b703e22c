"""`pdode fit` on SR-41, from start to report, against loadings by UXsim in the same run."""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from loader_speed import time_uxsim
from study.jobs import data_folder

import pdode_pyro as pdode


def main() -> None:
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--method", default="svi")
    method, case = command.parse_args().method, data_folder() / "sr41"
    peer = statistics.median(time_uxsim().cpu_seconds for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        out, began = Path(folder) / "result", time.perf_counter()
        program = Path(sys.executable).with_name("pdode")
        subprocess.run([program, "fit", case, "--out", out, "--method", method], check=True)
        seconds, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = usage.ru_utime + usage.ru_stime
        print(f"{seconds:.0f} s ({cpu:.0f} CPU s), or {seconds / peer:.0f} UXsim loadings of {peer:.1f} s")
        print(f"Peak memory {usage.ru_maxrss / 1e6:.1f} GB")  # Linux reports kilobytes
        print(
            ", ".join(f"{name} {(out / name).stat().st_size / 1e6:.1f} MB" for name in ("report.html", "posterior.nc"))
        )
        estimate = pdode.load(out)
        print(
            f"Converged {estimate.converged} after {len(estimate.run['history'])} iterations; {estimate.run['timings']}"
        )
        print(pdode.accuracy(estimate, links=pd.read_csv(case / "truth" / "links.csv")))


if __name__ == "__main__":
    main()
