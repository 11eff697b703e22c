"""Peak memory and time of `read_problem` on ten million counts, in each format. Linux and macOS only.

A corridor of 1,000 links is counted every 5 minutes for 35 whole days, and every row is in the window. The files are
written by one process and read by another, whose peak includes Python and the imports.
"""

import argparse
import gzip
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

LINKS, A_DAY = 1000, 288
LIMIT_GB = 2.0
FORMS = {"csv": "long.csv", "gzip": "long.csv.gz", "parquet": "long.parquet", "wide": "wide.csv"}


def true_counts(days: int) -> np.ndarray:
    """(times, links) vehicles."""
    return np.random.default_rng(0).integers(0, 500, (days * A_DAY, LINKS), dtype=np.int16)


def write(folder: Path, days: int) -> None:
    """The network, and the counts in every form. The long forms have speeds too."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    ids, nodes = [f"link{k}" for k in range(LINKS)], np.arange(LINKS + 1)
    pd.DataFrame({"node_id": nodes, "zone_id": ["A", *[""] * (LINKS - 1), "B"]}).to_csv(folder / "node.csv")
    ends = {"link_id": ids, "from_node_id": nodes[:-1], "to_node_id": nodes[1:]}
    pd.DataFrame(ends).assign(length=0.1, free_speed=100, lanes=4, capacity=2000).to_csv(folder / "link.csv")
    counts = true_counts(days)
    times = pd.date_range("2026-01-05", periods=len(counts), freq="5min")
    pd.DataFrame(counts, times.rename("timestamp"), ids).to_csv(folder / FORMS["wide"])
    long = pa.table(
        {
            "link_id": pa.array(ids).take(np.tile(np.arange(LINKS), len(times))),
            "timestamp": np.repeat(times.to_numpy().astype("datetime64[s]"), LINKS),
            "count": counts.ravel(),
            "speed": np.random.default_rng(1).integers(200, 1200, counts.size) / 10,
        }
    )
    pyarrow.parquet.write_table(long, folder / FORMS["parquet"])
    pyarrow.csv.write_csv(long, folder / FORMS["csv"])
    with (folder / FORMS["csv"]).open("rb") as plain, gzip.open(folder / FORMS["gzip"], "wb", 1) as packed:
        shutil.copyfileobj(plain, packed)


def read(folder: Path, form: str, days: int) -> None:
    """Print one row of the table, and fail if a count is wrong or the peak is over the limit."""
    from pdode_pyro.io.problem import read_problem

    path, began = folder / FORMS[form], time.perf_counter()
    problem = read_problem(folder, counts=path, length_unit="km", speed_unit="kph", warmup="0s")
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    values = problem.counts.values
    np.testing.assert_array_equal(values.transpose(0, 2, 1).reshape(-1, LINKS), true_counts(days))
    print(f"| {form} | {values.size:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.0f} | {peak:.2f} |", flush=True)
    if peak > LIMIT_GB:
        sys.exit(f"{form}: the peak is over {LIMIT_GB:g} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=35)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.step:
        step, folder = args.step[0], Path(args.step[1])
        return write(folder, args.days) if step == "write" else read(folder, step, args.days)
    print("| Form | Counts | File, MB | Seconds | Peak, GB |\n| --- | --- | --- | --- | --- |", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for step in ("write", *args.forms):
            subprocess.run([sys.executable, __file__, "--days", str(args.days), "--step", step, scratch], check=True)


if __name__ == "__main__":
    main()
