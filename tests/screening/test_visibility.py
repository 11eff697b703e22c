import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pdode_pyro as pdode
from pdode_pyro.screening import visibility
from pdode_pyro.screening.visibility import COUNTER_NOISE, alike_groups, link_shares, place_counters, rank

CROSSING = {"a": ("A", "m", 1), "b": ("B", "m", 1), "bridge": ("m", "n", 1), "c": ("n", "C", 1), "d": ("n", "D", 1)}


def problem_of(links, counted, **more):
    """From {link: (tail, head, minutes)}. Nodes with a capital letter are zones."""
    names = sorted({node for link in links.values() for node in link[:2]})
    zones = [name if name.isupper() else None for name in names]
    nodes = pd.DataFrame({"node_id": names, "x_coord": range(len(names)), "y_coord": 0, "zone_id": zones})
    table = pd.DataFrame(links.values(), columns=["from_node_id", "to_node_id", "length"])
    table = table.assign(link_id=list(links), directed=1, lanes=1, free_speed=60, capacity=2000)
    stamps = [f"2026-01-0{day} 08:{minute}" for day in (5, 6) for minute in ("00", "15")]
    rows = [(link, stamp, 10) for link in counted for stamp in stamps]
    counts = pd.DataFrame(rows, columns=["link_id", "timestamp", "count"])
    return pdode.build_problem(nodes=nodes, links=table, counts=counts, **more)


def names(pairs):
    return sorted(pairs["o_zone_id"] + pairs["d_zone_id"])


def test_one_counter_at_an_origin_confuses_its_pairs_and_misses_the_others():
    found = pdode.check(problem_of(CROSSING, ["a"]))
    assert names(found.unseen) == ["BC", "BD"]
    assert names(found.alike) == ["AC", "AD"]
    assert (found.rank, found.rank_deficiency) == (1, 3)
    # Each independent sum removes one of four unit variances, less what the noise keeps.
    assert found.variance_left == pytest.approx(1 - 0.25 / (1 + COUNTER_NOISE))
    first, second = found.new_counters.itertuples()  # after which conservation gives every flow
    assert (first.link_id, first.pairs_newly_seen) == ("b", 2)
    assert (second.link_id, second.pairs_newly_seen) == ("c", 0)
    measured = np.array([0, 1 - 0.5**0.5, 1, 1 + 0.5**0.5])  # eigenvalues of the three counters' information
    assert second.variance_left == pytest.approx(np.mean(COUNTER_NOISE / (COUNTER_NOISE + measured)))


def test_row_and_column_totals_leave_one_unknown_though_no_two_pairs_are_alike():
    found = pdode.check(problem_of(CROSSING, list(CROSSING)))
    assert found.unseen.empty and found.alike.empty and found.new_counters.empty
    assert found.rank_deficiency == 1


def test_the_same_counters_in_other_shares_tell_pairs_apart():
    links = CROSSING | {"bypass": ("A", "C", 4)}  # a minute longer than the bridge
    problem = problem_of(links, ["bridge"], theta=np.log(3) / 60)
    shares = link_shares(problem.network, problem.paths, problem.settings.theta).toarray()
    assert_allclose(shares[:, problem.paths.pairs.index(("A", "C"))], [0.75, 0, 0.75, 0.75, 0, 0.25])
    assert names(pdode.check(problem).alike) == ["AD", "BC", "BD"]


def test_a_counter_on_a_route_that_nobody_takes_sees_nothing():
    found = pdode.check(problem_of(CROSSING | {"bypass": ("A", "C", 20)}, ["bypass"]))
    assert (len(found.unseen), found.rank, found.variance_left) == (4, 0, 1.0)


def test_a_historical_matrix_sends_the_counter_to_the_larger_pair():
    links = {"counted": ("A", "B", 1), "small": ("C", "D", 1), "large": ("E", "F", 1)}
    prior = pd.DataFrame({"o_zone_id": list("ACE"), "d_zone_id": list("BDF"), "volume": [100, 100, 300]})
    suggested = pdode.check(problem_of(links, ["counted"], prior=prior)).new_counters
    assert suggested["link_id"].tolist() == ["large", "small"]
    assert_allclose(suggested["variance_removed"], np.array([9, 1]) / 11 / (1 + COUNTER_NOISE))


@pytest.mark.parametrize("counted", [[], [2, 5, 11]])
def test_the_greedy_choice_matches_dense_posteriors(counted, monkeypatch):
    monkeypatch.setattr(visibility, "LINKS_AT_ONCE", 7)
    rng = np.random.default_rng(0)
    shares, sd = rng.random((20, 30)) * (rng.random((20, 30)) < 0.3), rng.uniform(0.5, 3, 30)

    def left(links):
        rows = shares[links]
        precision = np.diag(sd**-2) + rows.T / (COUNTER_NOISE * rows**2 @ sd**2) @ rows
        return np.trace(np.linalg.inv(precision)) / (sd**2).sum()

    placed = place_counters(sparse.csr_array(shares), np.array(counted, int), sd, 6)
    assert placed.variance_left == pytest.approx(left(counted))
    assert len(placed.links) == 6
    for link, removed in zip(placed.links, placed.variance_removed, strict=True):
        assert link == np.argmin([left([*counted, other]) for other in range(20)])
        assert removed == pytest.approx(left(counted) - left([*counted, link]))
        counted = [*counted, link]


def test_nothing_is_dense_over_pairs():
    """A dense counters × pairs matrix would take 240 MB."""
    rng, pairs = np.random.default_rng(0), 60_000
    links = rng.integers(1000, size=(pairs // 2, 8)).repeat(2, axis=0)  # every pair has a twin
    shares = sparse.csr_array((np.ones(links.size), (links.ravel(), np.arange(pairs).repeat(8))))
    tracemalloc.start()
    groups, found = alike_groups(shares[:500]), rank(shares[:500])
    place_counters(shares, np.arange(500), np.ones(pairs), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found, sum(map(len, groups))) == (500, (links < 500).any(1).sum())
    assert peak < 100e6


def test_the_lists_are_saved_and_only_an_earlier_check_is_replaced(tmp_path):
    found = pdode.check(problem_of(CROSSING, ["a"]))
    for _ in range(2):
        found.save(tmp_path / "out")
    assert names(pd.read_csv(tmp_path / "out" / "unseen.csv")) == ["BC", "BD"]
    assert json.loads((tmp_path / "out" / "check.json").read_text())["rank_deficiency"] == 3
    (tmp_path / "out" / "check.json").write_text("{}")
    with pytest.raises(pdode.InputError, match="left alone"):
        found.save(tmp_path / "out")
