"""Which of the additional files beside a SUMO network hold signal programs, and in what order SUMO loads them."""

import re
from pathlib import Path
from typing import NamedTuple

from pdode_pyro.errors import InputError
from pdode_pyro.io.tables.xml import elements
from pdode_pyro.wording import some

# The names under which the files are copied. They sort in the order of loading.
PROGRAM_FILES = tuple(f"signals{k:03}.add.xml" for k in range(1, 1000))
PROGRAM_TAGS = ("tlLogic", "WAUT", "wautJunction")

_ADDITIONAL = re.compile(r"(?:[^.].*\.)?add\.xml(?:\.gz)?")
# SUMO's options, with their synonyms.
_NET_OPTION, _ADDITIONAL_OPTION = ("net-file", "net", "n"), ("additional-files", "additional", "a")


class ProgramFiles(NamedTuple):
    """The files in the order of loading, the configuration that lists them if one does, and what the user must know."""

    files: tuple[Path, ...] = ()
    configuration: Path | None = None
    warnings: tuple[str, ...] = ()


def find_programs(net: Path) -> ProgramFiles:
    """The files with programs that a ``*.sumocfg`` of the network lists, or else the folder's ``*.add.xml`` by name."""
    warnings: list[str] = []
    beside = [file for file in sorted(net.parent.glob("*")) if file.is_file() and not file.name.startswith(".")]
    listings: dict[tuple[Path, ...], Path] = {}
    for configuration in (file for file in beside if file.suffix.lower() == ".sumocfg"):
        if files := _with_programs(_listed(configuration, net, warnings)):
            listings.setdefault(files, configuration)
    if listings:
        files, chosen = next(iter(listings.items()))
        if len(listings) > 1:
            warnings.append(
                f"{some([file.name for file in listings.values()])} list different signal programs. Those of "
                f"{chosen.name} are used. To use others, keep only their configuration in the folder."
            )
    else:
        chosen = None
        files = _with_programs([file for file in beside if _ADDITIONAL.fullmatch(file.name.lower())])
    if len(files) > len(PROGRAM_FILES):
        raise InputError(f"{net.parent}: more than {len(PROGRAM_FILES)} files hold signal programs. Join them in one.")
    return ProgramFiles(files, chosen, tuple(dict.fromkeys(warnings)))


def _listed(configuration: Path, net: Path, warnings: list[str]) -> list[Path]:
    """The additional files of a configuration, or none if it is that of another network."""
    options: dict[str, list[str]] = {}
    for element in elements(configuration, configuration.name):
        value = element.attributes.get("value", element.attributes.get("v", ""))
        options[element.tag] = [name.strip() for name in value.replace("\\", "/").split(",") if name.strip()]
    nets = [Path(name).name.removesuffix(".gz") for option in _NET_OPTION for name in options.get(option, [])]
    if nets and net.name.removesuffix(".gz") not in nets:
        return []
    names = [name for option in _ADDITIONAL_OPTION for name in options.get(option, [])]
    missing = [name for name in names if not (configuration.parent / name).is_file()]
    if missing:
        warnings.append(f"{configuration.name}: {some(missing)} cannot be found. Add any that hold signal programs.")
    return [configuration.parent / name for name in names if name not in missing]


def _with_programs(files: list[Path]) -> tuple[Path, ...]:
    """The files that hold a program. Others hold such things as detectors and outlines."""
    return tuple(file for file in files if any(element.tag in PROGRAM_TAGS for element in elements(file, file.name)))
