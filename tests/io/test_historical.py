"""The folder's pairs are Zürich to 20 and Zürich to 30, over four quarters from 07:00 and two before."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pdode_pyro.errors import InputError
from pdode_pyro.io.problem import build_problem, read_problem

NAN = np.nan


@pytest.fixture
def read(folder):
    def with_prior(header, *rows, **given):
        (folder / "prior.csv").write_text("\n".join([f"o_zone_id,d_zone_id,{header}", *rows]), encoding="utf-8")
        return read_problem(folder, **given)

    return with_prior


def test_a_static_matrix_is_spread_over_the_window_and_matched_by_id(read):
    problem = read("volume,sd", "zürich,030,400,", "Zürich,20,100,20")
    assert_allclose(problem.historical.volume, [[25] * 6, [100] * 6])
    assert_allclose(problem.historical.sd, [[5] * 6, [NAN] * 6])
    assert problem.warnings == ()
    assert "prior.csv" in problem.input_hashes


def test_the_warm_up_takes_the_first_reported_interval_where_the_file_is_silent(read):
    rows = ["Zürich,20,06:45,7,1", "Zürich,20,07:00,10,2", "Zürich,20,07:15,0,", "Zürich,20,07:45,40,4"]
    problem = read("start,volume,sd", *rows, "Zürich,20,09:00,5,")
    assert_allclose(problem.historical.volume, [[10, 7, 10, 0, NAN, 40], [NAN] * 6])
    assert_allclose(problem.historical.sd[0], [2, 1, 2, NAN, NAN, 4])
    outside, absent, gap = problem.warnings
    assert "1 row outside the window" in outside and "line 6" in outside
    assert "1 OD pair (Zürich to 30)" in absent and "not as zero" in absent
    assert "Zürich to 20 at 07:30:00" in gap


def test_other_spacings_are_split_or_summed(read):
    hourly = read("start,volume,sd", "Zürich,20,06:00,40,8", "Zürich,20,07:00,80,4")
    assert_allclose(hourly.historical.volume[0], [10, 10, 20, 20, 20, 20])
    assert_allclose(hourly.historical.sd[0], [2, 2, 1, 1, 1, 1])
    assert "1h apart" in hourly.warnings[0]
    tens = read("start,volume", *(f"Zürich,20,07:{k}0,{10 * (k + 1)}" for k in range(5)), warmup=0)
    assert_allclose(tens.historical.volume[0], [10 + 10, 10 + 30, 40 + 25, 25 * 3])
    assert "only part of 1 interval" in tens.warnings[-1]


@settings(max_examples=25)
@given(cuts=st.sets(st.integers(0, 1439), min_size=2, max_size=6), hour=st.sampled_from([0, 7, 23]))
def test_periods_match_a_sum_minute_by_minute(cuts, hour):
    starts = sorted(cuts)
    ends, rate, rows = [*starts[1:], starts[0] + 1440], np.zeros(1440), []
    for k, (start, end) in enumerate(zip(starts, ends, strict=True)):
        rate[np.arange(start, end) % 1440] = (100 + k) / (end - start)
        rows.append((1, 2, f"{start // 60}:{start % 60:02d}", f"{end // 60}:{end % 60:02d}", 100 + k))
    link = {"link_id": 1, "from_node_id": 1, "to_node_id": 2, "length": 1, "free_speed": 60, "capacity": 2000}
    problem = build_problem(
        nodes=pd.DataFrame({"node_id": [1, 2], "zone_id": [1, 2]}),
        links=pd.DataFrame([link]),
        counts=pd.DataFrame({"link_id": 1, "timestamp": pd.date_range("2026-03-02", periods=72, freq="h"), "count": 9}),
        prior=pd.DataFrame(rows, columns=["o_zone_id", "d_zone_id", "start", "end", "volume"]),
        start=f"{hour}:00",
        end=f"{hour + 3}:00",
        warmup="1h",
    )
    assert_allclose(problem.historical.volume[0], np.roll(rate, 60 - 60 * hour)[:240].reshape(4, 60).sum(1))


def test_rows_that_match_no_pair_are_reported(read):
    problem = read("volume", "Zürich,20,4", "Zürich,30,8", "Zurich,20,50", "20,20,60", "20,30,70", "30,20,1")
    assert_allclose(problem.historical.volume[:, 0], [1, 2])
    unknown, within, unrouted = problem.warnings
    assert "1 row (50 trips)" in unknown and 'line 4. Did you mean "Zürich"?' in unknown
    assert "1 row (60 trips) within a zone" in within
    assert "2 rows (71 trips)" in unrouted and '"20" to "30" on line 6' in unrouted


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["volume", "Zürich,20,-5"], 'line 2: volume "-5" is negative'),
        (["volume", "Zürich,20,"], "line 2: volume is blank"),
        (["volume,sd", "Zürich,20,5,-1"], 'line 2: sd "-1" is negative'),
        (["trips", "Zürich,20,5"], 'no column "volume"'),
        (["volume", "1,3,5"], 'line 2: "1" to "3" is not an OD pair'),
        (["volume", "Zürich,20,5", "Zürich,30,5", "Zürich,20,5"], "line 4: .* already has a volume, on line 2"),
        (["start,volume", "Zürich,20,07:00,5"], 'every row starts at 07:00:00.*"end"'),
        (["start,volume", "Zürich,20,07:00,5", "Zürich,30,,5"], "line 3: start is blank"),
        (["start,volume", "Zürich,20,17:00,5", "Zürich,20,17:15,5"], "no row .* falls in the window"),
        (["end,volume", "Zürich,20,08:00,5"], 'no "start"'),
        (["start,end,volume", "Zürich,20,07:00,07:00,5"], "line 2: .* is also the start"),
        (["start,end,volume", "Zürich,20,08:00,07:00,5"], "line 2: .* is before the start"),
        (["start,end,volume", "Zürich,20,23:00,07:30,5", "Zürich,20,07:00,08:00,5"], "line 3: .* at 07:00, on line 2"),
    ],
)
def test_bad_input_names_the_place(read, lines, message):
    with pytest.raises(InputError, match=f"prior.csv.*{message}"):
        read(*lines)


@pytest.mark.parametrize(
    ("columns", "period"),
    [
        ("start_time,end_time", "06:00,10:00"),
        ("Begin,End Time", "2026-03-12 06:00:00,2026-03-12 10:00:00"),
        ("time_period", "0600_1000"),
        ("Period", "06:00 - 10:00"),
        ("start,end,time_period", ",,6:00 AM to 10:00 AM"),
        ("period,from_time,to_time", "AM,06:00,10:00"),
    ],
)
def test_the_period_is_read_under_other_names(read, columns, period):
    problem = read(f"{columns},volume", f"Zürich,20,{period},1600", f"Zürich,30,{period},800")
    assert_allclose(problem.historical.volume, [[100] * 6, [50] * 6])
    assert problem.warnings == ()


def test_a_column_that_may_be_a_period_is_named_until_it_is_mapped(read):
    rows = "von,bis,period,volume", "Zürich,20,06:00,10:00,AM,1600", "Zürich,30,06:00,10:00,AM,0"
    assert "von, bis, period: not read" in read(*rows).warnings[0]
    problem = read(*rows, columns="start=von,end=bis")
    assert (problem.historical.volume[0, -1], problem.warnings) == (100, ())


def test_a_mapping_that_cannot_be_followed_is_not_passed_over(read):
    assert 'there is no column "Trips"' in read("volume", "Zürich,20,4", columns="volume=Trips").warnings[0]
    with pytest.raises(InputError, match="several for volume"):
        read("car,van", "Zürich,20,4,1", columns="volume=car+van")
