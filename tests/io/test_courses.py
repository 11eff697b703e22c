"""Coordinates and geometry in GMNS. Link a runs a kilometre east in UTM zone 10, and b another."""

import pytest

import pdode_pyro as pdode

TIMES = [f"2026-03-0{day} 07:{minute}" for day in (3, 4) for minute in ("00", "15")]
FILES = {
    "config.csv": "long_length,speed,crs\nkm,kph,32610\n",
    "node.csv": "node_id,x_coord,y_coord,zone_id\n1,500000,4000000,A\n2,501000,4000000,\n3,502000,4000000,B\n",
    "link.csv": "link_id,from_node_id,to_node_id\na,1,2\nb,2,3\n",
    "counts.csv": "link_id,timestamp,count\n" + "".join(f"a,{time},100\n" for time in TIMES),
}
BY_DETECTOR = {"counts.csv": FILES["counts.csv"].replace("link_id", "detector_id").replace("\na,", "\nd,")}
BENT = {
    "link.csv": "link_id,from_node_id,to_node_id,geometry_id\na,1,2,g\nb,2,3,\n",
    "geometry.csv": "geometry_id,geometry\n"
    'g,"LINESTRING(500000 4000000,500300 4000400,500700 4000400,501000 4000000)"\n',
}


@pytest.fixture
def read(tmp_path):
    def read(files, **settings):
        for name, text in (FILES | files).items():
            (tmp_path / name).write_text(text)
        return pdode.read_problem(tmp_path, **settings)

    return read


@pytest.mark.parametrize("settings", [{}, {"length_unit": "km", "speed_unit": "kph"}])
def test_the_crs_may_be_a_proj_string(read, settings):
    config = "long_length,speed,crs\nkm,kph,+proj=utm +zone=10 +datum=WGS84 +units=m\n"
    detectors = "detector_id,lon,lat,heading\nd,-122.994442,36.144718,E\n"
    problem = read(BY_DETECTOR | {"config.csv": config, "detectors.csv": detectors}, **settings)
    assert problem.counts.links.tolist() == [0]


def test_a_shared_geometry_gives_the_course_and_the_length(read):
    problem = read(BENT | BY_DETECTOR | {"detectors.csv": "detector_id,x_coord,y_coord,heading\nd,500500,4000400,E\n"})
    assert problem.counts.links.tolist() == [0]
    assert problem.network.length == pytest.approx([1400, 1000], rel=1e-3)
    with pytest.raises(pdode.InputError, match=r'link\.csv line 2: geometry "h" is not in geometry\.csv'):
        read({"link.csv": BENT["link.csv"].replace(",g\n", ",h\n")})


def test_only_a_missing_length_is_measured(read):
    problem = read({"link.csv": "link_id,from_node_id,to_node_id,length\na,1,2,1.1\nb,2,3,#N/A\n"})
    assert problem.network.length == pytest.approx([1100, 1000], rel=1e-3)
    assert "length is not given on 1 link (b)" in problem.warnings[0]


def test_longitude_and_latitude_need_no_crs_and_other_coordinates_do(read):
    nodes, config = (
        "node_id,x_coord,y_coord,zone_id\n1,10.00,60,A\n2,10.01,60,\n3,10.02,60,B\n",
        "long_length,speed\nkm,kph",
    )
    assert read({"node.csv": nodes, "config.csv": config}).network.length == pytest.approx([558, 558], rel=1e-3)
    with pytest.raises(pdode.InputError, match=r"line 2: length is blank.*crs"):
        read({"config.csv": config})
    assert read({}).network.length == pytest.approx([1000, 1000], rel=1e-3)
