import re

import pytest
from numpy.testing import assert_allclose

import pdode_pyro as pdode


@pytest.fixture
def problem(simulate, tmp_path):
    assert simulate(tmp_path / "problem", "--days", 100, "--truth-days", 2).exit_code == 0
    return tmp_path / "problem"


@pytest.mark.parametrize("method", ["svi", "w2"])
def test_simulate_then_fit_recovers_the_demand(run, problem, tmp_path, method):
    flags = ["--method", method, "--seed", 4, "--end", "08:20", "--exclude-dates", "2026-01-05,2026-01-06"]
    result = run("fit", problem, "--out", tmp_path / "out", *flags)
    assert result.exit_code == 0, result.output
    assert f"2 intervals to 98 days of counts on 2 links, by {method.upper()}" in result.stdout
    assert "100% of the counted means" in result.stdout
    estimate = pdode.load(tmp_path / "out")
    assert (estimate.run["method"], estimate.run["seed"]) == (method, 4)
    # Four standard errors at 98 days, with a coefficient of variation of 0.1.
    assert_allclose(estimate.demand["mean"], [100, 200], rtol=0.04)
    assert_allclose(estimate.demand["sd"], [10, 20], rtol=0.29)


@pytest.mark.parametrize(
    ("file", "edit", "flags", "message"),
    [
        ("link.csv", None, [], "link.csv"),
        ("counts.csv", ("timestamp", "when"), [], "timestamp"),
        ("counts.csv", ("second,", "secnod,"), [], "secnod"),
        ("counts.csv", ("T08:10:00,", "T08:10:00,-"), [], "negative"),
        ("od_pairs.csv", ("A,B", "B,A"), [], "route"),
        (None, None, ["--start", "14:00", "--end", "15:00"], "14:00"),
        (None, None, ["--days", "weekends"], "day"),
        (None, None, ["--method", "magic"], "magic"),
    ],
)
def test_bad_input_gets_one_message_and_no_result(run, problem, tmp_path, file, edit, flags, message):
    if edit:
        (problem / file).write_text((problem / file).read_text().replace(*edit))
    elif file:
        (problem / file).unlink()
    result = run("fit", problem, "--out", tmp_path / "out", *flags)
    assert (result.exit_code, result.stderr.count("Error:")) == (1, 1)
    assert message in result.stderr.partition("Error:")[2]
    assert not (tmp_path / "out").exists()


def test_a_wrong_destination_is_refused_before_any_work(run, road):
    result = run("fit", "no-such-problem", "--out", road)
    assert result.exit_code == 1
    assert result.stderr.startswith(f"Error: {road} exists and is not a pdode result")


def test_the_demo_needs_no_files_and_finds_the_demand(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run("demo")
    assert result.exit_code == 0, result.output
    mean, sd = map(float, re.search(r"OD demand\s+(\S+)\s+(\S+)", result.stdout).groups())
    assert mean > 0.98
    assert sd > 0.85
    assert len(pdode.load("out/demo").demand) == 30
