"""SUMO's junctions: small networks from netconvert, against what SUMO passes and the time that its cars take.

Four arms of 400 m meet at C. The traffic that is measured goes straight on, from WC to CE.
"""

import gzip
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pdode_pyro as pdode
from pdode_pyro.io.folder import ProblemFolder
from pdode_pyro.io.networks.files import NETWORK_FILES
from pdode_pyro.io.networks.timetable import Window
from pdode_pyro.io.outputs.simulated import read_network_files

PLACES = {"W": (-400, 0), "E": (400, 0), "S": (0, -400), "N": (0, 400)}
NEMA, ACTUATED = "--tls.default-type NEMA", "--tls.default-type actuated"


def sumo(folder, command):
    name, *flags = command.split()
    binary = Path(pytest.importorskip("sumo").SUMO_HOME, "bin", name)
    subprocess.run([binary, "--xml-validation", "never", *flags], cwd=folder, check=True)


def build(folder, control="traffic_light", lanes=1, arms="WESN", flags="", connections=""):
    """Without a signal, the road from S to N has the right of way."""
    nodes = "".join(f'<node id="{arm}" x="{PLACES[arm][0]}" y="{PLACES[arm][1]}"/>' for arm in arms)
    major = "" if control.startswith("traffic_light") else "SN"
    edges = "".join(
        f'<edge id="{a}{b}" from="{a}" to="{b}" numLanes="{lanes}" speed="13.89" '
        f'priority="{2 if arm in major else 1}"/>'
        for arm in arms
        for a, b in ((arm, "C"), ("C", arm))
    )
    (folder / "nodes").write_text(f'<nodes><node id="C" x="0" y="0" type="{control}"/>{nodes}</nodes>')
    (folder / "edges").write_text(f"<edges>{edges}</edges>")
    (folder / "turns").write_text(f"<connections>{connections}</connections>")
    sumo(folder, f"netconvert -n nodes -e edges -x turns --no-turnarounds -o net.xml {flags}")


def read(folder):
    """Each link's capacity in vehicles an hour, free-flow seconds and so on; the network as read; and the warnings."""
    warnings = []
    found = ProblemFolder(folder, {}, warnings).network()
    network = found.during(Window.on_weekdays(None), warnings)
    columns = {"capacity": 3600 * network.capacity, "entry": 3600 * network.entry_capacity, "time": network.free_time}
    columns |= {"length": network.length, "storage": network.storage, "kind": network.kinds}
    return pd.DataFrame(columns, index=network.link_ids), found, " ".join(warnings)


def drive(folder, flows, end, flags="", driver=""):
    """The arrival and the duration of each trip from WC. ``flows`` are vehicles an hour between two arms."""
    rows = "".join(
        f'<flow id="{a}{b}" from="{a}C" to="C{b}" end="{end}" vehsPerHour="{flow}" departLane="best" '
        'departSpeed="max" departPos="0"/>'
        for (a, b), flow in flows.items()
    )
    (folder / "flows").write_text(f'<routes><vType id="DEFAULT_VEHTYPE" {driver}/>{rows}</routes>')
    sumo(folder, f"sumo -n net.xml -r flows -e {end} --max-depart-delay 5 --tripinfo-output trips {flags}")
    trips = [x for x in ET.parse(folder / "trips").iter("tripinfo") if x.get("id").startswith("W")]
    return np.array([[float(x.get("arrival")), float(x.get("duration"))] for x in trips]).T


def throughput(folder, crossing, flags=""):
    """Vehicles an hour from a standing queue."""
    arrivals, _ = drive(folder, {"WE": 4500} | crossing, 1190, flags)
    return (arrivals >= 200).sum() * 3600 / 990


def light_time(folder, crossing, flags=""):
    """The mean seconds in light traffic, of drivers who keep to the limit."""
    return drive(folder, {"WE": 97} | dict.fromkeys(crossing, 88), 3000, flags, 'sigma="0" speedDev="0"')[1].mean()


def program(folder, *phases, name="own", more=""):
    """A ``tlLogic`` from phases of seconds and the letters of WC's right turn, through lanes and left turn."""
    turns = [x for x in ET.parse(folder / "net.xml").iter("connection") if x.get("tl")]
    turns.sort(key=lambda x: int(x.get("linkIndex")))
    rows = ""
    for seconds, letters in phases:
        others = "G" if letters[1] == "r" else "r"
        state = "".join(letters["rsl".index(x.get("dir"))] if x.get("from") == "WC" else others for x in turns)
        rows += f'<phase duration="{seconds}" state="{state}"/>'
    return f'<tlLogic id="C" type="static" programID="{name}" {more}>{rows}</tlLogic>'


def green_for(folder, seconds, name="own"):
    return program(folder, (seconds, "GGG"), (3, "yyy"), (87 - seconds, "rrr"), name=name)


def add(file, *elements):
    text = f"<additional>{''.join(elements)}</additional>".encode()
    file.write_bytes(gzip.compress(text) if file.suffix == ".gz" else text)


@pytest.mark.parametrize(
    ("junction", "crossing"),
    [
        ({"lanes": 2}, {"SN": 4500}),
        ({"lanes": 2, "arms": "WES"}, {}),
        ({"control": "traffic_light_right_on_red"}, {"SN": 4500}),
        ({"flags": ACTUATED}, {"SN": 4500}),
        ({"flags": NEMA, "lanes": 2}, {"SN": 4500}),
        ({"flags": NEMA, "lanes": 2, "arms": "WES"}, {"SW": 4500}),
        ({"control": "allway_stop"}, {"SN": 4500}),
        ({"control": "allway_stop", "lanes": 2}, {"SN": 300}),
        ({"control": "priority_stop"}, {"SN": 100}),
        ({"control": "priority"}, {"SN": 100}),
        ({"control": "right_before_left"}, {"SN": 100}),
    ],
    ids=str,
)
def test_an_approach_has_the_capacity_and_the_time_that_sumo_gives_it(tmp_path, junction, crossing):
    build(tmp_path, **junction)
    links = read(tmp_path)[0]
    assert links.capacity["WC"] == pytest.approx(throughput(tmp_path, crossing), rel=0.15)
    assert links.time[["WC", "CE"]].sum() == pytest.approx(light_time(tmp_path, crossing), rel=0.05)


def test_a_minor_approach_is_a_kind_of_its_own_and_holds_its_queue(tmp_path):
    build(tmp_path, "priority")
    links = read(tmp_path)[0]
    assert links.kind[["WC", "SC"]].tolist() == ["(give way)", ""]
    assert links.loc[["WC", "SC"], ["capacity", "entry"]].to_numpy() == pytest.approx(
        np.array([[1250, 1800], [1800, 1800]])
    )


def test_each_lane_has_the_green_of_its_main_movement(tmp_path):
    """A free right turn, a through lane with two greens of 15 s, and a left turn with 10 s, in a cycle of 100 s."""
    turns = "".join(f'<connection from="WC" to="C{arm}" fromLane="{k}" toLane="{k}"/>' for k, arm in enumerate("SEN"))
    build(tmp_path, lanes=3, connections=turns)
    add(tmp_path / "a.add.xml", program(tmp_path, (20, "Grr"), (15, "GGr"), (40, "Grr"), (15, "GGr"), (10, "GrG")))
    link = read(tmp_path)[0].loc["WC"]
    assert link.capacity == pytest.approx(1900 * (1 + 0.3 + 0.1))
    assert link.time == pytest.approx(link.length / 13.89 + (40**2 + 30**2) / 200)


def test_two_rings_wait_for_each_other_at_the_barrier(tmp_path):
    """Ring 1 has 15 + 25 s and ring 2 has 30 s, so phase 6 holds its green for 35 s of a cycle of 60 s."""
    build(tmp_path)
    rows = "".join(
        f'<phase duration="99" minDur="5" maxDur="{most}" yellow="3" red="2" name="{name}" state="{state}"/>'
        for name, most, state in (
            (1, 10, "rrrrrGrrrrrr"),
            (2, 20, "rrrGGrrrrrrr"),
            (6, 25, "rrrrrrrrrGGg"),
            (4, 15, "GGgrrrGGgrrr"),
        )
    )
    rings = {"ring1": "1,2,0,4", "ring2": "0,6,0,4", "barrierPhases": "4,4", "barrier2Phases": "2,6"}
    rows += "".join(f'<param key="{key}" value="{value}"/>' for key, value in rings.items())
    add(tmp_path / "a.add.xml", f'<tlLogic id="C" type="NEMA" programID="rings">{rows}</tlLogic>')
    assert read(tmp_path)[0].capacity[["WC", "EC", "NC"]].tolist() == pytest.approx(1900 * np.array([35, 20, 15]) / 60)


def test_a_phase_that_the_program_skips_takes_no_time(tmp_path):
    build(tmp_path)
    text = program(tmp_path, (30, "GGG"), (500, "rrr"), (60, "rrr"))
    add(tmp_path / "a.add.xml", text.replace('duration="30"', 'duration="30" next="2"'))
    assert read(tmp_path)[0].capacity["WC"] == pytest.approx(1900 / 3)


def test_the_last_program_runs_and_goes_with_a_copy_of_the_network(tmp_path):
    build(tmp_path)
    add(tmp_path / "a.add.xml", green_for(tmp_path, 70, "a"))
    add(tmp_path / "b.add.xml.gz", green_for(tmp_path, 20, "b"), '<busStop id="x" lane="CW_0"/>')
    add(tmp_path / "c.add.xml", '<tlLogic id="C" programID="a" offset="7"/>')
    add(tmp_path / "d.add.xml", '<poi id="x" x="0" y="0"/>')
    links, found, warnings = read(tmp_path)
    assert links.capacity["WC"] == pytest.approx(1900 * 20 / 90)
    assert links.capacity["WC"] == pytest.approx(
        throughput(tmp_path, {}, "-a a.add.xml,b.add.xml.gz,c.add.xml"), rel=0.15
    )
    assert list(found.hashes) == ["net.xml", "a.add.xml", "b.add.xml.gz", "c.add.xml"]
    assert "(busStop) do not change the network" in warnings
    assert ProblemFolder(tmp_path, {}, []).unread(found.hashes, ())[0].startswith("d.add.xml: not read")
    (copy := tmp_path / "copy").mkdir()
    for name, content in read_network_files(tmp_path).items():
        assert name in NETWORK_FILES
        (copy / name).write_bytes(content)
    pd.testing.assert_frame_equal(read(copy)[0], links)


def test_a_configuration_gives_the_files_and_their_order(tmp_path):
    build(tmp_path)
    (tmp_path / "plans").mkdir()
    for k, name in enumerate(("plans/am.xml", "x.add.xml", "y.add.xml"), 1):
        add(tmp_path / name, green_for(tmp_path, 10 * k, str(k)))
    for name, net, listed in (
        ("a", "other.net.xml", "y.add.xml"),
        ("b", "net.xml", "x.add.xml, gone.xml,plans/am.xml"),
    ):
        options = f'<net-file value="{net}"/><additional-files value="{listed}"/>'
        (tmp_path / f"{name}.sumocfg").write_text(f"<configuration><input>{options}</input></configuration>")
    links, found, warnings = read(tmp_path)
    assert links.capacity["WC"] == pytest.approx(1900 * 10 / 90)
    assert list(found.hashes) == ["net.xml", "b.sumocfg", "x.add.xml", "plans/am.xml"]
    assert "b.sumocfg: gone.xml cannot be found" in warnings


def test_a_schedule_names_the_program_and_its_switches_are_reported(tmp_path):
    build(tmp_path)
    schedule = (
        '<WAUT id="w" startProg="a"><wautSwitch time="9000" to="b"/></WAUT><wautJunction wautID="w" junctionID="C"/>'
    )
    add(tmp_path / "a.add.xml", green_for(tmp_path, 20, "a"), green_for(tmp_path, 70, "b"), schedule)
    links, _, warnings = read(tmp_path)
    assert links.capacity["WC"] == pytest.approx(throughput(tmp_path, {}, "-a a.add.xml"), rel=0.15)
    assert 'the switches of WAUT "w" are not followed' in warnings


def test_under_a_signal_that_is_off_the_minor_road_gives_way(tmp_path):
    build(tmp_path)
    add(tmp_path / "a.add.xml", '<tlLogic id="C" type="static" programID="off"/>')
    assert sorted(read(tmp_path)[0].capacity[["WC", "SC"]]) == pytest.approx([1250, 1800])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<tlLogic id="C" programID="a"><phase duration="9" state="Gr"/></tlLogic>', "has no letter for linkIndex"),
        ('<tlLogic id="C" programID="a"/>', "takes no time"),
        ('<tlLogic id="C" programID="a"><phase duration="x" state="G"/></tlLogic>', 'duration "x"'),
        ('<tlLogic id="C" programID="a" type="NEMA"/>', "has no ring1"),
        ('<WAUT id="w" startProg="z"/><wautJunction wautID="w" junctionID="C"/>', 'has no program "z"'),
    ],
    ids=range(5),
)
def test_a_bad_program_is_refused_with_its_line(tmp_path, text, message):
    build(tmp_path)
    add(tmp_path / "a.add.xml", "\n", text)
    with pytest.raises(pdode.InputError, match=f"a.add.xml line 2: .*{message}"):
        read(tmp_path)


def test_a_program_that_cannot_be_used_is_reported(tmp_path):
    build(tmp_path)
    add(tmp_path / "a.add.xml", green_for(tmp_path, 20).replace('id="C"', 'id="D"'))
    add(tmp_path / "b.add.xml", program(tmp_path, (30, "GGr"), (60, "rrr")))
    (tmp_path / "c.add.xml").write_text("<additional>")
    with pytest.raises(pdode.InputError, match=r"c\.add\.xml line 1: the XML cannot be read"):
        read(tmp_path)
    (tmp_path / "c.add.xml").write_text("<additional></additional>")
    warnings = read(tmp_path)[2]
    assert "a.add.xml: the network lacks 1 signal (D)" in warnings
    assert "a turn from 1 edge (WC) never gets green" in warnings


@pytest.mark.parametrize("closed", ['allow="bus"', 'disallow="passenger"'])
def test_a_turn_that_is_closed_to_cars_has_no_route(tmp_path, closed):
    turns = '<connection from="WC" to="CE" fromLane="0" toLane="0"/>'
    turns += f'<connection from="WC" to="CN" fromLane="0" toLane="0" {closed}/>'
    build(tmp_path, "priority", connections=turns)
    network = read(tmp_path)[1].network
    allowed = (network.turns.from_link == network.link_ids.index("WC")) & np.isfinite(network.turns.penalty)
    assert [network.link_ids[link] for link in network.turns.to_link[allowed]] == ["CE"]


def test_a_very_short_edge_holds_a_vehicle_in_each_lane(tmp_path):
    build(tmp_path, "priority", lanes=2)
    net = ET.parse(tmp_path / "net.xml")
    for lane in net.find("edge[@id='CE']"):
        lane.set("length", "0.1")
    net.write(tmp_path / "net.xml")
    assert read(tmp_path)[0].loc["CE", ["storage", "capacity"]].tolist() == pytest.approx([2, 3600])


def test_a_route_is_as_long_as_in_sumo_with_the_lanes_within_junctions(shared_data):
    links = read(shared_data / "junctions" / "sumo-internal-time")[0]
    route = links.loc[["left0A0", "A0B0", "B0C0", "C0D0", "D0E0", "E0F0", "F0right0"]]
    assert route.length.sum() == pytest.approx(630, rel=0.01)
    assert route.time.sum() == pytest.approx(45.4, rel=0.05)


def test_the_road_is_found_among_an_edges_types(shared_data):
    link = read(shared_data / "junctions" / "sumo-osm-import")[0].loc["12"]
    assert (link.kind, link.capacity) == ("residential", pytest.approx(1000))


@pytest.mark.parametrize("city", ["bologna", "ingolstadt"])
def test_no_link_of_a_city_carried_more_than_its_capacity(shared_data, city):
    folder = shared_data / "cities" / city
    quarters = pd.read_csv(folder / "truth" / "links.csv", dtype={"link_id": str}).groupby("link_id")["mean"].max()
    assert (4 * quarters / read(folder)[0].capacity[quarters.index]).max() < 1
