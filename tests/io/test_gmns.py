"""GMNS as other tools write it: directions, uses, defaults, zones, units and limits."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.networks.unit_check import Distances, check_lengths
from pdode_pyro.io.problem import read_supply
from pdode_pyro.network import routing

HEAD = "link_id,from_node_id,to_node_id,length"
METRES = {"m": 1, "foot": 0.3048, "km": 1000, "mile": 1609.344}
# On the 60th parallel a hundredth of a degree east is 556 m.
PARALLEL = "node_id,x_coord,y_coord,zone_id\n1,10.00,60,a\n2,10.01,60,\n3,10.02,60,b\n"


@pytest.fixture
def read(tmp_path):
    def read(links, nodes="node_id,zone_id\n1,a\n2,\n3,b\n", config="km,kph", **settings):
        (tmp_path / "link.csv").write_text(links)
        (tmp_path / "node.csv").write_text(nodes)
        if config:
            (tmp_path / "config.csv").write_text(f"long_length,speed\n{config}\n")
        return read_supply(tmp_path, **settings)

    return read


def ends(network):
    return [network.node_ids[t] + network.node_ids[h] for t, h in zip(network.tail, network.head, strict=True)]


def two_way(*roads):
    return f"{HEAD}\n" + "".join(f"{a}>{b},{a},{b},1\n{b}>{a},{b},{a},1\n" for a, b in roads)


def said(supply):
    return " ".join(supply.warnings)


def test_osm2gmns_output_needs_no_config_zones_or_capacities(read):
    supply = read(
        f"{HEAD},osm_way_id,directed,dir_flag,facility_type,free_speed,lanes,capacity,allowed_uses\n"
        "1,1,2,800,10,1,1,primary,48,3,,auto;walk\n2,2,3,500,11,1,1,residential,,,,auto;walk\n"
        "3,2,4,100,12,1,1,footway,,,,walk\n",
        "node_id,zone_id,is_boundary\n1,,\n2,,\n3,,\n4,,\n",
        config=None,
    )
    assert supply.paths.pairs == (("1", "3"),)
    assert_allclose(supply.network.free_time, [60, 60])
    assert_allclose(supply.network.capacity * 3600, [3 * 1800, 1000])
    for phrase in (
        "left out 1 link (3)",
        "as osm2gmns",
        "km/h: local 30",
        "hour: primary 1800, local 1000",
        "dead end",
    ):
        assert phrase in said(supply)


@pytest.mark.parametrize(
    ("uses", "kind", "kept"),
    [
        *(('"WALK, BIKE"', "arterial", False), ("w;b", "", False), ("bus", "", False), ("", "Sidewalk", False)),
        *(("walk;auto", "", True), ("ALL", "path", True), ("sov;hov2", "", True), ("", "", True)),
    ],
)
def test_only_links_for_cars_are_kept(read, uses, kind, kept):
    supply = read(f"{HEAD},allowed_uses,facility_type\n1,1,2,1,,\n2,2,3,1,,\nx,1,3,1,{uses},{kind}\n")
    assert ("x" in supply.network.link_ids) == kept


def test_dir_flag_governs_travel_only_without_directed(read):
    rows = "1,1,2,1,0,\n2,3,2,1,-1,\n"
    assert ends(read(f"{HEAD},dir_flag,name\n{rows}").network) == ["12", "23", "21"]
    for column in ("directed", "geometry_id"):
        assert ends(read(f"{HEAD},dir_flag,{column}\n{rows}3,2,3,1,1,\n").network) == ["12", "32", "23"]
    with pytest.raises(InputError, match='line 2: dir_flag "5" is not a direction'):
        read(f"{HEAD},dir_flag\n1,1,3,1,5\n")


def test_vdf_columns_give_the_time_and_fill_the_capacity(read):
    supply = read(f"{HEAD},lanes,free_speed,capacity,VDF_fftt1,VDF_cap1\n1,1,2,1,2,60,,3,3000\n2,2,3,1,2,60,900,0,9\n")
    assert_allclose(supply.network.free_time, [180, 60])
    assert_allclose(supply.network.capacity * 3600, [3000, 1800])
    assert "VDF_fftt differs from length over free_speed on 1 link (1)" in said(supply)


def test_parallel_links_loops_and_zero_lengths(read):
    supply = read(f"{HEAD},free_speed\nc,1,2,0,60\nslow,2,3,1,30\nloop,2,2,1,60\nfast,2,3,1,60\n")
    assert [supply.network.link_ids[link] for link in supply.paths.links] == ["c", "fast", "c", "slow"]
    assert "no route uses 1 link (loop)" in said(supply)


@pytest.mark.parametrize("none", ["", "0", "-1"])
def test_the_ways_to_write_no_zone(read, none):
    supply = read(two_way("12", "23", "34"), f"node_id,zone_id\n1,7\n2,{none}\n3,{none}\n4,8\n")
    assert supply.paths.pairs == (("7", "8"), ("8", "7"))


def test_zero_on_one_node_is_a_zone(read):
    assert list(read(two_way("12", "23"), "node_id,zone_id\n1,0\n2,\n3,1\n").network.zones) == ["0", "1"]


def test_zones_on_every_junction_may_be_passed(read):
    supply = read(two_way("12", "23"), "node_id,zone_id\n1,1\n2,2\n3,3\n")
    assert len(supply.paths.pairs) == 6 and "taken as junctions" in said(supply)


def test_a_zone_that_does_not_hold_its_namesake_keeps_all_its_nodes(read):
    supply = read(two_way("12", "23", "34"), "node_id,zone_id\n1,2\n2,1\n3,1\n4,2\n")
    assert supply.network.zones == {"2": (0, 3), "1": (1, 2)}


def test_pairs_cut_by_a_centroid_are_reported(read):
    supply = read(f"{HEAD}\n1,1,2,1\n2,2,3,1\n", "node_id,zone_id\n1,a\n2,b\n3,c\n")
    assert "left out 1 pair joined only through a centroid (a to c)" in said(supply)


@pytest.mark.parametrize(("name", "column"), [("zone.csv", "access_node_vector"), ("syn_zone.csv", "activity_nodes")])
def test_a_zone_file_lists_nodes(read, tmp_path, name, column):
    links, nodes = two_way("12", "23"), "node_id\n1\n2\n3\n"
    (tmp_path / name).write_text(f"zone_id,{column}\nwest,1;2;\neast,3\n")
    assert read(links, nodes).network.zones == {"west": (0, 1), "east": (2,)}
    (tmp_path / name).write_text(f"zone_id,{column}\nwest,1;2;\neast,9\n")
    with pytest.raises(InputError, match=f'{name} line 3: node "9" is not in node.csv'):
        read(links, nodes)


def test_a_ring_without_zones_is_refused(read):
    with pytest.raises(InputError, match="Give a zone_id"):
        read(two_way("12", "23", "31"), "node_id\n1\n2\n3\n")


def test_kilometres_declared_as_miles_are_caught_and_a_setting_is_believed(read):
    links = f"{HEAD}\n1,1,2,0.556\n2,2,3,0.6\n"
    with pytest.raises(InputError, match='Set length_unit = "km"'):
        read(links, PARALLEL, "mile,mph")
    assert read(links, PARALLEL, "mile,mph", length_unit="mile").network.length[1] == pytest.approx(965.6064)


def test_without_config_the_coordinates_and_times_give_the_units(read):
    supply = read(f"{HEAD},free_speed,VDF_fftt1\n1,1,2,556,30,0.691\n2,2,3,556,30,0.691\n", PARALLEL, config=None)
    assert (supply.settings.length_unit, supply.settings.speed_unit) == ("m", "mph")


@pytest.mark.parametrize(
    ("row", "config", "cure"),
    [
        ("400,50", "km,kph", 'length_unit = "m"'),
        ("0.4,50", "m,kph", 'length_unit = "km"'),
        ("1,110", "km,mph", '"km/h"'),
    ],
)
def test_absurd_units_are_caught_without_coordinates(read, row, config, cure):
    with pytest.raises(InputError, match=re.escape(cure)):
        read(f"{HEAD},free_speed\n1,1,2,{row}\n2,2,3,{row}\n", config=config)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.floats(25, 65), st.floats(-170, 170), *[st.sampled_from(list(METRES))] * 2)
def test_longitudes_and_latitudes_tell_every_unit_from_every_other(seed, latitude, longitude, true, declared):
    rng = np.random.default_rng(seed)
    xy = np.array([longitude, latitude]) + rng.uniform(-0.03, 0.03, (21, 2))
    lon, lat = np.radians(xy.T)
    sphere = 6_371_000 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    length = np.linalg.norm(np.diff(sphere, axis=0), axis=1) * rng.uniform(1, 1.3, 20) / METRES[true]
    distances = Distances(length, xy, np.arange(20), np.arange(1, 21))
    if declared == true:
        check_lengths("link.csv", length, declared, "", distances)
    else:
        with pytest.raises(InputError, match=f'Set length_unit = "{true}"'):
            check_lengths("link.csv", length, declared, "", distances)


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (limits, "NODES", "node.csv: there are 3 nodes, and the limit is 1"),
        (limits, "LINKS", "link.csv: there are 4 links, and the limit is 1"),
        (limits, "DEFAULT_PAIRS", "2 zones make up to 2 OD pairs.*od_pairs.csv"),
        (limits, "PAIRS", "there are 2 OD pairs, and the limit is 1"),
        (routing, "MOST_ROUTE_LINKS", "about 4 links in all.*Lower paths"),
    ],
)
def test_limits(read, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match=message):
        read(two_way("12", "23"), pairs=[("a", "b"), ("b", "a")] if limit == "PAIRS" else None)


def test_arlington_keeps_its_ten_links_for_cars(shared_data):
    network = read_supply(shared_data / "formats/gmns/Arlington_Signals").network
    assert network.n_links == 10 and list(network.zones) == ["2", "3", "4", "5"]


@pytest.mark.parametrize(
    ("name", "pair", "links", "zones", "feet"),
    [("Freeway_Interchange", ("12", "1"), 12, 6, 2193.040865), ("Lima", ("149", "444"), 6095, 449, 277)],
)
def test_the_examples_in_feet_say_so(shared_data, name, pair, links, zones, feet):
    folder = shared_data / "formats/gmns" / name
    with pytest.raises(InputError, match='Set length_unit = "foot"'):
        read_supply(folder)
    network = read_supply(folder, pairs=[pair], length_unit="foot").network
    assert (network.n_links, len(network.zones)) == (links, zones)
    assert network.length[0] == pytest.approx(0.3048 * feet)


def test_lengths_that_no_unit_explains_get_no_unit_as_a_cure(read):
    with pytest.raises(InputError, match=r"180 km long.* No other unit fits, so correct the values"):
        read(f"{HEAD}\nx,1,2,180000\ny,2,3,180000\n", config="m,kph")
    assert_allclose(read(f"{HEAD}\nx,1,2,180\ny,2,3,180\n", config="m,kph").network.length, 180)


def test_a_column_may_come_twice_if_the_two_agree(read):
    nodes = "node_id,ctrl_type,zone_id,ctrl_type,zone_id\n1,,a,,\n2,traffic_signals,,signal,\n3,,,,b\n"
    network = read(f"{HEAD}\nx,1,2,1\ny,2,3,1\n", nodes).network
    assert (network.signals.links.tolist(), list(network.zones)) == ([0], ["a", "b"])
    with pytest.raises(InputError, match='line 3: lanes "2" differs from a second column'):
        read(f"{HEAD},lanes,lanes\nx,1,2,1,2,2\ny,2,3,1,2,3\n", nodes)
