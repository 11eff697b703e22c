"""A problem folder: its network, its settings, and which of its other files belong to that network."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.io.networks.files import find_network, read_network
from pdode_pyro.io.networks.gmns import ReadNetwork
from pdode_pyro.io.networks.pairs import PAIR_COLUMNS
from pdode_pyro.io.settings import parse_settings, read_settings
from pdode_pyro.io.tables.delimited import read_table
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash, find_file


class ProblemFolder:
    """The inputs at ``path``, a folder or a ``*_net.tntp`` file. Its methods append to ``warnings``."""

    def __init__(self, path: Path, given: Mapping[str, object], warnings: list[str]) -> None:
        self._path, self._files, self._warnings = path, find_network(path), warnings
        self._toml = self.own(lambda folder: find_file(folder / "pdode.toml"))
        self._settings = parse_settings(given, read_settings(self._toml) if self._toml else None)

    def own(self, find: Callable[[Path], Path | None]) -> Path | None:
        """What ``find`` finds in the folder. Beside several networks it could be that of any, and is not used."""
        found = find(self._files.folder)
        if found is None or self._files.alone:
            return found
        self._warnings.append(
            f"{found.name} is not read, since its folder holds several networks. To use it, give it and "
            f"{self._path.name} a folder of their own."
        )
        return None

    def network(self) -> ReadNetwork:
        """The network, with the settings that apply to it."""
        read = read_network(self._files, self._settings, self._warnings)
        return replace(read, hashes={self._toml.name: file_hash(self._toml)} | read.hashes) if self._toml else read

    def pairs(self) -> Table | None:
        """od_pairs.csv, if there is one."""
        file = self.own(lambda folder: find_file(folder / "od_pairs.csv"))
        return None if file is None else read_table(file, *PAIR_COLUMNS, self._settings)

    def no_counts(self) -> InputError:
        """The error for a problem without counts."""
        if not self._files.alone:
            return InputError(f"{self._path}: its folder holds several networks. Name the counts with --counts.")
        return InputError(
            f"{self._files.folder / 'counts.csv'}: there is no such file. Add it, with the columns link_id, timestamp, "
            "count, or name the counts with --counts."
        )
