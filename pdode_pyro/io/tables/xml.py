"""The elements of an XML file, one at a time, with their lines and within limits."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.cells import plain_number
from pdode_pyro.io.tables.text import GZIP, binary_kind, open_bytes, open_text, printable

_BLOCK = 2**18  # bytes


class Element(NamedTuple):
    """Without its text and its children."""

    source: str
    line: int
    tag: str
    attributes: dict[str, str]
    parent: "Element | None"

    def fail(self, what: str, cure: str) -> NoReturn:
        raise InputError(f"{self.source} line {self.line}: {printable(what)}. {cure}")

    def text(self, name: str) -> str:
        if not (value := self.attributes.get(name, "").strip()):
            self.fail(f"<{self.tag}> has no {name}", "Add it.")
        return value

    def number(self, name: str, default: float | None = None) -> float:
        """Finite, and zero or more."""
        if default is not None and name not in self.attributes:
            return default
        if not (value := plain_number(self.text(name))) >= 0:
            self.fail(f'{name} "{self.text(name)}" of <{self.tag}> is not a number of zero or more', "Correct it.")
        return value

    def seconds(self, name: str) -> float:
        """A time as SUMO writes it: seconds, H:M:S or D:H:M:S."""
        parts = self.text(name).split(":")
        if len(parts) not in (3, 4):
            return self.number(name)
        numbers = [self._replace(attributes={name: part}).number(name) for part in reversed(parts)]
        return sum(number * size for number, size in zip(numbers, (1, 60, 3600, 86400), strict=False))


def is_xml(path: Path) -> bool:
    if binary_kind(path) not in (None, GZIP):
        return False
    with open_text(path) as file:
        start = file.read(256).lstrip()
    return start.startswith(("<?xml", "<!")) or (start.startswith("<") and ".xml" in path.name.lower())


def elements(path: Path, name: str) -> Iterator[Element]:
    """In the order of their starts. An entity is refused, since it could expand without bound or read another file."""
    parser, size, unparsed = expat.ParserCreate(), 0, 0
    found: list[Element] = []
    within: list[Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(name, parser.CurrentLineNumber, tag, attributes, within[-1] if within else None)
        found.append(element)
        within.append(element)
        if len(within) > limits.XML_DEPTH:
            element.fail(f"elements lie deeper in each other than the limit of {limits.XML_DEPTH}", "Check the file.")

    def entity(*_: object) -> None:
        raise InputError(f"{name} line {parser.CurrentLineNumber}: entities are not read. Write out their values.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: within.pop()
    parser.EntityDeclHandler = entity
    with open_bytes(path) as file:
        while block := file.read(_BLOCK):
            _parse(parser, block, name)
            unparsed = 0 if found else unparsed + len(block)
            if unparsed > limits.XML_ELEMENT_BYTES:
                raise InputError(
                    f"{name} line {parser.CurrentLineNumber}: an element is longer than the limit of "
                    f"{limits.XML_ELEMENT_BYTES / 1e6:g} MB. Check the file."
                )
            limits.check_rows(name, size := size + len(found), "elements")
            yield from found
            found.clear()
    _parse(parser, b"", name)
    yield from found


def _parse(parser: "expat.XMLParserType", block: bytes, name: str) -> None:
    try:
        parser.Parse(block, not block)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are of an unknown encoding
        what = expat.ErrorString(error.code) if isinstance(error, expat.ExpatError) else str(error)
        raise InputError(
            f"{name} line {parser.CurrentLineNumber}: the XML cannot be read ({what}). Check that the file is whole, "
            "and save it as UTF-8."
        ) from None
