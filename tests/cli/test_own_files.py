"""A command replaces the files that its earlier output recorded, and none of the user's."""

import json

import pytest

from pdode_pyro.errors import InputError
from pdode_pyro.io.outputs.findings import CHECK_FOLDER, COMPARISON_FOLDER, write_findings

QUICK = ("--days", 2, "--truth-days", 2)
listed_or_not = pytest.mark.parametrize("listed", [True, False])


def unlist(record):
    """Make a record like those that had no list of files."""
    content = json.loads(record.read_text())
    del content["files"]
    record.write_text(json.dumps(content))


@listed_or_not
@pytest.mark.parametrize(
    ("kind", "optional"),
    [
        (CHECK_FOLDER, {"detectors.csv": "theirs", "detectors.png": b""}),
        (COMPARISON_FOLDER, {"demand_scores.csv": "theirs", "comparison.html": '<section id="demand">'}),
    ],
)
def test_an_optional_table_goes_only_if_it_was_written(tmp_path, kind, optional, listed):
    def write(files):
        write_findings(kind, tmp_path, {}, files)
        if not listed:
            unlist(tmp_path / kind.record)

    table = tmp_path / next(iter(optional))
    write(optional)
    write({})
    assert not table.exists()
    table.write_text("mine")
    write({})
    with pytest.raises(InputError, match="is in the way"):
        write(optional)
    assert table.read_text() == "mine"


def test_a_simulation_keeps_what_was_added_and_drops_its_earlier_network(simulate, road, tmp_path):
    out, added = tmp_path / "out", ("movement.csv", "totals.csv", "truth/notes.txt")
    simulate(out, *QUICK)
    for name in added:
        (out / name).write_text("mine")
    (road / "config.csv").unlink()
    flags = (*QUICK, "--length-unit", "km", "--speed-unit", "kph")
    assert simulate(out, *flags).exit_code == 0
    assert not (out / "config.csv").exists()
    assert "totals.csv is in the way" in simulate(out, *flags, "--screenlines", "first+second").stderr
    assert [(out / name).read_text() for name in added] == ["mine"] * 3


def test_a_network_file_of_unknown_origin_is_neither_removed_nor_mixed_in(simulate, road, tmp_path):
    out = tmp_path / "out"
    simulate(out, *QUICK)
    unlist(out / "truth" / "simulation.json")
    (out / "movement.csv").write_text("mine")
    assert "movement.csv is in the way" in simulate(out, *QUICK).stderr
    (out / "movement.csv").unlink()
    (road / "link.csv").write_text((road / "link.csv").read_text().replace("2000", "1900"))
    assert simulate(out, *QUICK).exit_code == 0
    assert "1900" in (out / "link.csv").read_text()
