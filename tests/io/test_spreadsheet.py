import csv

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from pdode_pyro.io.outputs.findings import CHECK_FOLDER, write_findings
from pdode_pyro.io.tables.spreadsheet import as_text, original


@given(st.text("'=+-@\t\r 1.a", max_size=5))
def test_escaping_loses_nothing_and_leaves_no_formula(text):
    safe = as_text(text)
    assert original(safe) == text
    assert not safe.startswith(tuple("=+@\t\r"))
    assert not safe.startswith("-") or float(safe) <= 0


def test_findings_hold_text_and_numbers(tmp_path):
    table = pd.DataFrame({"id": ["=1+1", "-5", "-5+1", "@a", "a\r=1"], "gain": [-1.5] * 5})
    write_findings(CHECK_FOLDER, tmp_path, {}, {"unseen.csv": table})
    with (tmp_path / "unseen.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [[text, "-1.5"] for text in ("'=1+1", "-5", "'-5+1", "'@a", "a\r=1")]
    assert table["id"][0] == "=1+1"
