import csv

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdode_pyro.io.outputs.findings import CHECK_FOLDER, write_findings
from pdode_pyro.io.tables.ids import match_labels
from pdode_pyro.io.tables.spreadsheet import as_text, original, write_csv


@given(st.text("'=+-@\t\r 1.a", max_size=5))
def test_escaping_loses_nothing_and_leaves_no_formula(text):
    safe = as_text(text)
    assert original(safe) == text
    assert not safe.startswith(tuple("=+@\t\r"))
    assert not safe.startswith("-") or float(safe) <= 0


@pytest.mark.parametrize(
    "label",
    ["-10427692#1", "-32978638#0.12", "-123#1-AddedOnRampEdge", "-7#0>taz:Z1", "-7#0 -> -8#1", "-7#0 + 8", "-7.94"],
)
def test_an_id_that_is_no_formula_stays_bare_and_is_also_read_with_an_apostrophe(label):
    assert as_text(label) == label
    assert match_labels([label, "'" + label], ["other", label]).tolist() == [1, 1]
    assert original(as_text("'" + label)) == "'" + label


@pytest.mark.parametrize(
    "label",
    ["-E3", "-E3#1", "-gneE12", "-123-AddedOnRampEdge", "-7 -> 8", "-1#", "-1#AND#2", "-1#1+SUM(A1)", "-1#1+a|b!c"],
)
def test_an_id_that_could_be_a_formula_is_text_and_is_matched_either_way(label):
    assert as_text(label) == "'" + label
    assert match_labels(["'" + label], [label]).tolist() == [0]
    assert match_labels([label], ["'" + label]).tolist() == [0]
    assert match_labels([label, "'" + label], [label, "'" + label]).tolist() == [0, 1]


def test_a_users_column_title_is_text_too(tmp_path):
    write_csv(pd.DataFrame({"=1+1": ["-7#0"]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "'=1+1\n-7#0\n"


def test_findings_hold_text_and_numbers(tmp_path):
    table = pd.DataFrame({"id": ["=1+1", "-5", "-5+1", "@a", "a\r=1"], "gain": [-1.5] * 5})
    write_findings(CHECK_FOLDER, tmp_path, {}, {"unseen.csv": table})
    with (tmp_path / "unseen.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [[text, "-1.5"] for text in ("'=1+1", "-5", "'-5+1", "'@a", "a\r=1")]
    assert table["id"][0] == "=1+1"
