"""A result as version 2 of the format wrote it: an SVI fit, with 40 draws, of a lane drop with travel times.

The fixture is never made again. Every later version of the package has to read it.
"""

import shutil
from pathlib import Path

import pandas as pd
from typer.testing import CliRunner

import pdode_pyro as pdode
from pdode_pyro.cli.app import app

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result-v2"


def test_it_loads_whole_and_its_report_names_the_bottleneck(tmp_path):
    saved = shutil.copytree(FIXTURE, tmp_path / "fit")
    estimate = pdode.load(saved)
    for name in ("demand", "links", "supply"):
        pd.testing.assert_frame_equal(
            getattr(estimate, name), pd.read_csv(saved / f"{name}.csv"), check_dtype=False, rtol=1e-5
        )
    assert (estimate.run["format_version"], estimate.run["diagnostics"]["bottlenecks"]) == (2, ["narrow"])
    assert CliRunner().invoke(app, ["report", str(saved)]).exit_code == 0
    assert "<b>narrow</b>" in (saved / "report.html").read_text()
