import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.demand import read_demand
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
