"""Directions of travel as people write them."""

import re

ALONG, AGAINST, BOTH = "along", "against", "both"  # of the link on which a counter is listed
BEARINGS = {name: 45.0 * k for k, name in enumerate(("n", "ne", "e", "se", "s", "sw", "w", "nw"))}  # degrees

_SPELT = {"n": "north|nord|norte", "s": "south|sued|süd|sud|sur", "w": "west|ouest|oeste", "e": "east|ost|este|est"}
_RELATIVE = {
    **dict.fromkeys((ALONG, "forward", "ab"), ALONG),
    **dict.fromkeys((AGAINST, "reverse", "backward", "ba"), AGAINST),
    **dict.fromkeys((BOTH, "bothdirections", "twoway", "2way", "combined", "total", "all", "sum", "c"), BOTH),
}


def direction_of(text: str) -> str | None:
    """One of `BEARINGS`, `ALONG`, `AGAINST` and `BOTH`; None for any other text."""
    word = re.sub(r"[\s_./-]", "", text.lower())
    if word in _RELATIVE:
        return _RELATIVE[word]
    for letter, spelt in _SPELT.items():
        word = re.sub(spelt, letter, word)
    word = re.sub("(?:bound|b)$", "", word)
    return word if word in BEARINGS else None


def point_in(name: str) -> str:
    """The only word of a column's or a file's name that is a compass point, such as NB or east; or nothing."""
    words = [word for word in re.findall(r"[^\W\d_]{2,}", name) if direction_of(word) in BEARINGS]
    return words[0] if len(words) == 1 else ""
