import pytest

FILES = {
    "config.csv": "long_length,speed\nkm,kph\n",
    "node.csv": "node_id,x_coord,y_coord,zone_id\n1,0,0,Zürich\n2,1,0,\n3,2,0,20\n4,2,1,30\n",
    "link.csv": (
        "link_id,from_node_id,to_node_id,directed,length,lanes,free_speed,capacity\n"
        "407,1,2,true,1.5,4,90,1800\n12,2,3,true,0.5,1,36,1800\n13,2,4,true,20,1,72,1800\n"
    ),
    # Thursday 12 to Saturday 14 March 2026.
    "counts.csv": "link_id,timestamp,count\n"
    + "".join(
        f"407,2026-03-{day} 07:{minute:02d}:00,{1000 + 10 * day + minute}.5\n"
        for day in (12, 13, 14)
        for minute in (0, 15, 30, 45)
    ),
}


@pytest.fixture
def folder(tmp_path):
    """A fork with one counter. Its trips take 110 and 1,060 seconds."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


@pytest.fixture
def edit(folder):
    """Replace a text in one of the folder's files."""

    def replace(name, old, new):
        text = (folder / name).read_text(encoding="utf-8")
        assert old in text
        (folder / name).write_text(text.replace(old, new), encoding="utf-8")

    return replace
