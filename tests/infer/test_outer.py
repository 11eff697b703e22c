"""The outer loop's bookkeeping, on a made-up loss of one number."""

from types import SimpleNamespace

import numpy as np
import pytest

from pdode_pyro.infer import outer
from pdode_pyro.infer.outer import PATIENCE, Run, iterate

HOPED = 100.0


@pytest.fixture
def step(monkeypatch):
    """An iteration from 0 towards 1, of which the trust region allows a fifth, after some without any gain."""
    monkeypatch.setattr(outer, "flow_changes", lambda *_: (0.5, 0.5))
    simulation = SimpleNamespace(
        demand=SimpleNamespace(mean=np.ones(1)),
        counts=np.ones((1, 1)),
        equilibrium=SimpleNamespace(gap=0.0),
        ensemble=SimpleNamespace(simulate=lambda *_: simulation, tolerance=0.01),
        has_queues=False,
        surprise=lambda _: None,
        forget_step=lambda: None,
    )

    def take(slope):
        objective = SimpleNamespace(
            improve=lambda _: (1.0, HOPED),
            shortened=lambda _, proposal, fraction: proposal * fraction,
            loss=lambda point, _=None: slope * point,
            forgone=0.0,
        )
        method = SimpleNamespace(objective=lambda _: objective, traffic=lambda _: (None, None))
        return iterate(method, Run(0.0, simulation, scores=[HOPED] * PATIENCE, radius=0.1, history=[]))

    return take


def test_part_of_a_step_downhill_leaves_the_rest_of_its_gain(step):
    run = step(-50.0)
    assert (run.point, run.score) == pytest.approx((0.2, HOPED + 40))


def test_part_of_a_step_far_uphill_gains_nothing_and_is_no_optimum(step):
    run = step(5000.0)
    assert (run.score, run.status) == (HOPED, "running")


def test_a_fit_that_wanders_with_little_left_either_way_has_converged(step):
    assert [step(slope).status for slope in (-5.0, 5.0)] == ["converged"] * 2
