import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.network.timegrid import TimeGrid


@pytest.fixture
def read(tmp_path):
    def read(text, interval=None):
        (tmp_path / "demand.csv").write_text("o_zone_id,d_zone_id,start," + text)
        return read_demand(tmp_path / "demand.csv", interval)

    return read


def test_cells_that_are_not_listed_are_zero(read):
    demand = read("mean,sd\nb,a,07:15,5,1\na,b,07:00:00,2.5,\nb,a,07:45,7,2\n")
    assert demand.pairs == (("b", "a"), ("a", "b"))
    assert demand.grid == TimeGrid(25200, 900, 4)
    assert demand.mean.tolist() == [[0, 5, 0, 7], [2.5, 0, 0, 0]]
    assert demand.sd.tolist() == [[0, 1, 0, 2], [0, 0, 0, 0]]


def test_one_interval_of_volumes(read):
    demand = read("volume\na,b,07:00,9\n", "1h")
    assert (demand.grid, demand.mean.tolist()) == (TimeGrid(25200, 3600, 1), [[9]])


@pytest.mark.parametrize(
    ("text", "interval", "message"),
    [
        ("mean\na,b,07:00,9\n", None, "Set interval"),
        ("mean\na,b,07:00,9\na,b,07:15,9\n", "1h", "rows are 15min apart"),
        ("mean\na,b,07:00,9\na,b,07:00,9\n", "1h", "line 3: .* listed twice"),
        ("mean,sd\na,b,07:00,9,-1\n", "1h", "line 2: sd .* is negative"),
        ("trips\na,b,07:00,9\n", "1h", '"mean" and "volume"'),
    ],
)
def test_bad_demand_is_explained(read, text, interval, message):
    with pytest.raises(InputError, match=message):
        read(text, interval)


@pytest.fixture
def static(tmp_path):
    (tmp_path / "m.csv").write_text("o_zone_id,d_zone_id,volume,sd\na,b,1600,\nb,a,320,8\na,a,50,\nb,c,0,\n")
    return tmp_path / "m.csv"


def test_a_static_matrix_is_spread_with_stated_defaults(static):
    demand = read_demand(static)
    assert (demand.pairs, demand.grid) == ((("a", "b"), ("b", "a")), TimeGrid(6 * 3600, 900, 16))
    assert demand.mean.tolist() == [[100] * 16, [20] * 16]
    assert demand.sd.tolist() == [[10] * 16, [2] * 16]
    within, empty, spread = demand.warnings
    assert "1 pair (50 trips) within a zone" in within and "1 pair without any trips" in empty
    assert "from 06:00:00 to 10:00:00" in spread and "10%" in spread


def test_the_window_of_a_static_matrix_may_cross_midnight(static):
    demand = read_demand(static, "1h", start="23:00", end="01:00", cv=0.25)
    assert (demand.grid, demand.sd[0].tolist()) == (TimeGrid(23 * 3600, 3600, 2), [200, 200])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"start": "08:00", "end": "07:00"}, "Set start before end"),
        ({"start": "07:00", "end": "07:20"}, "Set end to 07:15"),
        ({"cv": 10}, "For 10%, give 0.1"),
    ],
)
def test_a_bad_window_is_explained(static, given, message):
    with pytest.raises(InputError, match=message):
        read_demand(static, **given)


def test_an_end_column_gives_the_interval(read):
    assert read("end,mean\na,b,07:00,07:10,9\na,b,07:30,07:40,9\n").grid == TimeGrid(25200, 600, 4)
    with pytest.raises(InputError, match=r"line 3: .* is not 10min after the start"):
        read("end,mean\na,b,07:00,07:10,9\na,b,07:10,07:40,9\n")
