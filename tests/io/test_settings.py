import dataclasses
import datetime as dt

import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.settings import PARSERS, parse_settings, read_settings
from pdode_pyro.network.settings import Settings


def test_every_setting_has_a_parser():
    assert set(PARSERS) == {field.name for field in dataclasses.fields(Settings)}


@pytest.mark.parametrize(
    ("name", "given", "parsed"),
    [
        ("start", "6:30", 23400),
        ("start", dt.time(6, 30), 23400),
        ("end", "12:15 am", 900),
        ("interval", "1.5 h", 5400),
        ("interval", dt.timedelta(minutes=5), 300),
        ("warmup", "0", 0),
        ("days", "Tue, thursday", ("tuesday", "thursday")),
        ("exclude_dates", [dt.date(2026, 4, 3), "2026-01-01"], ("2026-01-01", "2026-04-03")),
        ("time_step", "2.5s", 2.5),
        ("columns", "Link ID=Site, count=Cars, vans", (("count", "Cars, vans"), ("link_id", "Site"))),
        ("columns", {"count": "Volume"}, (("count", "Volume"),)),
        ("time_zone", "america/new york", "America/New_York"),
        ("min_observed", "75%", 75),
    ],
)
def test_user_forms(name, given, parsed):
    assert getattr(parse_settings({name: given}), name) == parsed


@pytest.mark.parametrize(
    "line",
    [
        "interval = 15",
        "start = 6",
        'start = "6:75"',
        "paths = 0",
        "paths = true",
        "theta = nan",
        'days = "funday"',
        "sede = 1",
        'columns = { Site = "link_id" }',
        'columns = "count"',
        'time_zone = "PST"',
        "min_observed = 0.9",
        'duplicates = "first"',
    ],
)
def test_a_bad_line_of_the_file_is_named(tmp_path, line):
    (tmp_path / "pdode.toml").write_text(f"# settings\n\n{line}\n")
    with pytest.raises(InputError, match=f"pdode.toml line 3: .?{line.split()[0]}"):
        read_settings(tmp_path / "pdode.toml")


@pytest.mark.parametrize("table", ['[columns]\ncount = "n"', "[priors]\nlevel = 0", "[keep]\nkind = 1", "[fit]"])
@pytest.mark.parametrize(
    "line", ['start = "07:15"', "end = 07:45:00", 'days = "weekdays"', 'duration = "5min"', 'warmup = "1h"', "seed = 1"]
)
def test_a_setting_below_a_table_is_refused_until_it_is_moved(tmp_path, table, line):
    file, name = tmp_path / "pdode.toml", line.split()[0]
    file.write_text(f"{table}\n\n{line}\n")
    with pytest.raises(InputError, match=f"line {len(table.splitlines()) + 2}: the setting {name} is below"):
        read_settings(file)
    file.write_text(f"{line}\n{table.removeprefix('[fit]')}\n")
    assert getattr(read_settings(file), name) != getattr(Settings(), name)


@pytest.mark.parametrize(
    "text",
    [
        '[columns]\nstart = "From"',
        'columns = { days = "weekdays" }',
        "[priors]\nwarmup = 0",
        '[keep]\nmethod = "radar"',
    ],
)
def test_an_entry_may_have_the_name_of_a_setting(tmp_path, text):
    (tmp_path / "pdode.toml").write_text(text)
    settings = read_settings(tmp_path / "pdode.toml")
    assert len(settings.columns + settings.priors + settings.keep) == 1


@pytest.mark.parametrize(
    "name", ["draws", "bootstrap", "starts", "iterations", "paths", "extra_paths", "factors", "batch_days"]
)
def test_a_counting_setting_has_a_limit(name):
    with pytest.raises(InputError, match=r"Give a whole number, \d to [\d,]+\.") as refusal:
        parse_settings({name: 100_000_000})
    most = int(str(refusal.value).split()[-1].strip(".").replace(",", ""))
    assert getattr(parse_settings({name: most}), name) == most
