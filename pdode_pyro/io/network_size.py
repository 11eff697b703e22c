"""How large a network may be. Anything larger is refused before routes are sought."""

from pdode_pyro.errors import InputError

MOST_NODES = 500_000
MOST_LINKS = 1_000_000
MOST_PAIRS = 1_000_000
MOST_DEFAULT_PAIRS = 250_000


def check_size(source: str, *, nodes: int = 0, links: int = 0) -> None:
    """Refuse more nodes or links than the limits."""
    for noun, number, most in (("nodes", nodes, MOST_NODES), ("links", links, MOST_LINKS)):
        if number > most:
            raise InputError(
                f"{source}: there are {number:,} {noun}, and the limit is {most:,}. "
                "Cut out the area around the counters, or leave out minor roads."
            )
