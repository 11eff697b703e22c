"""Run the yardstick that comes with the reference cases: a log-normal estimate of the mean, without queues."""

import ast
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pdode_pyro as pdode
from pdode_pyro.network.timegrid import clock
from study.jobs import Job, data_folder


def yardstick_scores(job: Job) -> dict[str, float]:
    """The tool wants a stated window and true link flows, so it is shown a copy of the case that has both."""
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(scratch)
        (case / "truth").mkdir()
        for source in [*job.folder.iterdir(), *(job.folder / "truth").iterdir()]:
            if source.name not in ("truth", "pdode.toml"):
                (case / source.relative_to(job.folder)).symlink_to(source.resolve())
        if not (links := case / "truth" / "links.csv").exists():
            links.write_text("link_id,start,mean,observed\n")
        settings = (job.folder / "pdode.toml").read_text()
        if "start" not in tomllib.loads(settings):
            grid = pdode.read_problem(job.folder).grid
            start, end = (clock(grid.start + k * grid.interval + 59)[:5] for k in (0, grid.reported))  # whole minutes
            settings = f'start = "{start}"\nend = "{end}"\n{settings}'
        (case / "pdode.toml").write_text(settings)
        tool = data_folder().parent / "tools" / "yardstick.py"
        printed = subprocess.check_output([sys.executable, tool, case, *["prior"] * ("prior" in job.case)], text=True)
    return ast.literal_eval(printed)
