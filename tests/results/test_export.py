import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pdode_pyro as pdode
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.io.matrices.historical import parse_historical
from pdode_pyro.io.matrices.prior_files import read_prior
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.network.paths import PathSet
from pdode_pyro.network.timegrid import TimeGrid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MEAN = np.array([[100, 200], [300, 400]])
FORMULAS = {"zones": ("=1+1", "-5", "'=1+1")}


@pytest.fixture
def problem(problem, request):
    """The two-pair problem, with any other zone ids or grid."""
    changes = getattr(request, "param", {})
    a, b, c = changes.get("zones", problem.network.zones)
    return replace(
        problem,
        network=replace(problem.network, zones={a: (0,), b: (1,), c: (2,)}),
        paths=PathSet.from_routes([(a, b), (a, c)], [[[0]], [[0, 1]]]),
        grid=changes.get("grid", problem.grid),
    )


def as_prior(file, problem):
    matrix = read_prior(file, problem.settings, [])
    return parse_historical(matrix, list(problem.network.zones), problem.paths.pairs, problem.grid, "node.csv", [])


@pytest.mark.parametrize("problem", [{"zones": ("20", "100", "3")}], indirect=True)
def test_openmatrix_reads_the_export(estimate_with, tmp_path):
    estimate_with().export(tmp_path / "demand.omx", "omx")
    with pytest.importorskip("openmatrix").open_file(str(tmp_path / "demand.omx")) as file:
        assert (file.version(), tuple(file.shape())) == (b"0.2", (3, 3))
        assert file.list_matrices() == ["mean_0700", "mean_0715", "sd_0700", "sd_0715"]
        assert file.mapping("zone_id") == {3: 0, 20: 1, 100: 2}
        assert_allclose(file["mean_0715"][:], [[0, 0, 0], [400, 0, 200], [0, 0, 0]])
        assert_allclose(file["sd_0700"][1], [30, 0, 10])


@pytest.mark.parametrize(
    "problem", [{}, FORMULAS, {"grid": TimeGrid(86300, 100, 2, warmup=1)}, {"zones": ("1", "2", "3")}], indirect=True
)
def test_what_is_written_reads_back_by_interval(estimate_with, problem, tmp_path):
    estimate = estimate_with()
    estimate.save(tmp_path / "fit", report=False)
    for format in ("omx", "gmns"):
        estimate.export(tmp_path / format, format)
    for file in (tmp_path / "omx" / "demand.omx", tmp_path / "fit" / "demand.csv"):
        prior, demand = as_prior(file, problem), read_demand(file)
        assert_allclose(prior.volume[:, 1:], MEAN)
        assert np.isnan(prior.sd).all()
        assert demand.grid == replace(problem.grid, warmup=0)
        order = [demand.pairs.index(pair) for pair in problem.paths.pairs]
        assert_allclose([demand.mean[order], demand.sd[order]], [MEAN, MEAN / 10])
    assert_allclose(as_prior(tmp_path / "gmns" / "demand.csv", problem).volume[:, 1], [150, 350])


@pytest.mark.parametrize("problem", [FORMULAS], indirect=True)
def test_formulas_stay_text_and_load_as_they_were(estimate_with, tmp_path):
    estimate_with().save(tmp_path / "fit", report=False)
    with pytest.warns(UserWarning, match="apostrophe is put before 2 zone ids"):
        estimate_with().export(tmp_path / "gmns", "gmns")
    assert (tmp_path / "fit" / "demand.csv").read_text().splitlines()[1].startswith("'=1+1,-5,07:00:00,")
    assert (tmp_path / "gmns" / "demand_0715.csv").read_text().splitlines() == [
        "o_zone_id,d_zone_id,volume,start,end",
        "'=1+1,-5,200.0000,07:15:00,07:30:00",
        "'=1+1,''=1+1,400.0000,07:15:00,07:30:00",
    ]
    assert pdode.load(tmp_path / "fit").demand.iloc[2, :2].tolist() == ["=1+1", "'=1+1"]


def test_exported_days_are_the_sampled_days(estimate_with, problem, tmp_path):
    estimate = estimate_with()
    days = estimate.sample_days(3, seed=5)["volume"].to_numpy().reshape(3, 2, 2)
    for format in ("omx", "gmns"):
        estimate.export(tmp_path / format, format, days=3, seed=5)
    assert_allclose(as_prior(tmp_path / "omx" / "day_002" / "demand.omx", problem).volume[:, 1:], days[1])
    day = tmp_path / "gmns" / "day_003"
    assert_allclose(pd.read_csv(day / "demand_0715.csv")["volume"], days[2, :, 1], atol=1e-4)
    assert_allclose(pd.read_csv(day / "demand.csv")["volume"], days[2].sum(axis=1), atol=1e-4)
    assert '- period: p0715\n    time_period: "0715-0730"' in (day / "path4gmns" / "settings.yml").read_text()


def test_memory_does_not_grow_with_the_days(estimate_with, tmp_path, monkeypatch):
    estimate = estimate_with()
    monkeypatch.setattr(DemandDistribution, "sample", lambda *_: np.ones((1, 500_000, 2)))  # 8 MB a day
    monkeypatch.setattr("pdode_pyro.io.outputs.export.write_gmns_day", lambda *_: [])
    tracemalloc.start()
    estimate.export(tmp_path, "gmns", days=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 8e6


def test_a_method_without_sd_gives_no_sd_and_no_days(estimate_with, tmp_path):
    estimate = estimate_with(demand=DemandDistribution(np.ones((2, 3)), np.full((2, 3), np.nan)), sd_draws=None)
    with pytest.warns(UserWarning, match="only the means"):
        estimate.export(tmp_path / "m.omx", "omx")
    assert np.isnan(read_prior(tmp_path / "m.omx", None, []).sd).all()
    with pytest.raises(pdode.InputError, match="no days to sample"):
        estimate.export(tmp_path / "days", "gmns", days=2)


def test_a_new_export_replaces_the_old_and_nothing_of_the_users(estimate_with, tmp_path):
    estimate, out = estimate_with(), tmp_path / "out"
    estimate.export(out, "gmns", days=3)
    (out / "day_002" / "node.csv").write_text("mine")
    estimate.export(out, "gmns", days=1)
    assert sorted(path.name for path in out.iterdir()) == ["day_001", "day_002", "export.json"]
    assert [path.name for path in (out / "day_002").iterdir()] == ["node.csv"]
    for name in ("demand.csv", "skims.omx"):
        (out / name).write_text("mine")
    for target, format in ((out, "gmns"), (out / "skims.omx", "omx"), (out / "day_002", "omx")):
        with pytest.raises(pdode.InputError, match=r"not written by pdode|is not a pdode export"):
            estimate.export(target, format)
    assert (out / "demand.csv").read_text() == (out / "skims.omx").read_text() == "mine"
