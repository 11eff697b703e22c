"""TNTP files, MAC-POSTS folders and graphs, and the folders that a simulation makes of them."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pdode_pyro as pdode
from pdode_pyro.errors import InputError
from pdode_pyro.io.problem import build_problem, read_problem, read_supply

# The quick way from zone 1 to zone 3 is through zone 2.
TNTP = """<NUMBER OF ZONES> 3
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 4
<END OF METADATA>

~ init_node term_node capacity length free_flow_time b power ;
\t1\t2\t1800\t1\t1\t0.15\t4\t;
\t2\t3\t1800\t1\t1.5\t0.15\t4\t;
\t1\t4\t3600\t1\t0\t0.15\t4\t;
\t4\t3\t5400\t4\t5\t0.15\t4\t;
"""
MACPOSTS = {
    "config.conf": "[DTA]\nnetwork_name = roads\n",
    "roads": "#e f t\n8 20 30\n7 10 20\n",
    "MNM_input_link": "#ID Type LEN FFS Cap RHOJ Lane\n7 PQ 1 99999 99999 99999 1\n8 CTM 0.5 30 1500 200 2\n",
    "MNM_input_node": "ID Type\n10 DMOND\n20 FWJ\n30 DMDND\n",
    "MNM_input_od": "#Origin_ID <-> node_ID\n1 10\n#Dest_ID <-> node_ID\n1 30\n",
}


def counts_on(link):
    stamps = [f"2026-03-0{day} 07:{minute}" for day in (2, 3) for minute in ("00", "15")]
    return pd.DataFrame({"link_id": link, "timestamp": stamps, "count": 10})


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def test_tntp_is_read_in_miles_minutes_and_total_capacity(tmp_path):
    supply = read_supply(write(tmp_path, {"a_net.tntp": TNTP}), pairs=[("1", "3")])
    assert_allclose(supply.network.free_time, [60, 90, 0, 300])
    assert_allclose(supply.network.capacity, [0.5, 0.5, 1, 1.5])
    assert supply.network.storage[3] == pytest.approx(3 * 4 * 1609.344 / 8)
    assert supply.paths.links.tolist() == [2, 3]
    assert 'Assumed: length_unit = "mile", time_unit = "min"' in supply.warnings[0]
    write(tmp_path, {"a_net.tntp": TNTP.replace("NODE> 4", "NODE> 1")})
    supply = read_supply(tmp_path, pairs=[("1", "3")], time_unit="0.01h")
    assert supply.paths.links.tolist() == [0, 1, 2, 3] and supply.network.free_time[0] == 36


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINKS> 4", "LINKS> 5", "<NUMBER OF LINKS> is 5, but the file has 4 links"),
        ("<NUMBER OF ZONES> 3", "", "<NUMBER OF ZONES> is missing"),
        ("5400", "lots", 'a_net.tntp line 10: capacity "lots" is not a number'),
        ("5400\t4\t5\t0.15\t4", "5400", "line 10: the row has 3 of 5 values"),
        ("\t4\t3\t", "\t4.5\t3\t", 'line 10: init_node "4.5" is not a node number'),
        ("length", "length (ft)", "not plausible for a road. Set length_unit"),
    ],
)
def test_a_bad_tntp_file_is_explained(tmp_path, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_supply(write(tmp_path, {"a_net.tntp": TNTP.replace(old, new)}))


def test_counts_beside_several_networks_must_be_named(tmp_path):
    write(tmp_path, {"a_net.tntp": TNTP, "counts.csv": counts_on(4).to_csv(index=False)})
    assert read_problem(tmp_path / "a_net.tntp").counts.links.tolist() == [3]
    write(tmp_path, {"b_net.tntp": TNTP})
    with pytest.raises(InputError, match="2 TNTP networks"):
        read_problem(tmp_path)
    with pytest.raises(InputError, match="--counts"):
        read_problem(tmp_path / "a_net.tntp")
    assert read_problem(tmp_path / "a_net.tntp", counts=tmp_path / "counts.csv").counts.links.tolist() == [3]


@pytest.mark.parametrize(
    ("name", "size", "metres", "instant"),
    [
        ("SiouxFalls", (24, 76, 24), 6 * 1609.344, 0),
        ("Anaheim", (416, 914, 38), 1609.344, 0),
        ("ChicagoSketch", (933, 2950, 387), 0.86267 * 1609.344, 774),
    ],
)
def test_the_published_tntp_networks(shared_data, name, size, metres, instant):
    network = read_supply(shared_data / f"formats/tntp/{name}_net.tntp", pairs=[("1", "20")]).network
    assert (len(network.node_ids), network.n_links, len(network.zones)) == size
    assert network.length[0] == pytest.approx(metres) and (network.free_time == 0).sum() == instant


def test_anaheim_without_its_heading_asks_for_feet(shared_data, tmp_path):
    write(tmp_path, {"a_net.tntp": (shared_data / "formats/tntp/Anaheim_net.tntp").read_text().replace("(ft)", "")})
    with pytest.raises(InputError, match='Set length_unit = "foot"'):
        read_supply(tmp_path)
    assert read_supply(tmp_path, pairs=[("1", "2")], length_unit="foot").network.length[0] == pytest.approx(1609.344)


def test_macposts_links_are_joined_to_their_ends_by_id(tmp_path):
    supply = read_supply(write(tmp_path, MACPOSTS))
    network = supply.network
    assert (supply.paths.pairs, network.tail.tolist(), supply.warnings) == ((("O1", "D1"),), [0, 1], ())
    assert_allclose([network.free_time[1], network.capacity[1] * 3600, network.storage[1]], [60, 3000, 200])
    write(tmp_path, {"roads": "7 10 20\n8 20 31\n"})
    with pytest.raises(InputError, match='roads line 2: node "31" is not in MNM_input_node'):
        read_supply(tmp_path)


def test_the_published_macposts_folder_gives_its_own_three_paths(shared_data):
    folder = shared_data / "formats/macposts-7link"
    supply = read_supply(folder)
    network, paths = supply.network, supply.paths
    routes = {
        " ".join(["1", *(network.node_ids[node] for node in network.head[paths.links[first:last]])])
        for first, last in zip(paths.offsets, paths.offsets[1:], strict=False)
    }
    assert routes == set((folder / "path_table").read_text().splitlines())


@pytest.mark.parametrize(
    ("files", "place", "pair", "options"),
    [
        ({"a_net.tntp": TNTP, "b_net.tntp": ""}, "a_net.tntp", "1,3", {"time_unit": "0.01h", "length_unit": "km"}),
        (MACPOSTS, "", "O1,D1", {}),
        (
            {
                "node.csv": "node_id\n1\n2\n",
                "link.csv": "Nr,from_node_id,to_node_id,Dist. m\n1,1,2,500\n",
                "zone.csv": "zone_id,activity_nodes\na,1\nb,2\n",
            },
            "",
            "a,b",
            {"length_unit": "m", "columns": {"link_id": "Nr", "length": "Dist. m"}},
        ),
    ],
)
def test_a_simulated_folder_holds_the_same_network(tmp_path, files, place, pair, options):
    source = write(tmp_path / "source", files) / place
    (tmp_path / "d.csv").write_text(f"o_zone_id,d_zone_id,start,mean,sd\n{pair},07:00,50,5\n{pair},07:15,50,5\n")
    scenario = pdode.simulate(source, tmp_path / "d.csv", days=2, truth_days=2, **options)
    scenario.save(tmp_path / "out")
    made, read = scenario.problem, read_problem(tmp_path / "out")
    assert (read.paths.pairs, read.network.link_ids) == (made.paths.pairs, made.network.link_ids)
    for name in ("length", "free_time", "capacity", "storage", "centroid"):
        assert_array_equal(getattr(read.network, name), getattr(made.network, name))
    assert_array_equal(read.counts.values, made.counts.values)


@pytest.mark.parametrize(
    ("tags", "km_per_hour", "per_hour"),
    [
        ({"maxspeed": "30 mph", "lanes": "4"}, 48.28032, 3600),
        ({"maxspeed": ["30", "60"], "lanes": ["6", "3"], "oneway": True}, 40, 5400),
        ({"maxspeed": "['30', '60']", "lanes": "1", "oneway": "False"}, 40, 1800),
        ({"maxspeed": "80", "speed_kph": 72.0, "lanes": "3", "lanes:backward": "2", "reversed": True}, 72, 3600),
        ({"maxspeed": "signals", "highway": ["primary", "residential"]}, 30, 1000),
        ({"maxspeed": float("nan"), "highway": "motorway_link"}, 60, 1800),
    ],
)
def test_openstreetmap_tags(tags, km_per_hour, per_hour):
    graph = nx.MultiDiGraph()
    graph.add_edge(1, 2, **{"length": 1000.0, "highway": "primary", "oneway": False} | tags)
    graph.add_edge(1, 2, length=10.0, highway=["residential", "footway"])
    graph.add_edge(1, 2, length=10.0, highway="service", access="no")
    network = build_problem(graph=graph, counts=counts_on("1-2"), speed_unit="mph").network
    assert network.link_ids == ("1-2",)
    assert_allclose([3600 / network.free_time[0], 3600 * network.capacity[0]], [km_per_hour, per_hour])


def test_zones_of_a_graph():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, 0.5, "length")
    counts = counts_on("(0, 1)-(0, 0)")
    problem = build_problem(graph=graph, zones={"west": [(0, 0), (0, 1)], 7: (1, 1)}, counts=counts)
    assert problem.network.zones == {"west": (0, 1), "7": (3,)} and problem.network.n_links == 8
    with pytest.raises(InputError, match='zones entry "b": node "9" is not in graph nodes'):
        build_problem(graph=graph, zones={"a": (0, 0), "b": 9}, counts=counts)
    with pytest.raises(InputError, match="either nodes and links, or graph"):
        build_problem(graph=graph, links=counts, counts=counts)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(0, 3000)), max_size=12))
def test_the_quickest_routes_of_any_multigraph_are_those_of_networkx(edges):
    graph = nx.MultiDiGraph()
    for u, v, metres in [(0, 1, 500), *edges]:
        graph.add_edge(u, v, length=metres, free_speed=36)
    problem = build_problem(graph=graph, zones=list(graph), counts=counts_on("0-1"), length_unit="m", paths=1)
    lengths = nx.all_pairs_dijkstra_path_length(graph, weight="length")
    expected = {(str(u), str(v)): metres / 10 for u, of_u in lengths for v, metres in of_u.items() if u != v}
    times = np.minimum.reduceat(problem.paths.total(problem.network.free_time), problem.paths.first_of_pair)
    found = dict(zip(problem.paths.pairs, times, strict=True))
    assert found == pytest.approx(expected)
