"""Each way of saving the same counts gives the same problem."""

import datetime as dt
import gzip
import io
import json
from dataclasses import asdict

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.observations import counts as counts_module
from pdode_pyro.io.problem import build_problem, read_problem
from pdode_pyro.io.settings import parse_settings
from pdode_pyro.io.tables import delimited

DATES = ("2026-03-12", "2026-03-13")
TIMES = [dt.datetime(2026, 3, day, 7, minute) for day in (12, 13) for minute in (0, 20)]
TRUTH = [[[1200.5, 1100], [30, 40]], [[1000, 900], [50, 0]]]  # day, link (407 and 12), interval
ROWS = [(link, TIMES[2 * d + k], TRUTH[d][n][k]) for d in (0, 1) for n, link in enumerate((407, 12)) for k in (0, 1)]
LONG = pd.DataFrame(ROWS, columns=["link_id", "timestamp", "count"])
WIDE = LONG.pivot(index="timestamp", columns="link_id", values="count").rename(columns=str)


def text(header="link_id,timestamp,count", row="{l},{t},{c}", rows=ROWS):
    return header + "\n" + "".join(row.format(l=link, t=time, c=count) + "\n" for link, time, count in rows)


def serial(time):
    return (time - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


CLEAN = text()
HEADER = tuple(LONG.columns)


@pytest.fixture
def read(folder):
    (folder / "counts.csv").unlink()

    def read(files, **given):
        for name, content in (files if isinstance(files, dict) else {"counts.csv": files}).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(folder, warmup=0, **given)

    return read


def check(problem):
    assert (problem.counts.dates, problem.grid.labels) == (DATES, ["07:00:00", "07:20:00"])
    assert problem.counts.links.tolist() == [0, 1]
    assert_array_equal(problem.counts.values, TRUTH)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": text("Straße,link_id,timestamp,count", "é,{l},{t},{c}").replace("1200", "1\xa0200").encode("cp1252"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": text(row='{l},{t},"{c:,}"'),
    "letter case and spaces": text(" LINK ID , TimeStamp,COUNT ", " {l} , {t} ,{c} "),
    "title and blank rows": "Counts, March\nDate,2026-03-20\n\n" + CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "ids as 12.0": text(row="{l}.0,{t},{c}"),
    "leading zeros": text(row="{l:05d},{t},{c}"),
    "ids with an exponent, full-width digits": CLEAN.replace("407,", "4.07E+02,").replace("900", "\uff19\uff10\uff10"),
    "a line break in the header": text('"Link\nID",timestamp,count'),
    "row order": text(rows=ROWS[::-1]),
    "synonyms": text("Link,DateTime,Volume"),
    "date and time": text("link_id,Date,Time,count", "{l},{t:%d/%m/%Y},{t:%I:%M %p},{c}"),
    "date at midnight and hhmm": text("link_id,date,time,count", "{l},{t:%Y-%m-%d} 00:00,{t:%H%M},{c}"),
    "period": text("link_id,date,time,count", "{l},{t:%Y%m%d},{t:%H:%M}-07:40,{c}"),
    "month first": text(row="{l},{t:%m/%d/%y %I:%M:%S %p},{c}"),
    "month name": text(row='{l},"{t:%B %d, %Y %H:%M}",{c}'),
    "short month name": text(row="{l},{t:%d-%b-%y %Hh%M},{c}"),
    "compact": text(row="{l},{t:%Y%m%d%H%M},{c}"),
    "compact iso": text(row="{l},{t:%Y%m%dT%H%M%S},{c}"),
    "serial": text(rows=[(link, f"{serial(time):.6f}", count) for link, time, count in ROWS]),
    "local offset": text(row="{l},{t:%Y-%m-%dT%H:%M}-08:00,{c}"),
    "node pairs": text("from_node_id,to_node_id,timestamp,count")
    .replace("\n407,", "\n1,2,")
    .replace("\n12,", "\n2,3,"),
    "tsv": {"counts.tsv": CLEAN.replace(",", "\t")},
    "gzip": {"Counts.CSV.gz": gzip.compress(CLEAN.encode("utf-16"))},
    "parquet": {"counts.parquet": LONG.to_parquet()},
    "wide": WIDE.to_csv(),
    "wide, unnamed index": WIDE.rename_axis(index=None).add_prefix("Link ").to_csv(sep=";", decimal=","),
    "wide parquet": {"counts.parquet": WIDE.rename_axis(index=None).to_parquet()},
    "xlsx": {"counts.xlsx": workbook(a=[["Counts"], [], HEADER, *ROWS])},
    "xlsx, a sheet a day": {"counts.xlsx": workbook(a=[HEADER, *ROWS[:4]], b=[HEADER, *ROWS[4:]], empty=[])},
    "wide xlsx, date and time cells": {
        "counts.xlsx": workbook(
            a=[
                ["Date", "Time", 12, 407],
                *([t.date(), t.time(), *row] for t, row in zip(TIMES, WIDE.values, strict=True)),
            ]
        )
    },
    "xlsx, serial numbers": {
        "counts.xlsx": workbook(
            a=[["link_id", "date", "time", "count"], *([k, *divmod(serial(t), 1), c] for k, t, c in ROWS)]
        )
    },
    "folder": {
        "counts/a.csv": text(rows=ROWS[:2]),
        "counts/b.xlsx": workbook(a=[HEADER, *ROWS[2:4]]),
        "counts/friday/c.parquet": WIDE[2:].to_parquet(),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    problem = read(FORMS[form])
    check(problem)
    assert problem.warnings == ()


@pytest.mark.parametrize(
    ("files", "given"),
    [
        (text("Site,Beginn,Kfz/15"), {"columns": "count=Kfz/15, link_id=Site,timestamp=beginn"}),
        (text("link_id,timestamp,Zählung,count", "{l},{t},{c},1").encode("cp1252"), {"columns": {"count": "Zählung"}}),
        (text(row="{l},{t:%y-%m-%d %H:%M},{c}"), {"date_order": "ymd"}),
        (CLEAN.replace(" 07:", "T06:").replace(":00,", ":00Z,"), {"time_zone": "europe/paris"}),
        (text(row="{l},{t}+01:00,{c}").replace("07:20:00+01", "01:20:00-05"), {"time_zone": "Europe/Paris"}),
        (
            text(rows=[(k, int(t.replace(hour=6, tzinfo=dt.UTC).timestamp()), c) for k, t, c in ROWS]),
            {"time_zone": "Europe/Paris"},
        ),
        (
            {"counts.pq": WIDE.tz_localize("Asia/Kolkata").tz_convert("UTC").to_parquet()},
            {"time_zone": "Asia/Kolkata"},
        ),
    ],
    ids=["columns", "columns in a code page", "year first", "utc", "two zones", "unix", "zoned parquet"],
)
def test_a_setting_resolves_what_the_file_does_not_show(read, files, given):
    problem = read(files, **given)
    check(problem)
    assert problem.warnings == ()


def test_columns_apply_to_every_table_and_survive_json(read, edit):
    edit("link.csv", "capacity", "Cap")
    toml = '[columns]\ncapacity = "cap"\ncount = "N"\nspeed = "V"\nlink_id = "lanes"\n'
    problem = read({"counts.csv": text("lanes,timestamp,N"), "pdode.toml": toml})
    check(problem)
    assert problem.warnings == ('counts.csv: there is no column "V", which the setting columns gives for speed.',)
    saved = json.loads(json.dumps(asdict(problem.settings)))
    assert parse_settings({"columns": saved["columns"]}).columns == problem.settings.columns


def test_data_frames_may_be_wide_and_zoned(folder):
    nodes, links = (pd.read_csv(folder / name, dtype=str) for name in ("node.csv", "link.csv"))
    counts = WIDE.rename_axis(index=None).tz_localize("Asia/Tokyo").tz_convert("UTC")
    check(build_problem(nodes=nodes, links=links, counts=counts, time_zone="Asia/Tokyo", warmup=0))
    assert "Set time_zone" in build_problem(nodes=nodes, links=links, counts=counts).warnings[0]


def test_the_western_code_page_needs_no_setting(read, edit):
    edit("link.csv", "407,", "Süd,")
    check(read(CLEAN.replace("407", "Süd").encode("cp1252")))


@pytest.mark.parametrize(("label", "page"), [("Łódź", "cp1250"), ("Юг", "cp1251"), ("東京", "cp932")])
def test_another_code_page_is_asked_for_and_leaves_the_unicode_files_alone(read, edit, label, page):
    edit("link.csv", "407,", f"{label},")
    counts = CLEAN.replace("407", label).encode(page)
    with pytest.raises(InputError, match=r"line 2: link .* is not in link.csv.*set encoding"):
        read(counts)
    check(read(counts, encoding=page))


def test_numbers_in_cells_are_not_read_by_the_decimal_mark_of_texts(read):
    rows = [(*ROWS[0][:2], "1.200,5"), (*ROWS[1][:2], 1.125), *ROWS[2:]]
    assert_array_equal(read({"counts.xlsx": workbook(a=[HEADER, *rows])}).counts.values[0, 0], [1200.5, 1.125])


def test_an_error_value_in_a_workbook_is_a_missing_speed(read):
    rows = [(*row, speed) for row, speed in zip(ROWS, ["#DIV/0!", "#N/A", "#VALUE!", *[50] * 5], strict=True)]
    problem = read({"counts.xlsx": workbook(a=[(*HEADER, "speed"), *rows])})
    assert_array_equal(problem.counts.values, TRUTH)
    assert_allclose(problem.travel_times.values[0], [[np.nan, np.nan], [np.nan, 36]])


def test_what_is_left_out_is_named(read):
    sheets = {"cover": [["Date", "today"], ["By", "me"]], "notes": [["Hello"]], "hidden": [HEADER, (12, TIMES[0], 1)]}
    problem = read(
        {
            "counts/a.csv": WIDE[:2].assign(Total=5, empty="").to_csv(),
            "counts/b.xlsx": workbook(**sheets, data=[HEADER, *ROWS[4:]]),
            "counts/c.csv": "link_id,timestamp,count\n",
            "counts/README.txt": "Exported on Monday.",
            "counts/map.png": b"\x89PNG",
            "counts/~$b.xlsx": b"lock",
        }
    )
    check(problem)
    said = "\n".join(problem.warnings)
    for part in ('1 column ("Total")', '"cover": left out', '"notes", "hidden"', "README.txt, map.png, ~$b", "c.csv"):
        assert part in said
    assert {"counts/a.csv", "counts/b.xlsx"} <= set(problem.input_hashes)


@pytest.mark.parametrize("content", [CLEAN + "Total,,4320.5\n", WIDE.to_csv() + "Total:,120,4200.5\n"])
def test_a_row_of_totals_is_left_out(read, content):
    problem = read(content)
    check(problem)
    assert problem.warnings == (f"counts.csv line {len(content.splitlines())}: left out this row of totals.",)


def test_a_wide_column_with_no_counts_is_named(read):
    assert "left out 1 link (13)" in read(WIDE.assign(**{"13": None}).to_csv()).warnings[-1]


def test_a_file_of_one_day_takes_the_date_order_of_the_others(read):
    row = "{l},{t:%m/%d/%Y %H:%M},{c}"
    problem = read({"counts/a.csv": text(row=row, rows=ROWS[:4]), "counts/b.csv": text(row=row, rows=ROWS[4:])})
    check(problem)
    assert 'date_order = "mdy"' in problem.warnings[0]


def test_missing_cells_of_a_wide_table_are_counted(read):
    problem = read(WIDE.to_csv().replace("30.0", "").replace("40.0", "NA").replace("900.0", "-1"))
    assert np.isnan(problem.counts.values).sum() == 3
    assert problem.warnings == ("counts.csv: the count is missing (blank, NA or -1) in 3 rows in the window.",)


REFUSED = {
    "counts.csv, counts.xlsx to read": {"counts.csv": CLEAN, "counts.xlsx": b""},
    'counts/b.csv line 3: count "x"': {"counts/a.csv": CLEAN, "counts/b.csv": CLEAN.replace("1100", "x")},
    "b.csv line 3: .* on counts/a.csv line 3.*duplicates": {
        "counts/a.csv": CLEAN,
        "counts/b.csv": CLEAN.replace("1100", "1"),
    },
    'counts/b.csv: there is no column "timestamp"': {"counts/a.csv": CLEAN, "counts/b.csv": "a,b\n1,2\n"},
    "speeds.csv: .* is read as counts": {"counts/a.csv": CLEAN, "counts/speeds.csv": WIDE.to_csv()},
    "the folder has no table of counts": {"counts/notes.md": "none"},
    'line 4, column "407": count "-5" is negative': WIDE.to_csv().replace("1000.0", "-5"),
    'xlsx sheet "b" row 3: link "9"': {"counts.xlsx": workbook(a=[HEADER, *ROWS], b=[[], HEADER, (9, TIMES[0], 1)])},
    'counts.parquet row 2: count "-2': {"counts.parquet": LONG.replace({1100: -2}).to_parquet()},
    "damaged or cut short": {"counts.csv.gz": gzip.compress(CLEAN.encode())[:-20]},
    "workbook cannot be read": {"counts.xlsx": workbook(a=[HEADER, *ROWS])[:-50]},
    "Parquet file cannot be read": {"counts.parquet": LONG.to_parquet()[:-50]},
    "cannot be read.*without a password": {"counts.xls": b"\xd0\xcf\x11\xe0" + bytes(99)},
    'no column "count".*set columns to count=NAME': text("link_id,timestamp,flow"),
    'no column "count".*flow': text("link_id,timestamp,flow,speed", "{l},{t},{c},50"),
    'no column "link_id".*a column for each counter': WIDE.add_prefix("x").to_csv(),
    "Add detectors.csv": text("station,timestamp,count"),
    "day or the month first.*Set date_order": text(row="{l},{t:%d/%m/%Y %H:%M},{c}").replace("13/", "11/"),
    'or the year first.*"ymd"': text(row="{l},{t:%y-%m-%d %H:%M},{c}"),
    "different time zones.*time_zone": text(row="{l},{t}Z,{c}").replace("07:20:00Z", "02:20:00-05:00"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_place_and_the_cure(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("limit", "value", "files", "message"),
    [
        ("FILE_BYTES", 2000, CLEAN + "\n" * 2000, "holds more than"),
        ("FILE_BYTES", 2000, {"counts.gz": gzip.compress(CLEAN.encode() + b"\n" * 9000)}, "unpacks to more"),
        ("WORKBOOK_BYTES", 8000, FORMS["xlsx"], "unpacks to more"),
        ("LINE_BYTES", 2000, CLEAN + "x" * 3000, "a line is longer"),
        ("ROWS", 7, CLEAN, "more rows than the limit of 7"),
        ("ROWS", 7, FORMS["wide"], "more counts than"),
        ("ROWS", 7, FORMS["parquet"], "more rows than"),
        ("ROWS", 7, FORMS["xlsx"], "more rows than"),
        ("ROWS", 7, FORMS["folder"], "counts: there are more rows than"),
        ("COLUMNS", 20, text("link_id,timestamp,count" + ",x" * 18), "21 columns"),
        ("FILES", 2, FORMS["folder"], "limit of 2 files"),
        ("CELLS", 7, CLEAN, "2 days of 2 links and 2 intervals"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_past_a_limit_comes_a_refusal(read, monkeypatch, limit, value, files, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=message):
        read(files)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.none() | st.integers(0, 4000).map(lambda n: n / 4), min_size=6, max_size=6),
    order=st.permutations(range(8)),
    wide=st.booleans(),
    marks=st.sampled_from([",.", ";,", "\t.", "|,"]),
    stamp=st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%a %d %b %Y %H:%M:%S"]),
    hole=st.sampled_from(["", "NA", "-1"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    packed=st.booleans(),
)
def test_any_mix_of_forms_gives_the_counts_that_were_written(
    read, monkeypatch, values, order, wide, marks, stamp, hole, encoding, newline, packed
):
    monkeypatch.setattr(delimited, "_CELLS_AT_ONCE", 20)
    monkeypatch.setattr(counts_module, "_ROWS_AT_ONCE", 3)
    counts = np.array([1, *values[:5], 2, values[5]], dtype=float)
    frame = LONG.assign(count=counts).iloc[list(order)]
    frame = frame.pivot(index="timestamp", columns="link_id", values="count").reset_index() if wide else frame
    body = frame.to_csv(index=False, sep=marks[0], decimal=marks[1], date_format=stamp, na_rep=hole)
    content = f"Zählung\n\n{body}".replace("\n", newline).encode(encoding)
    assert_allclose(read(gzip.compress(content) if packed else content).counts.values.ravel(), counts)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(form=st.sampled_from(["clean", "wide", "date and time"]), at=st.integers(0, 120), junk=st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused_without_a_crash(read, form, at, junk):
    content = FORMS[form].encode()
    try:
        problem = read(content[:at] + junk + content[at + 2 :])
    except InputError as error:
        assert "counts.csv" in str(error)
    else:
        assert np.nanmin(problem.counts.values) >= 0
