import re

import numpy as np
import pytest

from pdode_pyro.report import evidence, verdict
from pdode_pyro.report.subject import Subject
from pdode_pyro.results.conservation import cordons
from pdode_pyro.results.record import HeldOut


def text(answer):
    return " ".join([answer.headline, *answer.details])


def test_a_sound_fit_passes_all_three_questions(freeway):
    subject = Subject(freeway())
    assert [ask(subject).grade for ask in (verdict.convergence, verdict.fit, verdict.ignorance)] == ["good"] * 3
    assert "Pareto" not in text(verdict.convergence(subject))
    found = evidence.gather(subject)
    assert found.suspects == found.imbalances == []


def test_a_fit_that_did_not_converge_says_why(freeway):
    answer = verdict.convergence(Subject(freeway("w2", converged=False, failures=["The fit stalled."])))
    assert (answer.grade, answer.details[0]) == ("bad", "The fit stalled.")


def test_short_diverging_chains_are_not_passed(freeway):
    answer = verdict.convergence(Subject(freeway("nuts")))
    assert answer.grade == "mixed"
    assert "3 transitions diverged" in text(answer)


@pytest.mark.parametrize(
    ("predicted", "flat", "grade"), [(260, 300, "good"), (260, 250, "good"), (300, 400, "mixed"), (310, 300, "bad")]
)
def test_matching_the_counts_earns_no_green_without_predicting_others(freeway, predicted, flat, grade):
    """Every count is matched, and they average 250."""
    estimate = freeway(held_out=HeldOut(np.full((4, 4), float(predicted)), np.full((4, 4), float(flat))))
    assert verdict.fit(Subject(estimate)).grade == grade
    assert estimate.run["diagnostics"]["held_out"]["error"] == pytest.approx(predicted / 250 - 1, abs=0.01)
    assert any("flat demand" in warning for warning in estimate.warnings) == (grade == "bad")


def test_a_result_without_the_check_is_not_green(freeway):
    answer = verdict.fit(Subject(freeway(held_out=None)))
    assert answer.grade == "mixed"
    assert "100% of the counted means" in text(answer)


def test_planted_faults_are_named(freeway):
    said = text(verdict.fit(Subject(freeway(faults=True))))
    assert "75% of the counted means" in said  # three counters of four, once the quiet day is left out
    assert "on links L2." in said
    assert re.search(r"checks: 2026-01-07 \(-(49|50|51)% in total\)\.", said)


def test_intervals_that_miss_the_counts_are_called_narrow(freeway):
    bounds = {"count_lower": np.full((7, 4), 245.0), "count_upper": np.full((7, 4), 255.0)}
    assert "too narrow" in verdict.fit(Subject(freeway("w2", **bounds))).headline


def test_pairs_that_rest_on_the_prior_are_named(freeway):
    answer = verdict.ignorance(Subject(freeway(informed=np.repeat([[0.9], [0.1], [0.9]], 4, axis=1))))
    assert "For 1 of 3 pairs" in text(answer)
    assert "first: Z1 → Z3." in text(answer)


def test_a_suspect_comes_with_its_flows_and_the_counters_it_contradicts(freeway):
    found = evidence.gather(Subject(freeway(faults=True)))
    (suspect,) = found.suspects
    assert (suspect.reading.link, suspect.reading.fitted) == ("L2", 1000)
    assert suspect.reading.counted == pytest.approx(600, rel=0.03)
    assert [[near.link for near in side] for side in (suspect.upstream, suspect.downstream)] == [["L0"], ["L4"]]
    assert {other.link for other in suspect.conflicts} == {"L0", "L4"}
    assert sorted(row.cordon.imbalance for row in found.imbalances) == pytest.approx([-0.4, 0.4], abs=0.02)


@pytest.mark.parametrize(("zone", "still_broken"), [("Z3", [([1], [2])]), ("Z0", [([0], [1]), ([1], [2])])])
def test_only_a_destination_can_account_for_vehicles_that_vanish(freeway, zone, still_broken):
    subject = Subject(freeway("w2", faults=True))
    network = subject.estimate.groups["network"]
    network["zone_node"].values[network["zone"].values == zone] = "n1"  # between L0 and L2
    found = cordons(subject.estimate.groups, subject.counted)
    assert [(cordon.entering, cordon.leaving) for cordon in found if cordon.broken] == still_broken
