"""VISUM's matrices. The folder's pairs are Zürich to 20 and Zürich to 30, over four quarters from 07:00."""

import gzip
import subprocess
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest
from numpy.testing import assert_allclose

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.io.problem import read_problem

HEAD = "* Von  Bis\n6.30 8.30\n* Faktor\n2.00\n*\n* Büro für Verkehr\n"
CELLS = "  Zürich  20  300.00\n  Zürich  30  40\n  Zürich  20  100\n"
SQUARE = "* Anzahl\n3\n* Nummern\nZürich 20\n30\n* Obj 1 Summe = 440\n0 400.000\n40\n* Obj 2\n0 0 0\n0 0 0\n"
NAMES = '* Netzobjektnamen\n$NAMES\n20 "Nord West"\n30 ""\n'
FORMS = {
    "O": f"$O;D3\n{HEAD}{CELLS}{NAMES}",
    "OR": f"$OR;D2\n{HEAD}{CELLS}",
    "OM": f"$OM;D2\n* Verkehrsmittel\n4\n{HEAD}{CELLS}",
    "V": f"$V;D3\n{HEAD}{SQUARE}{NAMES}",
    "VM": f"$VM\n* mode\n4\n{HEAD}{SQUARE}",
    "VMR": f"$VMR;Y5\n4\n{HEAD}{SQUARE}",
}


def quarter(problem):
    return problem.historical.volume[:, -1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "saved_as"), [("prior.mtx", "cp1252"), ("prior.csv", "utf-8-sig")])
def test_the_period_and_the_factor_apply(folder, form, name, saved_as):
    (folder / name).write_bytes(FORMS[form].replace("\n", "\r\n").encode(saved_as))
    problem = read_problem(folder)
    assert_allclose(quarter(problem), [100, 10])
    assert problem.warnings == ()


def test_any_name_will_do_and_a_cell_that_is_left_out_is_zero(folder):
    (folder / "am.gz").write_bytes(gzip.compress(f"$O\n{HEAD}Zürich 20 400\n20 30 0\n".encode("utf-16")))
    assert_allclose(quarter(read_problem(folder, prior=folder / "am.gz")), [100, 0])


@pytest.mark.parametrize("head", ["$ON;D2\n", "$O\n- -\n1\n", "$O\n0.00 0.00\n1.00\n"])
def test_a_matrix_without_times_covers_the_window(folder, head):
    (folder / "prior.fma").write_text(head + CELLS, encoding="utf-8")
    assert_allclose(quarter(read_problem(folder)), [100, 10])


def test_a_simulation_may_split_the_period(tmp_path):
    (tmp_path / "am.od").write_text(FORMS["V"], encoding="utf-8")
    assert_allclose(read_demand(tmp_path / "am.od").mean, [[800], [80]])
    table = read_demand(tmp_path / "am.od", "30min", cv=0.1)
    assert table.grid.start == 6.5 * 3600
    assert_allclose([table.mean[0], table.sd[0]], [[200] * 4, [20] * 4])


@pytest.mark.parametrize(
    ("form", "right", "wrong", "message"),
    [
        ("OR", "6.30 8.30", "6.5 8.5", 'line 3: "6.5 8.5" is not a period'),
        ("OR", "6.30 8.30", "8.30 6.30", "line 3: .* is not a period"),
        ("OR", "2.00\n", "", "line 7: .* the factor"),
        ("OR", "30  40", "30", "line 9: give an origin, a destination and the trips"),
        ("OR", "30  40", "30  -4", 'line 9: "-4" is not a number'),
        ("O", '30 ""', "$O", "line 14: a second matrix"),
        ("VM", "0 0 0\n0 0 0\n", "0 0 0\n", "3 different ids and 6 values"),
        ("VM", "0 0 0\n0 0 0\n", "0 0 0\n0 0 0 7\n", "10 values"),
    ],
)
def test_a_fault_is_refused_with_its_line(folder, form, right, wrong, message):
    (folder / "prior.mtx").write_text(FORMS[form].replace(right, wrong), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_problem(folder)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("m.mtx", b"\x03\x00$BI\x00\x00\x01\x02\x03", "binary matrix of VISUM"),
        ("m.mtx", b"$E;D2\n7.00 8.00\n", "format E or S"),
        ("m.mtx", b"%%MatrixMarket matrix coordinate\n", "Matrix Market"),
        ("m.att", b"$VISION\n* a list\n", "attribute file"),
        ("m.in", b"c Emme\nt matrices\n", "Emme"),
        ("m.mat", b"MAT PGM=MATRIX\x00\x00\x01", "Cube"),
    ],
)
def test_a_format_that_is_not_read_is_named(folder, name, content, kind):
    (folder / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{kind}.*which is not read"):
        read_problem(folder, prior=folder / name)


@pytest.mark.parametrize("form", ["OR", "OM", "VM", "VMR"])
def test_od2trips_reads_the_same_trips(tmp_path, form):
    program = Path(pytest.importorskip("sumo").SUMO_HOME) / "bin" / "od2trips"
    (tmp_path / "m.fma").write_text(FORMS[form].replace("Zürich", "10"), encoding="utf-8")
    zones = "".join(f'<taz id="{zone}" edges="e{zone}"/>' for zone in (10, 20, 30))
    (tmp_path / "taz.xml").write_text(f"<tazs>{zones}</tazs>")
    options = ["-n", "taz.xml", "-d", "m.fma", "-o", "trips.xml", "--spread.uniform", "--xml-validation", "never"]
    subprocess.run([program, *options], cwd=tmp_path, check=True, capture_output=True)
    trips = ElementTree.parse(tmp_path / "trips.xml").findall("trip")
    table = read_demand(tmp_path / "m.fma")
    assert Counter((x.get("fromTaz"), x.get("toTaz")) for x in trips) == dict(
        zip(table.pairs, table.mean[:, 0], strict=True)
    )
    departures = [float(trip.get("depart")) for trip in trips]
    window = table.grid.start, table.grid.start + table.grid.interval
    assert (min(departures), max(departures)) == pytest.approx(window, abs=20)
