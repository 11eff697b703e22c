"""Whether travellers go around queues, as the equilibrium has them do, or keep to their usual routes.

With the wrong answer a fit moves demand between pairs to put back the traffic that it has rerouted.
"""

import numpy as np

from pdode_pyro.infer.outer import Run

FEWEST_REROUTED = 0.01  # share of trips
LEAST_GAIN = 25.0  # in log evidence. Far above a decisive Bayes factor, since each fit is rough.


def avoids_queues(run: Run) -> bool:
    """Whether the queues move enough trips off the routes that they would take on empty roads to matter."""
    traffic, found = run.simulation.ensemble.traffic, run.simulation.equilibrium
    trips = found.demand.mean(0)
    moved = np.abs(found.shares - traffic.choice.shares(traffic.paths, traffic.free_cost)) / 2
    return bool((trips[traffic.paths.pair] * moved).sum() > FEWEST_REROUTED * trips.sum())


def habit_warning(by_habit: Run, at_equilibrium: Run) -> str | None:
    """A warning if the fit whose travellers ignore queues is clearly the better one."""
    if at_equilibrium.score - by_habit.score < LEAST_GAIN:
        return None
    return (
        "The counts fit clearly better if travellers keep to the routes that are quickest on empty roads than if they "
        'go around queues, so the fit assumes that. Set `route_choice` to "equilibrium" to overrule it.'
    )
