"""The supply side of the built-in model: capacities, route choice, and the times that the loading lacks."""

import torch
from torch import Tensor

from pdode_pyro.model.counts import CountLikelihood
from pdode_pyro.model.priors import CAPACITY_KIND, CAPACITY_LEVEL, CAPACITY_LINK, FREE_TIME_ERROR, HEED
from pdode_pyro.model.sites import effect, number

ZERO = torch.zeros(1, dtype=torch.float64)


def capacities(counts: CountLikelihood) -> Tensor:
    """(links,) the log of each link's mean capacity over the stated one, pooled by kind of road."""
    roads = counts.design.supply
    if not roads.learns_capacity:
        return ZERO
    level, own = number("capacity_level").sinh(), effect("capacity_link", len(roads.kind)).sinh()
    by_kind = effect("capacity_kind", int(roads.kind.max()) + 1).sinh()[..., roads.kind]
    return CAPACITY_LEVEL * level + CAPACITY_KIND * by_kind + CAPACITY_LINK * own


def capacity_variation(counts: CountLikelihood) -> Tensor:
    """(1,) the sd of a log capacity from day to day."""
    return number("capacity_variation") if counts.design.supply.learns_capacity else ZERO


def link_delay(counts: CountLikelihood) -> Tensor:
    """(links,) seconds beyond the stated free-flow time: a wrong free speed, and signals without a plan."""
    roads, timed = counts.design.supply, len(counts.data.times.links)
    delay = 0 * roads.free_time
    if timed:
        own = torch.nn.functional.pad(effect("free_time", timed, by="timed_link"), (0, 1))[..., roads.timer]
        delay = roads.free_time * (number("free_time_level") + own).expm1()
    if roads.unplanned.any() and (timed or counts.design.has_route_choice):
        delay = delay + number("signal_delay") * roads.unplanned
    return delay


def route_choice(counts: CountLikelihood, delay: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """(choice links,) seconds that drivers add to each free-flow time, and (1,) the weight that they give a queue's.

    The logit's own dispersion is `theta`, so a factor on all costs is one on the dispersion.
    """
    design, roads = counts.design, counts.design.supply
    if not len(design.free_time):
        return None, None
    sharpness = number("route_dispersion").exp() if roads.learns_dispersion else 1 + ZERO
    seen = (
        design.free_time * (1 + effect("link_cost", len(design.free_time), by="choice_link"))
        + delay[..., design.choice_links]
    )
    if design.wait.any():
        seen = seen + (number("wait_weight") - 1) * design.wait
    heed = 2 * (HEED * number("heed").sinh()).sigmoid() if roads.heed is None else roads.heed
    return sharpness * seen - design.free_time, sharpness * heed


def turn_costs(counts: CountLikelihood) -> Tensor | None:
    """(turns,) seconds that drivers add for each counted movement, such as a turn across oncoming traffic."""
    return effect("turn_cost", counts.design.turns) if counts.design.turns else None


def time_error(counts: CountLikelihood) -> Tensor:
    """(timed cells,) by how much the loading misses each mean log time."""
    times, intervals = counts.data.times, len(counts.starts)
    if not len(times.links):
        return ZERO[:0]
    own = effect("time_error", len(times.links), intervals, by="time") @ counts.design.ragged
    # A queue that is too long or too early is so on all the links that it covers.
    shared = effect("stretch_error", int(times.stretch.max()) + 1, intervals, by="time") @ counts.design.wandering
    errors = (own + shared[..., times.stretch, :]).flatten(-2)[..., times.cells]
    return errors * (FREE_TIME_ERROR + torch.from_numpy(times.delay))
