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
