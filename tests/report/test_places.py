"""Counters that agree with each other and not with the fit."""

from dataclasses import replace

import numpy as np
import pytest

from pdode_pyro.results.counted import Counted
from pdode_pyro.results.places import place_warnings


def warnings(estimate, **factors):
    """With the counters on those links suspect, and their counts multiplied."""
    counted = Counted.of(estimate.groups)
    scale = np.array([factors.get(link, 1.0) for link in counted.links])
    return place_warnings(
        estimate.groups, replace(counted, all_counts=counted.all_counts * scale[:, None], suspect=scale != 1)
    )


def test_suspects_in_a_row_point_to_the_network_between_their_junctions(freeway):
    (warning,) = warnings(freeway(links=11), L4=1.6, L6=1.6)
    assert "links L4, L6 agree" in warning and "between junctions n4 and n7" in warning
    assert 570 < int(warning.split("about ")[1].split()[0]) < 630 and "an hour more" in warning


@pytest.mark.parametrize("factors", [{"L4": 1.6}, {"L4": 1.6, "L6": 0.5}, {"L2": 1.6, "L8": 1.6}, {"L4": 1.3, "L6": 3}])
def test_suspects_that_are_alone_or_apart_or_unlike_do_not(freeway, factors):
    assert warnings(freeway(links=11), **factors) == []
