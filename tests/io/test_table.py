import datetime as dt

import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.tables import delimited
from pdode_pyro.io.tables import text as text_module
from pdode_pyro.network.settings import Settings


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **settings):
        (tmp_path / "t.csv").write_bytes(text.encode(saved_as))
        return delimited.read_table(
            tmp_path / "t.csv", ("link_id",), ("count", "speed", "timestamp"), Settings(**settings)
        )

    return read


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "link_id,count\né,1200.5\nb,3\n",
        "Export of March\r\n\r\n Link ID ;COUNT;\r\n é ; 1.200,5 ;\r\n;;\r\nb;3;\r\n",
        "count\tnote\tlink_id\r1 200.5\tx\te\u0301\r3\t\tb",
        '"link_id", "count"\n"é", "1,200.5",,\nb,3,,\n',
    ],
)
def test_every_form_gives_the_same_table(read, text, saved_as):
    table = read(text, saved_as)
    assert (table.labels("link_id"), table.numbers("count").tolist()) == (["é", "b"], [1200.5, 3])


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("label", ["é", "Süd", "ÄÖÜ", "Peña", "Østre vei", "l\u2019Étoile", "12°", "€"])
@pytest.mark.parametrize("rows", [1, 300])
def test_unicode_and_the_western_code_page_need_no_setting(read, saved_as, label, rows):
    assert read("link_id\n" + f"{label}\n" * rows, saved_as).labels("link_id") == [label] * rows


@pytest.mark.parametrize("page", ["cp1250", "cp1251", "cp932"])
def test_another_code_page_does_no_harm_in_a_column_that_is_not_read(read, page):
    name = {"cp1250": "šťastný", "cp1251": "Москва", "cp932": "東京、"}[page]
    assert read(f"link_id,name\n1,{name}\n", page).labels("link_id") == ["1"]


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16-le", "utf-16-be", "cp1251"])
def test_the_encoding_holds_beyond_the_start_of_a_long_file(read, monkeypatch, saved_as):
    labels = ["a"] * 8 + ["Юг"] * 20
    for size in range(20, 64, 2 if "16" in saved_as else 1):
        monkeypatch.setattr(text_module, "_SAMPLE", size)
        table = read("\n".join(["link_id", *labels]), saved_as, encoding="cp1251" if saved_as == "cp1251" else None)
        assert table.labels("link_id") == labels


@pytest.mark.parametrize(
    "error", ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NV", "#¡VALOR!", "Err:502"]
)
def test_a_spreadsheets_error_is_a_missing_value_where_one_is_allowed(read, error):
    table = read(f"link_id,speed\n#1,{error}\nb,50\n")
    assert table.numbers("speed", optional=True) == pytest.approx([float("nan"), 50], nan_ok=True)
    assert table.labels("link_id", optional=True) == ["#1", "b"]
    with pytest.raises(InputError, match="line 2: speed"):
        table.numbers("speed")


def test_ids_are_labels_not_numbers(read, monkeypatch):
    monkeypatch.setattr(delimited, "_CELLS_AT_ONCE", 2)
    ids = ("007", "7", "1.1", "1.10", "1e3", "12345678901234567891")
    assert read("link_id\n" + "\n".join(ids)).unique_labels("link_id") == ids


def test_ids_changed_by_a_spreadsheet_match_unless_two_could(read):
    assert read("link_id\n7.0\nAB\n").positions("link_id", ["ab", "007"], "link", "x").tolist() == [1, 0]
    with pytest.raises(InputError, match='link "7" is not in x'):
        read("link_id\n7\n").positions("link_id", ["07", "007"], "link", "x")


def test_a_point_is_read_by_what_the_file_shows_or_refused(read):
    assert read("link_id;count;speed\na;1.800;50,5\n").numbers("count") == 1800
    assert read("link_id;count;speed\na;1.800;50.5\n").numbers("count") == 1.8
    assert read("link_id;count\na;1.800\n", decimal=",").numbers("count") == 1800
    with pytest.raises(InputError, match=r"line 2.*Set decimal"):
        read("link_id;count\na;1.800\n").numbers("count")


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-13T19:05:00.000+01:00",
        "2026/3/13 19:05",
        "13.03.2026 19:05",
        "3/13/26 7:05 PM",
        "Fri, 13 Mar 2026 19:05",
    ],
)
def test_timestamps_keep_the_clock_as_written(read, text):
    seconds = read(f"link_id;timestamp\na;{text}\n").timestamps("timestamp")
    assert seconds == dt.datetime(2026, 3, 13, 19, 5, tzinfo=dt.UTC).timestamp()


def test_an_ambiguous_date_needs_the_setting(read):
    text = "link_id,timestamp\na,03/04/2026 00:00\n"
    assert read(text, date_order="mdy").timestamps("timestamp") == dt.datetime(2026, 3, 4, tzinfo=dt.UTC).timestamp()
    with pytest.raises(InputError, match="Set date_order"):
        read(text).timestamps("timestamp")


def test_line_numbers_count_titles_blank_rows_and_breaks_inside_quotes(read):
    with pytest.raises(InputError, match="line 6: count"):
        read('Title\nlink_id,note,count\na,"two\nlines",1\n\nb,,x\n').numbers("count")


def test_many_unrounded_numbers_are_read_like_a_few(read):
    rows = [f"a,{k / 64 + 1 / 128}" for k in range(10_000)]
    table = read("\n".join(["link_id,speed", *rows, "b,NA"]))
    assert table.numbers("speed", optional=True)[:-1].tolist() == [k / 64 + 1 / 128 for k in range(10_000)]
    with pytest.raises(InputError, match='line 10002: speed "fast"'):
        read("\n".join(["link_id,speed", *rows, "b,fast"])).numbers("speed")
