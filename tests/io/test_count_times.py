"""Hours across the columns, times in UTC, spacings that change, and files that are no table of counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdode_pyro import InputError, build_problem, read_problem

NODES = pd.DataFrame({"node_id": [*"we"], "x_coord": [0, 1], "y_coord": 0, "zone_id": [*"WE"]})
LINKS = pd.DataFrame(
    [(x, x[0], x[1], 1, 1, 50, 9000) for x in ("we", "ew")],
    columns=["link_id", "from_node_id", "to_node_id", "length", "lanes", "free_speed", "capacity"],
)
DATES = ("2026-03-17", "2026-03-18")
EAST, WEST = np.random.default_rng(0).integers(300, 500, (2, 2, 24))  # day, hour
HOURS = pd.date_range(DATES[0], periods=48, freq="h")
UTC = HOURS.tz_localize("Europe/Zurich").tz_convert("UTC")
ZURICH = {"time_zone": "Europe/Zurich"}


def build(counts, **given):
    return build_problem(nodes=NODES, links=LINKS, counts=counts, **{"warmup": 0} | given)


def long(**columns):
    return pd.DataFrame({"link_id": "we", "count": EAST.ravel()} | columns)


def across(names, *series, dates=DATES):
    table = pd.DataFrame(np.hstack(series or [EAST]), columns=list(names))
    return pd.concat([pd.DataFrame({"link_id": "we", "date": dates}), table], axis=1)


def assert_read(problem, *links):
    assert problem.counts.dates == DATES
    assert_allclose(problem.counts.values, np.stack(links or [EAST], axis=1))


def twelve(hour):
    return (hour - 1) % 12 + 1, "AP"[hour % 24 // 12] + "M"


SPELLINGS = {
    "1AM to 12AM": lambda k: "{}{}".format(*twelve(k + 1)),
    "12AM to 11PM": lambda k: "{}{}".format(*twelve(k)),
    "01:00 to 00:00": lambda k: f"{(k + 1) % 24:02d}:00",
    "0100 to 0000": lambda k: f"{(k + 1) % 24:02d}00",
    "H01 to H00": lambda k: f"H{(k + 1) % 24:02d}",
    "AM12": lambda k: "{1}{0}".format(*twelve(k)),
    "0시": lambda k: f"{k}시",
    "7h00": lambda k: f"{k}h00",
    "7-8 Uhr": lambda k: f"{k}-{k + 1} Uhr",
    "vol_0700_0800": lambda k: f"vol_{k:02d}00_{k + 1:02d}00",
    "Volume 07:00": lambda k: f"Volume {k:02d}:00",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_the_hours(name):
    assert_read(build(across(map(SPELLINGS[name], range(24)))))


def test_the_hours_may_run_backwards():
    assert_read(build(across([f"EB_{k:02d}" for k in range(23, -1, -1)], EAST[:, ::-1])))


def test_quarters_that_are_numbered_within_their_hours():
    names = [f"INTERVAL_{hour}_{quarter}" for hour in range(1, 25) for quarter in range(1, 5)]
    assert_read(build(across(names, EAST.repeat(4, 1))), EAST.repeat(4, 1))


def test_hours_that_cannot_be_read_get_a_cure_that_works():
    with pytest.raises(InputError, match="name those as 07:00, 08:00"):
        build(across(["seven", "eight"], EAST[:, 7:9]))
    assert_read(build(across(["07:00", "08:00"], EAST[:, 7:9])), EAST[:, 7:9])


def two_series(first, second):
    return across([form.format(k) for form in (first, second) for k in range(24)], EAST, WEST)


@pytest.mark.parametrize(
    "forms", [("EB_{:02d}", "WB_{:02d}"), ("R1H{:02d}", "R2H{:02d}"), ("{}:00 east", "{}:00 west")]
)
def test_a_second_set_of_hours_is_the_other_direction(forms):
    assert_read(build(two_series(*forms)), EAST, WEST)


@pytest.mark.parametrize(
    ("forms", "a", "b"),
    [(("a{}", "b{}"), "a", "b"), (("{}:00", "{}:00"), "first", "2"), (("H{}", "H{}.1"), "first", "1")],
)
def test_an_unclear_second_set_is_refused_with_cures_that_work(forms, a, b):
    counts = two_series(*forms)
    with pytest.raises(InputError, match=rf'column "series" \({a}, {b}\) tells apart'):
        build(counts)
    assert_read(build(counts, columns="direction=series", directions=f"{a}=along,{b}=against"), EAST, WEST)
    assert_read(build(counts, columns="lane=series"), EAST + WEST)
    assert_read(build(counts, keep=f"series={b}"), WEST)


def test_a_second_set_of_speeds_is_left_out_by_name():
    assert_read(problem := build(two_series("vol{}", "speed{}")))
    assert "left out 24 columns (speed0" in problem.warnings[0]


def test_a_date_that_is_local_midnight_in_utc():
    counts = across(map("H{}".format, range(24)), dates=UTC[::24].strftime("%Y/%m/%d %H:%M:%S+00"))
    assert_read(build(counts, **ZURICH))
    with pytest.raises(InputError, match=r"may stand for the next day.*Set time_zone"):
        build(counts)
    assert_read(build(long(date=UTC[::24].repeat(24), hour=HOURS.hour), **ZURICH))
    assert_read(build(counts.assign(date=[f"{date}T00:00:00Z" for date in DATES]), time_zone="America/Chicago"))


NAIVE, ISO = UTC.tz_localize(None), "%Y-%m-%dT%H:%M:%SZ"
STAMPS = {
    "named utc": (long(timestamp_utc=NAIVE), {}),
    "named with an offset": (long(**{"t (GMT+2)": NAIVE + pd.Timedelta("2h")}), {"columns": "timestamp=t (GMT+2)"}),
    "date and time in utc": (long(date=NAIVE.date, TimeUTC=NAIVE.time), {"columns": "time=TimeUTC"}),
    "a time that repeats the date's": (long(date=UTC, time=NAIVE.time), {}),
    "start and end in utc": (long(timestamp_utc=NAIVE, end=(NAIVE + pd.Timedelta("1h")).time), {}),
    "start/end": (long(timestamp=UTC.strftime(ISO + "/") + (UTC + pd.Timedelta("3599s")).strftime(ISO)), {}),
    "start/duration": (long(timestamp=UTC.strftime(ISO + "/PT1H")), {}),
}


@pytest.mark.parametrize("name", STAMPS)
def test_times_in_utc_are_converted(name):
    counts, given = STAMPS[name]
    assert_read(build(counts, **given, **ZURICH))
    assert any("Set time_zone" in warning for warning in build(counts, **given).warnings) or "offset" in name


QUARTERS = pd.date_range(DATES[0], periods=4 * 96, freq="15min")
FINE = pd.DataFrame({"link_id": "we", "timestamp": QUARTERS, "count": np.random.default_rng(1).poisson(100, 384)})
BY_HOUR = FINE["count"].to_numpy().reshape(4, 24, 4).sum(2)


def hourly_where(coarse):
    hours = FINE["timestamp"].mask(coarse, QUARTERS.floor("h"))
    return FINE.groupby(["link_id", hours])["count"].sum().reset_index()


@pytest.mark.parametrize(
    "coarse",
    [QUARTERS.day > 18, QUARTERS.day == 17, QUARTERS >= "2026-03-19 12:00", QUARTERS.hour < 6],
    ids=["later days", "first day", "from noon", "each night"],
)
def test_a_link_that_changes_to_hours_is_read_as_hours(coarse):
    day = {"start": "00:00", "end": "24:00"}
    assert_array_equal(build(hourly_where(coarse), interval="1h", **day).counts.values[:, 0], BY_HOUR)
    problem = build(hourly_where(coarse), **day)
    assert np.nansum(problem.counts.values) == FINE["count"][~coarse].sum()
    assert np.nansum(problem.sources[0].values) == FINE["count"][coarse].sum()


def test_a_turn_that_changes_to_hours_is_read_as_hours():
    turns = hourly_where(QUARTERS.day > 18).rename(columns={"link_id": "from_link_id"}).assign(to_link_id="ew")
    assert_array_equal(build(FINE, turn_counts=turns, interval="1h").sources[0].values[:, 0], BY_HOUR)


@pytest.mark.parametrize("stated", [False, True])
def test_no_zeros_are_put_between_the_hours_of_a_link_that_changes(stated):
    coarse = QUARTERS.day == 19
    counts = hourly_where(coarse).drop(index=5)
    if stated:
        counts["duration"] = np.where(counts["timestamp"].dt.day == 19, "1h", "15min")
    problem = build(counts, absent="zero")
    expected = FINE["count"].mask(FINE.index == 5, 0)[~coarse]
    assert_array_equal(problem.counts.values.ravel(), expected)
    assert_array_equal(problem.sources[0].values.ravel(), BY_HOUR[2])
    assert any("read as the total of 1h" in warning for warning in problem.warnings)


def test_a_link_that_is_quiet_each_night_keeps_its_zeros():
    counts = FINE.assign(count=np.where(QUARTERS.hour < 6, QUARTERS.minute == 0, FINE["count"]))
    problem = build(pd.concat([counts[counts["count"] > 0], FINE.assign(link_id="ew")]), absent="zero")
    assert_array_equal(problem.counts.values[:, 0].ravel(), counts["count"])
    assert problem.sources == ()


def test_quarter_hours_with_gaps_stay_quarter_hours():
    for kept in ((QUARTERS.day < 19) | (QUARTERS.minute == 0), np.random.default_rng(2).random(384) < 0.5):
        problem = build(FINE[kept])
        assert (np.nansum(problem.counts.values), problem.sources) == (FINE["count"][kept].sum(), ())


def test_a_sharp_peak_between_gaps_is_not_taken_for_a_longer_row():
    rng, stamps = np.random.default_rng(3), pd.date_range(DATES[0], periods=96 * 60, freq="15min")
    peaked = np.where(stamps.minute % 30 == 0, 300, 100) * rng.normal(1, 0.1, len(stamps))
    counts = pd.DataFrame({"link_id": "we", "timestamp": stamps, "count": peaked.round()})[
        rng.random(len(stamps)) < 0.6
    ]
    problem = build(counts, days="all", start="00:00", end="24:00")
    assert (np.nansum(problem.counts.values), problem.sources) == (counts["count"].sum(), ())


def test_an_excluded_date_that_matches_no_day_is_named():
    (warning,) = build(FINE, exclude_dates=["2025-03-17", "2026-03-18"]).warnings
    assert "no row is of 2025-03-17, which exclude_dates names" in warning


def test_a_share_observed_may_be_a_fraction():
    counts = FINE.assign(percent_observed=np.select([FINE.index == 0, FINE.index == 1], [0.02, 0.76], 1))
    for least, missing in ((90, [0, 1]), (76, [0])):
        assert np.flatnonzero(np.isnan(build(counts, min_observed=least).counts.values)).tolist() == missing


def test_a_rate_shows_in_few_values():
    times = pd.date_range("2026-03-17 07:00", periods=8, freq="5min")
    counts = pd.DataFrame({"link_id": "we", "timestamp": times, "volumen_hora": 12 * np.arange(8)})
    assert_allclose(build(counts, columns="count=volumen_hora").counts.values.ravel(), np.arange(8))


@pytest.mark.parametrize("more", [{}, {"speed": 50}])
def test_a_row_for_each_vehicle_is_named_and_its_cure_works(more):
    passed = HOURS[7] + pd.to_timedelta(np.arange(3, 1800, 18), unit="s")
    vehicles = pd.DataFrame({"link_id": "we", "timestamp": passed, **more})
    with pytest.raises(InputError, match="each row seems to be one vehicle"):
        build(vehicles)
    counts = vehicles.groupby(["link_id", passed.floor("15min").rename("timestamp")]).size().rename("count")
    assert build(counts.reset_index()).counts.values.ravel().tolist() == [50, 50]


def test_a_missing_header_is_named(folder, edit):
    edit("counts.csv", "link_id,timestamp,count\n", "")
    with pytest.raises(InputError, match=r"counts.csv: the file has no header.*link_id, timestamp, count"):
        read_problem(folder)
