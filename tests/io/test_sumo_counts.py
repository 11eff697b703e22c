"""SUMO's detectors and edge data, held against the lanes of its network."""

import pytest

from pdode_pyro import InputError, read_problem


def edge(name, *allowed):
    lanes = (f'<lane index="{k}" allow="{x}" speed="14" length="500"/>' for k, x in enumerate(allowed))
    return f'<edge id="{name}" from="{name[0]}" to="{name[1]}">{"".join(lanes)}</edge>'


NET = (
    f"<net>{edge('wj', 'bicycle', 'all', 'all')}{edge('je', 'all')}{edge('js', 'bus')}"
    + "".join(f'<junction id="{name}" x="{500 * k}" y="0"/>' for k, name in enumerate("wjes"))
    + '<connection from="wj" to="je" fromLane="1" toLane="0" dir="s" state="M"/></net>'
)
VEHICLES = {"wj_0": 81, "wj_1": 177, "wj_2": 80, "je_0": 200, "js_0": 3}
PERIOD = 'begin="25200" end="26100"'


@pytest.fixture
def read(tmp_path):
    def read(files, **given):
        for name, text in ({"net.xml": NET} | files).items():
            (tmp_path / name).write_text(text)
        problem = read_problem(tmp_path, warmup=0, first_date="2026-03-17", interval="15min", **given)
        links = [problem.network.link_ids[link] for link in problem.counts.links]
        return dict(zip(links, problem.counts.values.ravel().tolist(), strict=True)), " ".join(problem.warnings)

    return read


def loops(vehicles, tag="inductionLoop", form='nVehContrib="{}"'):
    listed = "".join(f'<{tag} id="d{lane}" lane="{lane}"/>' for lane in vehicles)
    counted = "".join(f'<interval {PERIOD} id="d{lane}" {form.format(n)}/>' for lane, n in vehicles.items())
    return {"detectors.xml": f"<additional>{listed}</additional>", "counts.xml": f"<detector>{counted}</detector>"}


def data(elements):
    return {"counts.xml": f"<meandata><interval {PERIOD}>{elements}</interval></meandata>"}


@pytest.mark.parametrize("given", [{}, {"duplicates": "sum"}])
def test_only_the_lanes_for_cars_are_added(read, given):
    counts, warnings = read(loops(VEHICLES), **given)
    assert counts == {"wj": 257, "je": 200}
    assert "left out lane wj_0, which cars may not use" in warnings
    assert "detectors.xml: left out js, which cars may not use" in warnings


@pytest.mark.parametrize("lanes", [["wj_1"], ["wj_0", "wj_1"]])
def test_loops_on_some_lanes_do_not_pass_for_the_edge(read, lanes):
    counts, warnings = read(loops({lane: VEHICLES[lane] for lane in (*lanes, "je_0")}))
    assert counts == {"je": 200}
    assert "wj has 1 of 2" in warnings
    with pytest.raises(InputError, match=r"wj has 1 of 2.*leave the lane blank"):
        read(files := loops({lane: VEHICLES[lane] for lane in lanes}))
    assert read(files | {"detectors.csv": "detector_id,link_id,lane\ndwj_1,wj,\n"})[0] == {"wj": 177}


def test_lane_data_leaves_out_the_bicycle_lane(read):
    lanes = "".join(f'<lane id="wj_{k}" entered="{VEHICLES[f"wj_{k}"]}" departed="1"/>' for k in range(3))
    assert read(data(f'<edge id="wj">{lanes}</edge>'))[0] == {"wj": 259}


@pytest.mark.parametrize("lanes", [{0: 81, 1: 177, 2: 80}, {1: 177, 2: 80}, {"left": 177, "right": 80}])
def test_a_table_of_lanes_is_checked_too(read, lanes):
    rows = "".join(f"wj,{lane},2026-03-17 07:00,{n}\n" for lane, n in lanes.items())
    assert read({"counts.csv": "link_id,lane,timestamp,count\n" + rows})[0] == {"wj": 257}


def test_a_link_table_with_more_lanes_than_are_counted_gives_a_warning(folder):
    rows = "".join(f"407,{lane},2026-03-12 07:{minute},9\n" for lane in (1, 2) for minute in (15, 30))
    (folder / "counts.csv").write_text("link_id,lane,timestamp,count\n" + rows)
    assert "407 has 2 of 4" in read_problem(folder).warnings[0]


@pytest.mark.parametrize("given", [{}, {"duplicates": "sum"}])
@pytest.mark.parametrize("lanes", [["wj_1"], ["wj_1", "wj_2"]])
def test_each_mesoscopic_loop_counts_the_whole_edge(read, lanes, given):
    files = loops(dict.fromkeys(lanes, 260), form='entered="{}" departed="7" left="266"')
    assert read(files, **given)[0] == {"wj": 267}


def test_lane_area_detectors_are_summed(read):
    counts, warnings = read(loops({"wj_1": 182, "wj_2": 88}, "laneAreaDetector", 'nVehEntered="{}" nVehSeen="999"'))
    assert counts == {"wj": 270}
    assert "lane area detector (E2)" in warnings


def test_other_detectors_are_refused_by_name(read):
    with pytest.raises(InputError, match=r"entryExitDetector \(E3\)"):
        read(loops({"wj_1": 5}, form='vehicleSum="{}"'))


@pytest.mark.parametrize("start", ['entered="0" left="263"', 'entered="90" left="263"', 'entered="0" speed="13"'])
def test_an_edge_where_trips_start_needs_departed(read, start):
    counts, warnings = read(data(f'<edge id="wj" {start}/><edge id="je" entered="211" left="0"/>'))
    assert counts == {"je": 211}
    assert "That shows on wj" in warnings
    assert read(data('<edge id="wj" entered="0" departed="274"/>'))[0] == {"wj": 274}


def test_turns_onto_a_closed_edge_are_left_out(read):
    turns = '<edgeRelation from="wj" to="je" count="200"/><edgeRelation from="wj" to="js" count="3"/>'
    assert read({"turn_counts.xml": data(turns)["counts.xml"]})[0] == {"je": 200}
