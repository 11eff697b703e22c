"""Run the yardstick that comes with the reference cases: a log-normal estimate of the mean, without queues."""

import ast
import subprocess
import sys
import tempfile
from pathlib import Path

from study.jobs import Job, data_folder


def yardstick_scores(job: Job) -> dict[str, float]:
    """The tool wants true link flows, so a case without them is shown to it with an empty table."""
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(scratch)
        (case / "truth").mkdir()
        for source in [*job.folder.iterdir(), *(job.folder / "truth").iterdir()]:
            if source.name != "truth":
                (case / source.relative_to(job.folder)).symlink_to(source.resolve())
        if not (links := case / "truth" / "links.csv").exists():
            links.write_text("link_id,start,mean,observed\n")
        tool = data_folder().parent / "tools" / "yardstick.py"
        printed = subprocess.check_output([sys.executable, tool, case, *["prior"] * ("prior" in job.case)], text=True)
    return ast.literal_eval(printed)
