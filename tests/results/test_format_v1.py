"""A result as version 1 of the format wrote it: an SVI fit, with 40 draws, of 12 simulated days on a fork.

The fixture is never made again. Every later version of the package has to read it.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import pdode_pyro as pdode
from pdode_pyro.cli.app import app
from pdode_pyro.io.matrices.demand import read_demand

MEAN, SD = [205.619, 191.914, 96.8436, 99.7267], [18.3676, 18.7333, 12.0366, 11.481]


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures" / "result-v1", tmp_path / "fit")


def run(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


def test_it_loads_whole_and_without_pickle(saved, monkeypatch):
    pdode.load(saved)  # libraries may unpickle their own data as they are imported
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *args, **kwargs: pytest.fail("unpickled"))
    estimate = pdode.load(saved)
    assert_allclose(estimate.demand[["mean", "sd"]].T, [MEAN, SD], rtol=1e-5)
    for name in ("demand", "links"):
        table = pd.read_csv(saved / f"{name}.csv", dtype=dict.fromkeys(["o_zone_id", "d_zone_id", "link_id"], str))
        pd.testing.assert_frame_equal(getattr(estimate, name), table, check_dtype=False, rtol=1e-5)
    assert estimate.groups["posterior"]["demand_mean"].shape == (1, 40, 2, 2)
    assert (estimate.run["method"], estimate.converged, len(estimate.daily_demand)) == ("svi", True, 48)
    assert_allclose(estimate.supply["capacity"], 3600 * estimate.groups["network"]["capacity"])
    assert estimate.supply["capacity_lower"].isna().all()
    days = estimate.sample_days(400)["volume"].to_numpy().reshape(400, 4)
    assert (np.abs(days.mean(axis=0) - MEAN) < 4 * np.array(SD) / 20).all()


def test_it_is_saved_again_in_the_present_format(saved, tmp_path):
    estimate = pdode.load(saved)
    estimate.save(tmp_path / "again", report=False)
    again = pdode.load(tmp_path / "again")
    assert json.loads((tmp_path / "again" / "run.json").read_text())["format_version"] == 2
    assert again.groups.equals(estimate.groups)


def test_it_exports_and_builds_a_report(saved, tmp_path):
    assert "the mean and sd of 2 OD pairs" in run("export", saved, "--format", "omx").stdout
    assert_allclose(read_demand(tmp_path / "fit-omx" / "demand.omx").sd.ravel(), SD, rtol=1e-5)
    assert run("export", saved, "--format", "gmns").exit_code == 0
    assert_allclose(pd.read_csv(tmp_path / "fit-gmns" / "demand_0700.csv")["volume"], MEAN[::2], rtol=1e-5)
    assert run("export", saved, "--format", "gmns", "--days", 3, "--seed", 1).exit_code == 0
    assert len(list((tmp_path / "fit-gmns").glob("*/demand.csv"))) == 3
    assert "no routes.rou.xml" in run("export", saved, "--format", "sumo").stderr
    assert (tmp_path / "fit-sumo" / "taz.xml").read_text().count("<taz ") >= 2
    assert "is not a pdode export" in run("export", saved, "--format", "gmns", "--out", saved).stderr
    assert run("report", saved).exit_code == 0
    assert "saved before capacities were estimated" in (saved / "report.html").read_text("utf-8")


def test_a_newer_format_is_neither_read_nor_replaced(saved):
    estimate = pdode.load(saved)
    (saved / "run.json").write_text(newer := json.dumps({"format_version": 99}))
    for command in (["report", saved], ["export", saved, "--format", "omx"]):
        result = run(*command)
        assert result.exit_code == 1 and "result format 99" in result.stderr
    with pytest.raises(pdode.InputError, match="result format 99"):
        estimate.save(saved)
    assert (saved / "run.json").read_text() == newer


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("run.json", lambda data: data[:200]),
        ("run.json", lambda data: data.replace(b'"method"', b'"m"')),
        ("run.json", lambda data: b"[]"),
        ("posterior.nc", lambda data: data[:50_000]),
        ("posterior.nc", lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]),
        ("posterior.nc", lambda data: pickle.dumps({})),
    ],
)
def test_damage_gets_one_message(saved, name, damage):
    (saved / name).write_bytes(damage((saved / name).read_bytes()))
    result = run("report", saved)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert f"{name} is missing or damaged" in result.stderr


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c_gives_no_traceback_and_leaves_nothing(saved, tmp_path, monkeypatch, wrapped):
    def interrupted(*_):
        if wrapped:
            raise SystemError from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr("pdode_pyro.io.outputs.export.write_gmns_day", interrupted)
    result = run("export", saved, "--format", "gmns", "--days", 2)
    assert (result.exit_code, result.stderr.splitlines()[-1]) == (130, "Interrupted.")
    assert list(tmp_path.iterdir()) == [saved]
