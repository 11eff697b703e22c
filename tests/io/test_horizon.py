"""A horizon past the limits is refused before any work, and ids like formulas survive a simulation."""

from pathlib import Path

import pandas as pd
import pytest

import pdode_pyro as pdode

TWO_LINKS = Path(__file__).parents[2] / "models" / "two-links"


def test_too_many_intervals_are_refused(tmp_path):
    link = pd.read_csv(TWO_LINKS / "link.csv")["link_id"][0]
    times = [f"2026-03-0{day} 07:00:{second}" for day in (2, 3) for second in (10, 20)]
    pd.DataFrame({"link_id": link, "timestamp": times, "count": 1}).to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(pdode.InputError, match=r"intervals, and the limit is 3,000\. Set a longer interval"):
        pdode.read_problem(TWO_LINKS, counts=tmp_path / "counts.csv", interval="10s", end="20:00")


def test_too_many_steps_are_refused():
    with pytest.raises(pdode.InputError, match=r"limits are 200,000 steps.*longer time_step"):
        pdode.simulate(TWO_LINKS, TWO_LINKS / "truth" / "demand.csv", days=2, time_step=0.001)


def test_a_simulated_folder_holds_no_formula_and_reads_back(tmp_path):
    for name in ("node.csv", "config.csv"):
        (tmp_path / name).write_bytes((TWO_LINKS / name).read_bytes())
    pd.read_csv(TWO_LINKS / "link.csv").assign(link_id=["=1+1", "@b"]).to_csv(tmp_path / "link.csv", index=False)
    pdode.simulate(tmp_path, TWO_LINKS / "truth" / "demand.csv", days=2, truth_days=2).save(tmp_path / "made")
    assert set(pd.read_csv(tmp_path / "made" / "counts.csv")["link_id"]) == {"'=1+1", "'@b"}
    problem = pdode.read_problem(tmp_path / "made")
    assert [problem.network.link_ids[link] for link in problem.counts.links] == ["=1+1", "@b"]
