"""Matching the ids of one table with those that another defines."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pdode_pyro.arrays import Ints
from pdode_pyro.io.tables import cells
from pdode_pyro.io.tables.spreadsheet import original


def match_labels(texts: Sequence[str], known: Sequence[str]) -> Ints:
    """(texts,) the position of each id in ``known``, or -1.

    An id with no exact match may differ in letter case, leading zeros or a trailing .0, if that leaves one match.
    An apostrophe that keeps it from being a formula is ignored on either side.
    """
    exact = {original(label): k for k, label in enumerate(known)} | {label: k for k, label in enumerate(known)}
    keys = [cells.loose_label(label) for label in known]
    times = Counter(keys)
    loose = {key: k for k, key in enumerate(keys) if times[key] == 1}

    def find(text: str, label: str) -> int:
        if same := [exact[one] for one in (text, original(text)) if one in exact]:
            return same[0]
        return exact.get(label, loose.get(cells.loose_label(label), -1))

    return np.array([find(*pair) for pair in zip(texts, cells.labels(texts), strict=True)], dtype=np.int64)
