import pytest
from typer.testing import CliRunner

from pdode_pyro.cli.app import app


@pytest.fixture
def run():
    """Run ``pdode``. An exception that would reach the user as a traceback fails the test."""
    return lambda *args: CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


@pytest.fixture
def road(tmp_path):
    """Two one-minute links in a row, far below capacity, and a demand file for three 10-minute intervals."""
    folder = tmp_path / "road"
    folder.mkdir()
    (folder / "node.csv").write_text("node_id,x_coord,y_coord,zone_id\n1,0,0,A\n2,1000,0,\n3,2000,0,B\n")
    (folder / "link.csv").write_text(
        "link_id,from_node_id,to_node_id,directed,length,lanes,free_speed,capacity\n"
        "first,1,2,1,1,2,60,2000\nsecond,2,3,1,1,2,60,2000\n"
    )
    (folder / "config.csv").write_text("long_length,speed\nkm,kph\n")
    (folder / "demand.csv").write_text(
        "o_zone_id,d_zone_id,start,mean,sd\nA,B,08:00:00,100,10\nA,B,08:10:00,200,20\nA,B,08:20:00,150,15\n"
    )
    return folder


@pytest.fixture
def simulate(run, road):
    return lambda out, *more: run("simulate", road, "--demand", road / "demand.csv", "--out", out, *more)
