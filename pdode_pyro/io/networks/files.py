"""Finding the files of a network, whatever its format, and reading them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from pdode_pyro.errors import InputError
from pdode_pyro.io.networks import macposts
from pdode_pyro.io.networks.courses import GEOMETRY_COLUMNS, with_shared_geometry
from pdode_pyro.io.networks.gmns import LINK_COLUMNS, NODE_COLUMNS, ReadNetwork, parse_network
from pdode_pyro.io.networks.gmns_units import CONFIG_COLUMNS, parse_config
from pdode_pyro.io.networks.streets import STREET_COLUMNS, UNREAD_FILES, parse_streets
from pdode_pyro.io.networks.sumo import read_sumo
from pdode_pyro.io.networks.sumo_files import PROGRAM_FILES, ProgramFiles, find_programs
from pdode_pyro.io.networks.tntp import read_tntp
from pdode_pyro.io.networks.zones import ZONE_COLUMNS, members_from_file
from pdode_pyro.io.tables.delimited import find_layout, has_rows, read_table
from pdode_pyro.io.tables.header import Wanted
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash, find_file, find_one
from pdode_pyro.network.settings import Settings
from pdode_pyro.wording import did_you_mean, some

_NET, _NODE = "_net.tntp", "_node.tntp"
_TNTP_NET, _TNTP_NODE = "network" + _NET, "network" + _NODE
_ZONE_FILES = ("zone.csv", "syn_zone.csv")
_OPTIONAL = {
    "config.csv": CONFIG_COLUMNS,
    "use_group.csv": (("use_group", "uses"), ()),
    "geometry.csv": GEOMETRY_COLUMNS,
    **STREET_COLUMNS,
}
_GMNS = ("node.csv", "link.csv", *_OPTIONAL, *_ZONE_FILES, *UNREAD_FILES)
_MACPOSTS = (macposts.LINKS, macposts.NODES, macposts.ZONES, macposts.GRAPH, macposts.DEMAND)
_SUMO = ("net.xml", "taz.xml")
NETWORK_FILES = (*_GMNS, _TNTP_NET, _TNTP_NODE, *_MACPOSTS, *_SUMO, *PROGRAM_FILES)

_GIVE = "Give a folder with node.csv and link.csv, a SUMO or MAC-POSTS folder, or a TNTP file named *_net.tntp."
_OTHER_FORMATS = {".net": "VISUM", ".osm": "OpenStreetMap", ".shp": "shapefile", "network.xml": "MATSim"}


@dataclass(frozen=True)
class NetworkFiles:
    """Where one network is stored.

    Attributes:
        files: each file by its name in `NETWORK_FILES`. Under those names they are the same network in any folder.
        folder: where they are.
        alone: whether it is the folder's only network, so that the counts and settings there are its own.
        programs: the additional files of a SUMO network that hold signal programs. They are among ``files`` too.
    """

    format: Literal["gmns", "sumo", "tntp", "macposts"]
    files: dict[str, Path]
    folder: Path
    alone: bool = True
    programs: ProgramFiles = field(default_factory=ProgramFiles)


def find_network(path: Path) -> NetworkFiles:
    """The network in a folder, or that of a ``*_net.tntp`` file."""
    if not path.exists():
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")), _GIVE)
        raise InputError(f"{path}: there is no such {'file' if path.suffix == '.tntp' else 'folder'}. {hint}")
    if not path.is_dir():
        if not path.name.lower().endswith(_NET):
            raise InputError(f"{path}: this is neither a folder nor a TNTP network. {_other_format([path])}{_GIVE}")
        others = _tntp_networks(path.parent)[1:] or _present(path.parent, ("link.csv", macposts.LINKS))
        return _tntp(path, alone=not others)
    gmns = _present(path, _GMNS)
    if "link.csv" not in gmns:
        if find_file(path / macposts.LINKS):
            return _macposts(path)
        networks = _tntp_networks(path)
        if not networks and _sumo_file(path, _SUMO[0]):
            sumo = {name: file for name in _SUMO if (file := _sumo_file(path, name))}
            programs = find_programs(sumo[_SUMO[0]])
            sumo.update(zip(PROGRAM_FILES, programs.files, strict=False))
            return NetworkFiles("sumo", sumo, path, programs=programs)
        if len(networks) > 1:
            raise InputError(
                f"{path}: there are {len(networks)} TNTP networks ({some([file.name for file in networks])}). "
                f"Name one in place of the folder, such as {networks[0]}."
            )
        if networks:
            return _tntp(networks[0], alone=True)
    for name, (columns, _) in (("link.csv", LINK_COLUMNS), ("node.csv", NODE_COLUMNS)):
        if name not in gmns:
            cure = f"Add it, with the columns {', '.join(columns)}." if gmns else _other_format(path.glob("*")) + _GIVE
            raise InputError(f"{path / name}: there is no such file. {cure}")
    return NetworkFiles("gmns", gmns, path)


def read_network(found: NetworkFiles, settings: Settings, warnings: list[str]) -> ReadNetwork:
    """Appends to ``warnings``."""
    files = found.files
    if found.format == "tntp":
        return read_tntp(files[_TNTP_NET], files.get(_TNTP_NODE), settings, warnings)
    if found.format == "sumo":
        return read_sumo(files[_SUMO[0]], files.get(_SUMO[1]), found.programs, settings, warnings)
    if found.format == "macposts":
        return macposts.read_macposts(files, settings, warnings)
    return _read_gmns(files, settings, warnings)


def _read_gmns(files: dict[str, Path], settings: Settings, warnings: list[str]) -> ReadNetwork:
    present = [name for name in _OPTIONAL if name in files]
    needed = [] if settings.length_unit and settings.speed_unit else ["config.csv"]
    filled = [name for name in present if name in needed or has_rows(files[name], settings)]
    tables = {name: read_table(files[name], *_OPTIONAL[name], settings) for name in filled}
    declared = parse_config(tables["config.csv"], settings) if "config.csv" in tables else None
    nodes = read_table(files["node.csv"], *NODE_COLUMNS, settings)
    links = read_table(files["link.csv"], *LINK_COLUMNS, settings)
    if "geometry.csv" in tables:
        links = with_shared_geometry(links, tables["geometry.csv"])
    members = None
    for name in _ZONE_FILES:
        if members is None and name in files and _lists_nodes(files[name], settings):
            members = members_from_file(read_table(files[name], *ZONE_COLUMNS, settings), warnings)
    groups = _use_groups(tables["use_group.csv"]) if "use_group.csv" in tables else {}
    read = parse_network(nodes, links, members, declared, settings, warnings, groups, tables.get("link_tod.csv"))
    if unread := [name for name in UNREAD_FILES if name in files]:
        warnings.append(f"{some(unread)}: not read. Put any lanes or capacities there into link.csv or link_tod.csv.")
    assert read.streets is not None
    network, streets = parse_streets(tables, read.network, read.streets, warnings)
    hashes = {files[name].name: file_hash(files[name]) for name in (*present, *unread)}
    return replace(read, network=network, streets=streets, hashes=hashes | read.hashes)


def _use_groups(table: Table) -> dict[str, str]:
    """The uses of each group, which may have several rows."""
    groups: dict[str, str] = {}
    for group, uses in zip(table.words("use_group"), table.words("uses"), strict=True):
        groups[group] = f"{groups.get(group, '')},{uses}"
    return groups


def _other_format(files: Iterable[Path]) -> str:
    """A sentence that names the first of the files that is a network in a format that is not read, if any is."""
    for file in sorted(files):
        for ending, kind in _OTHER_FORMATS.items():
            if file.name.lower().removesuffix(".gz").endswith(ending):
                return f"The {kind} format of {file.name} is not read, but SUMO's netconvert can convert it. "
    return ""


def _sumo_file(folder: Path, name: str) -> Path | None:
    """For example net.xml or *.net.xml, which may be gzipped."""
    return find_one(folder, rf"(?:[^.].*\.)?{name}(?:\.gz)?", "Keep one.")


def _present(folder: Path, names: tuple[str, ...]) -> dict[str, Path]:
    return {name: file for name in names if (file := find_file(folder / name))}


def _tntp_networks(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*") if file.name.lower().endswith(_NET) and file.name[0] != ".")


def _tntp(net: Path, *, alone: bool) -> NetworkFiles:
    node = find_file(net.with_name(net.name[: -len(_NET)] + _NODE))
    return NetworkFiles("tntp", {_TNTP_NET: net} | ({_TNTP_NODE: node} if node else {}), net.parent, alone)


def _macposts(folder: Path) -> NetworkFiles:
    files = _present(folder, _MACPOSTS)
    if graph := find_file(folder / macposts.graph_name(folder)):
        files[macposts.GRAPH] = graph
    for name in _MACPOSTS[:-1]:
        if name not in files:
            raise InputError(f"{folder / name}: there is no such file. A MAC-POSTS network needs it.")
    return NetworkFiles("macposts", files, folder)


def _lists_nodes(path: Path, settings: Settings) -> bool:
    """Whether a zone file has a column of nodes. The standard's own has only outlines, which are not needed."""
    layout = find_layout(path, path.name, wanted := Wanted(*ZONE_COLUMNS, settings))
    return layout is not None and not {*wanted.names(layout.header)}.isdisjoint(wanted.optional)
