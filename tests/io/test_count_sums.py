"""Lanes, classes and directions that are sums of others, and the same choices of rows in every source."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pdode_pyro import InputError, build_problem

NODES = pd.DataFrame({"node_id": [*"wje"], "x_coord": [0, 1, 2], "y_coord": 0, "zone_id": ["W", "", "E"]})
LINKS = pd.DataFrame(
    [(x, x[0], x[1], 1, 1, 50, 9000) for x in ("wj", "jw", "je", "ej")],
    columns=["link_id", "from_node_id", "to_node_id", "length", "lanes", "free_speed", "capacity"],
)
TIMES = pd.to_datetime([f"2026-03-{day} 0{hour}:00" for day in (17, 18) for hour in (7, 8)])
A, B, C, D = np.array([[401, 433, 395, 420], [267, 251, 280, 244], [211, 190, 205, 232], [139, 150, 127, 161]])
TURN = {"from_link_id": "wj", "to_link_id": "je"}
PLAIN = pd.DataFrame({"link_id": "wj", "timestamp": TIMES, "count": A})


def build(counts=None, links=LINKS, **given):
    return build_problem(nodes=NODES, links=links, counts=counts, **{"warmup": 0} | given)


def rows(column, parts, place=None):
    place = place or {"link_id": "wj"}
    return pd.concat([pd.DataFrame({**place, "timestamp": TIMES, column: k, "count": n}) for k, n in parts.items()])


def read(problem):
    counts = problem.counts
    return {problem.network.link_ids[link]: counts.values[:, k].ravel().tolist() for k, link in enumerate(counts.links)}


NORWEGIAN = {1: A, 2: C, 3: B, 4: D, "I retning Oslo": A + B, "I retning Moss": C + D, "I alt": A + B + C + D}
BOTH_WAYS = {"wj": (A + B).tolist(), "jw": (C + D).tolist()}


@pytest.mark.parametrize("given", [{}, {"columns": "lane=Felt"}, {"duplicates": "sum"}])
def test_subtotals_that_share_out_the_lanes_are_directions(given):
    with pytest.raises(InputError, match=r'Set directions = "I retning .*=along'):
        build(rows("Felt", NORWEGIAN), **given)
    directions = "I retning Oslo=along,I retning Moss=against"
    assert read(build(rows("Felt", NORWEGIAN), directions=directions, **given)) == BOTH_WAYS
    assert read(build(rows("Felt", NORWEGIAN), keep="Felt=I retning Oslo", **given))["wj"][0] == 668


def test_subtotals_are_placed_by_their_compass_points_or_by_the_detectors():
    named = rows("lane", NORWEGIAN).replace({"I retning Oslo": "Total EB", "I retning Moss": "Total WB"})
    assert read(build(named)) == BOTH_WAYS
    detectors = pd.DataFrame({"site": "s", "Felt": ["I retning Oslo", "I retning Moss"], "link_id": ["wj", "jw"]})
    assert read(build(rows("Felt", NORWEGIAN, {"site": "s"}), detectors=detectors)) == BOTH_WAYS


def test_a_one_way_road_gets_the_grand_total():
    problem = build(rows("Felt", NORWEGIAN), LINKS[LINKS["link_id"] != "jw"])
    assert read(problem) == {"wj": (A + B + C + D).tolist()}


def test_a_direction_of_one_lane_repeats_that_lane():
    parts = {1: A, 2: C, "Mot Oslo": A, "Mot Moss": C, "I alt": A + C}
    problem = build(rows("Felt", parts), directions="Mot Oslo=along,Mot Moss=against")
    assert read(problem) == {"wj": A.tolist(), "jw": C.tolist()}


MANY = dict(enumerate(np.random.default_rng(0).poisson(30, (13, 4)), 1))


@pytest.mark.parametrize(
    ("column", "parts", "total"),
    [
        ("class", {"Cars and taxis": 100, "LGVs": 20, "All HGVs": 7}, 127),
        ("class", {"Cars": 100, "Non-motorized": 31}, 100),
        ("class", {"Cars": 100, "Motorbikes": 3, "Vélos": 31}, 103),
        ("class", {"Cars": A, "Rigid": C, "Articulated": D, "All HGVs": C + D}, A + C + D),
        ("class", {"Cars": A, "All HGVs": D, "All vehicles": A + D + 5}, A + D + 5),
        ("class", {"Cars": A, "Bicycles": D, "Everything": A + D}, A),
        ("class", {"Lette": 100, "Tunge": 20, "I alt": 120}, 120),
        ("class", {"小型": A, "大型": D, "合計": A + D}, A + D),
        ("class", {"car": A, "van": A}, 2 * A),
        ("class", MANY | {99: sum(MANY.values())}, sum(MANY.values())),
        ("Art", {"Pkw": A, "Lkw": C, "Bus": D, "SV": C + D, "Kfz": A + C + D}, A + C + D),
        ("lane", {1: A, 2: B, 9: A + B}, A + B),
        ("lane", {1: 10, 2: 20, 3: 30}, 60),
        ("lane", {1: A, 2: A, 3: B}, 2 * A + B),
    ],
)
def test_no_sum_is_added_to_its_parts(column, parts, total):
    assert_array_equal(read(build(rows(column, parts)))["wj"], np.broadcast_to(total, 4))


def test_a_blank_a_slip_or_a_misspelt_name_does_not_hide_a_sum():
    counts = rows("class", {"Pkw": A, "Lkw": D, "Kfz": A + D}).reset_index(drop=True)
    for column, row, value in (("count", 0, None), ("count", 0, 1), ("class", 8, "KFZ")):
        changed = counts.assign(**{column: counts[column].mask(counts.index == row, value)})
        assert_array_equal(read(build(changed))["wj"], A + D)


def test_lane_zero_of_a_road_with_one_lane_is_known_by_the_other_roads():
    counts = pd.concat([rows("lane", {0: A + B, 1: A, 2: B}), rows("lane", {0: C, 1: C}, {"link_id": "je"})])
    assert read(build(counts)) == {"wj": (A + B).tolist(), "je": C.tolist()}


def test_no_column_and_no_detector_is_added_to_its_parts():
    counts = PLAIN.drop(columns="count").assign(a=A, b=B, c=A + B)
    assert_array_equal(read(build(counts, columns="count=a+b+c"))["wj"], A + B)
    detectors = pd.DataFrame({"detector_id": [*"abc"], "link_id": "wj", "lane": [1, 2, 3]})
    assert_array_equal(read(build(counts.drop(columns="link_id"), detectors=detectors))["wj"], A + B)


def test_a_last_row_of_sums_needs_no_english_word():
    last = pd.DataFrame({"link_id": ["Yhteensä"], "count": A.sum()})
    assert read(build(pd.concat([PLAIN, last]))) == {"wj": A.tolist()}


def test_a_flag_on_one_class_makes_the_sum_missing():
    counts = rows("class", {"car": A, "bus": D}).assign(flag=["ok"] * 7 + ["bad"])
    assert_array_equal(read(build(counts, valid_flags="ok"))["wj"], [*(A + D)[:3], np.nan])


PLACES = {"turn_counts": TURN, "totals": {"link_id": "wj+jw"}, "matches": TURN}
PLACES["trip_sample"] = {"o_zone_id": "W", "d_zone_id": "E"}


@pytest.mark.parametrize("kind", PLACES)
@pytest.mark.parametrize(
    ("column", "parts", "given"),
    [
        ("class", {"car": A, "bus": D, "bicycle": C}, {}),
        ("class", {"Pkw": A, "Lkw": D, "Kfz": A + D}, {}),
        ("kind", {"x": A, "y": D, "z": C}, {"keep": "kind=x,y", "duplicates": "sum"}),
        ("lane", {1: A, 2: D}, {}),
    ],
)
def test_every_source_has_its_rows_chosen_as_the_counts_have(kind, column, parts, given):
    (source,) = build(PLAIN, **{kind: rows(column, parts, PLACES[kind])}, **given).sources
    assert_array_equal(source.values[:, 0].ravel(), A + D)


@pytest.mark.parametrize("kind", PLACES)
def test_every_source_follows_its_flags(kind):
    table = rows("flag", {"ok": A}, PLACES[kind]).assign(flag=["ok", "bad", "ok", "ok"])
    (source,) = build(PLAIN, **{kind: table}, valid_flags="ok").sources
    assert_array_equal(source.values[:, 0].ravel(), [A[0], np.nan if kind[0:2] in ("tu", "to") else 0, *A[2:]])


def test_a_wide_table_of_turns_has_classes_too():
    table = rows("Art", {"Autos": A, "Camions": D, "Trams": C}, {"node_id": "j"}).rename(columns={"count": "EBT"})
    given = {"columns": "vehicle_class=Art", "keep": "Art=Autos,Camions", "duplicates": "sum"}
    assert read(build(turn_counts=table, **given)) == {"je": (A + D).tolist()}


def test_the_unit_of_the_counts_holds_for_turns_only_where_they_are_the_counts():
    turns = pd.DataFrame({**TURN, "timestamp": TIMES, "count": 2 * A, "duration": "30min"})
    assert_array_equal(build(turn_counts=turns, count_unit="per_hour").sources[0].values.ravel(), A)
    counts = PLAIN.assign(duration="30min")
    beside = build(counts, turn_counts=turns, count_unit="per_hour")
    assert_array_equal(beside.sources[0].values.ravel(), 2 * A)
    assert any("name the column of rates vph" in warning for warning in beside.warnings)
    cured = build(counts, turn_counts=turns.rename(columns={"count": "vph"}), count_unit="per_hour")
    assert_array_equal(cured.sources[0].values.ravel(), A)


def test_a_column_to_keep_by_must_be_in_some_source():
    turns = rows("class", {"car": A}, TURN)
    assert 'no column "class"' in build(PLAIN, turn_counts=turns, keep="class=car").warnings[0]
    with pytest.raises(InputError, match='no column "kind", which the setting keep names'):
        build(turn_counts=turns, keep="kind=car")
    with pytest.raises(InputError, match="turn_counts: no row has the values"):
        build(turn_counts=turns, keep="class=bus")
