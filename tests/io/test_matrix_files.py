"""The folder's pairs are Zürich to 20 and Zürich to 30, over four quarters from 07:00 and two before."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pdode_pyro.errors import InputError
from pdode_pyro.io.matrices.demand import read_demand
from pdode_pyro.io.problem import read_problem

ZONES = [b"30", "Zürich".encode(), b"20"]
TRIPS = np.array([[0.0, 0, 0], [400, 0, 100], [0, 0, 0]])


def write_omx(path, matrices, mappings):
    with h5py.File(path, "w") as file:
        for group, arrays in (("data", matrices), ("lookup", mappings)):
            for name, values in arrays.items():
                file[f"{group}/{name}"] = np.array(values)
    return path


def prior_of(folder, **given):
    problem = read_problem(folder, **given)
    return 4 * problem.historical.volume[:, -1], problem.warnings


@pytest.mark.parametrize(
    "text",
    [
        ",30,Zürich,20\n20,0,0,0\nZürich,400,0,100\n30,0,0,0\n",
        "AM trips, 2019\n\nfrom/to;030;zürich;20.0\nZürich;400,00;0;100,00\n",
        ",,,20,30\n,Zürich,,100,400\n",
        "o_zone_id,20,30\nZürich,100,400\n",
        '"30","Zürich","20"\n"30",0,0,0\n"Zürich",400,0,100\n"20",0,0,0\n',
        ",20,30,Total\nZürich,100,400,500\nTotal,100,400,500\n",
        "orig_taz,dest_taz,total\nZürich,30,400\nZürich,20,100\n",
    ],
)
def test_tables_are_matched_by_id(folder, text):
    (folder / "prior.csv").write_text(text, encoding="utf-8")
    assert_allclose(prior_of(folder)[0], [100, 400])


def test_a_square_may_spell_a_zone_in_two_ways(tmp_path):
    (tmp_path / "m.csv").write_text("zone,1.0,b\n1,5,16\nB,32,5\n")
    assert read_demand(tmp_path / "m.csv").pairs == (("1", "B"), ("B", "1"))


def test_a_blank_in_a_square_is_unknown(folder):
    (folder / "prior.csv").write_text(",20,30\nZürich,,400\n", encoding="utf-8")
    volume, warnings = prior_of(folder)
    assert_allclose(volume, [np.nan, 400])
    assert "not as zero" in warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.csv", ",1,2\n1,0,x\n2,3,0\n", 'line 2, column 3: volume "x" is not a number'),
        ("m.csv", ",1,2\n1,0,5\n2,3\n", "line 3: the row has 2 values and the header has 3"),
        ("m.csv", ",1,2\n1,0,5\n1,0,6\n", "line 3, column 2: .* listed twice"),
        ("m.csv", "0,5,7\n3,0,9\n7,1,0\n", 'no column "o_zone_id"'),
        ("m.csv", "1,2,100\n2,1,50\n", 'no column "o_zone_id"'),
        ("m.tntp", "2 : 5;\n", "line 1: .* not part of a TNTP trip table"),
        ("m.tntp", "Origin 1\n2 : -5;\n", 'line 2: "-5" is not a number from 0 up'),
        ("m.tntp", "Origin 1\n2 : 5;\n2 : 6;\n", "line 3: .* listed twice"),
        ("m.tntp", "<NUMBER OF ZONES> 99999999999\nOrigin 1\n2 : 5;\n", "zones, and the limit is 50,000"),
        ("m.tntp", "", "holds no trips"),
        ("m.omx", "text", "is damaged, or is not OMX"),
    ],
)
def test_bad_files_name_the_place(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_demand(tmp_path / name)


def test_in_tntp_an_absent_cell_is_zero_and_an_absent_zone_unknown(folder, edit):
    edit("node.csv", "Zürich", "1")
    (folder / "prior.tntp").write_text("<NUMBER OF ZONES> 30\n<TOTAL OD FLOW> 400\nOrigin 1 ~ west\n30 : 4e2;\n")
    volume, warnings = prior_of(folder)
    assert (volume.tolist(), warnings) == ([0, 400], ())
    (folder / "prior.tntp").write_text("<NUMBER OF ZONES> 20\n<TOTAL OD FLOW> 500\nOrigin 1\n20 : 100;\n")
    volume, warnings = prior_of(folder)
    assert_allclose(volume, [100, np.nan])
    assert "add up to 100 trips, but <TOTAL OD FLOW> says 500" in warnings[0]


def test_in_omx_a_zero_is_known(folder):
    write_omx(folder / "prior.omx", {"am": TRIPS * [1, 1, 0]}, {"taz": ZONES})
    volume, warnings = prior_of(folder)
    assert (volume.tolist(), warnings) == ([0, 400], ())
    (folder / "prior.csv").touch()
    with pytest.raises(InputError, match=r"several historical matrices: prior\.csv, prior\.omx"):
        read_problem(folder)


def test_among_several_matrices_and_mappings_the_user_chooses(folder):
    file = write_omx(folder / "m.omx", {"hov": TRIPS, "sov": 2 * TRIPS}, {"index": [1, 2, 3], "taz": ZONES})
    assert_allclose(prior_of(folder, prior=f"{file}:sov@taz")[0], [200, 800])
    assert_allclose(prior_of(folder, prior=f"{file}:sov+hov@taz")[0], [300, 1200])
    for choice, message in (("", r"2 matrices \(hov, sov\)"), (":sov", "m.omx:sov@index"), (":sav@taz", 'mean "sov"')):
        with pytest.raises(InputError, match=message):
            read_problem(folder, prior=f"{file}{choice}")


@pytest.mark.parametrize(
    ("matrix", "mappings", "message"),
    [
        (TRIPS, {}, "no zone mapping.*create_mapping"),
        (TRIPS, {"taz": [1, 2]}, "for each of the 3 zones"),
        (TRIPS, {"taz": [1, 2, 2]}, 'zone "2" 2 times'),
        (TRIPS[:2], {"taz": [1, 2]}, r"shape \(2, 3\)"),
        (-TRIPS, {"taz": [7, 8, 9]}, '-400 from zone "8" to zone "7"'),
        (TRIPS * np.nan, {"taz": [7, 8, 9]}, "nan from zone"),
        (h5py.ExternalLink("other.omx", "/data/am"), {"taz": ZONES}, "not followed"),
        ({"shape": (3, 3), "external": [("other.bin", 0, 72)]}, {"taz": ZONES}, "not followed"),
        ({"shape": (10**7, 10**7), "chunks": (1, 10)}, {"taz": ZONES}, "10,000,000 zones, and the limit is 50,000"),
    ],
)
def test_bad_omx_is_refused(tmp_path, matrix, mappings, message):
    with h5py.File(write_omx(tmp_path / "m.omx", {}, mappings), "a") as file:
        if isinstance(matrix, dict):
            file.create_dataset("data/am", dtype=float, **matrix)
        else:
            file.create_group("data")["am"] = matrix
    with pytest.raises(InputError, match=message):
        read_demand(tmp_path / "m.omx")


def test_omx_written_by_openmatrix(tmp_path):
    with pytest.importorskip("openmatrix").open_file(str(tmp_path / "m.omx"), "w") as file:
        file.create_matrix("am", obj=np.array([[0, 16], [-1, 0]]), attrs={"NA": -1})
        file.create_mapping("taz", [205, 101])
    demand = read_demand(tmp_path / "m.omx")
    assert (demand.pairs, demand.mean.sum()) == ((("205", "101"),), 16)


@settings(max_examples=15)
@given(zones=st.lists(st.integers(1, 999), min_size=2, max_size=5, unique=True), seed=st.integers(0, 99))
def test_every_format_gives_the_same_trips(tmp_path_factory, zones, seed):
    folder, rng = tmp_path_factory.mktemp("formats"), np.random.default_rng(seed)
    trips = rng.integers(0, 3, (len(zones), len(zones))) * 12.5
    trips[0, 1] = 7
    cell = {(o, d): trips[i, j] for i, o in enumerate(zones) for j, d in enumerate(zones)}
    rows, columns = rng.permutation(zones), rng.permutation(zones)
    lines = {
        "long.csv": ["d_zone_id,volume,o_zone_id", *(f"{d},{cell[o, d]},{o}" for o in rows for d in columns)],
        "square.csv": [
            ",".join(["zone", *map(str, columns)]),
            *(",".join([str(o), *(str(cell[o, d]) for d in columns)]) for o in rows),
        ],
        "m.tntp": [f"Origin {o}\n" + "".join(f"{d} : {cell[o, d]};" for d in columns if cell[o, d]) for o in rows],
    }
    for name, text in lines.items():
        (folder / name).write_text("\n".join(text))
    write_omx(folder / "m.omx", {"am": trips}, {"taz": zones})
    for name in (*lines, "m.omx"):
        demand = read_demand(folder / name)
        found = dict(zip(demand.pairs, demand.mean.sum(axis=1), strict=True))
        assert found == pytest.approx({(str(o), str(d)): v for (o, d), v in cell.items() if v and o != d})


@pytest.mark.parametrize(
    ("name", "pair", "trips", "total"),
    [
        ("tntp/SiouxFalls_trips.tntp", ("1", "10"), 1300, 360_600),
        ("tntp/Anaheim_trips.tntp", ("1", "2"), 1365.9, 104_694.4),
        ("gmns/Lima/demand.csv", ("1", "57"), 1, 29_565),
    ],
)
def test_published_matrices(shared_data, name, pair, trips, total):
    demand = read_demand(shared_data / "formats" / name)
    assert_allclose([demand.mean[demand.pairs.index(pair)].sum(), demand.mean.sum()], [trips, total])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_omx_is_read_while_the_caller_has_it_open(folder, mode):
    with h5py.File(folder / "prior.omx", "w") as file:
        file["data/am"], file["lookup/zone_id"] = [[0.0, 400], [0, 0]], ["Zürich", "20"]
    with h5py.File(folder / "prior.omx", mode):
        assert read_problem(folder).historical.volume[0, -1] == 100
