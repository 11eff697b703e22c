"""Draws of a model's latents, as what a result is made from."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.model.counts import Parameters
from pdode_pyro.model.guide import Offsets, draw_offsets
from pdode_pyro.model.jacobian import Jacobian
from pdode_pyro.model.metric import Metric
from pdode_pyro.model.whitened import Whitened
from pdode_pyro.runtime.isolation import private_pyro

LATENTS_AT_ONCE = 4_000_000  # draws × size, to bound memory
PRIOR_DRAWS = 100
LARGEST_KEPT_SITE = 2000  # numbers. Larger ones, such as each pair's profile, would double the size of a result.


@dataclass(frozen=True, eq=False)
class Draws:
    """Attributes:
    mean, sd: (draws, demand cells). The sd follows each draw's own mean, across any cut.
    counts: (draws, cells) the mean of what the counters read.
    supply: (draws, choice links + 1 + links).
    others, rate: (draws, ...) the further means, and `Parameters.rate`.
    sites: (draws, ...) by name, but for the largest.
    log_prior: (draws,) up to a constant, with the log likelihood of all but the link counts.
    log_likelihood: (draws, days) as ``score`` gives it.
    first: the parameters of the first draws, one by one.
    """

    mean: Floats
    sd: Floats
    counts: Floats
    supply: Floats
    others: Floats
    rate: Floats
    sites: dict[str, Floats]
    log_prior: Floats
    log_likelihood: Floats
    first: list[Parameters]

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        model: Whitened,
        batches: Iterable[Floats],
        correction: Callable[[Floats], Tensor] | None = None,
        score: Callable[[Parameters], Floats] | None = None,
        first: int = 0,
    ) -> "Draws":
        """From batches of (draws, size) latents. ``correction`` gives a factor on each one's own variances."""
        uncut, parts, cells = model.on(held=None), [], len(model.counts.cells)
        sizes = {name: site.shape.numel() for name, site in model.sites.items()}
        kept = [name for name, size in sizes.items() if size <= LARGEST_KEPT_SITE or name.startswith("day_effect")]
        particles: list[Parameters] = []
        for latents in batches:
            values, log_weight, sites, _ = model.evaluate(torch.from_numpy(latents))
            means = model.counts.means(values)
            density = log_weight - model.counts.other_misfit(means) - torch.from_numpy(latents**2).sum(1) / 2
            reported, factor = uncut.at(latents), 1.0 if correction is None else correction(latents)
            values, reported = (x._replace(own=x.own * factor) for x in (values, reported))
            scored = np.empty((len(latents), 0)) if score is None else score(values)
            exact = values.mean, reported.sd, means[:, :cells], values.supply, density, torch.from_numpy(scored)
            rounded = means[:, cells:], values.rate, *(sites[name] for name in kept)
            parts.append([*(x.numpy().copy() for x in exact), *(x.float().numpy() for x in rounded)])
            particles += [values.particle(k) for k in range(min(first - len(particles), len(latents)))]
        mean, sd, counts, supply, log_prior, scores, others, rate, *named = map(
            np.concatenate, zip(*parts, strict=True)
        )
        return cls(
            mean, sd, counts, supply, others, rate, dict(zip(kept, named, strict=True)), log_prior, scores, particles
        )


def guide_batches(
    metric: Metric, bending: Metric, location: Floats, n: int, rng: np.random.Generator
) -> Iterator[Offsets]:
    """``n`` draws in all. Those that cannot be bent back to the counts have no posterior mass, and are drawn again,
    up to ``n`` times."""
    wanted, spare = n, n
    while wanted:
        pairs = min(max(LATENTS_AT_ONCE // (2 * len(location)), 1), (wanted + 1) // 2)
        offsets = draw_offsets(metric, bending, location, pairs, rng)
        kept = offsets.usable | (spare <= 0)
        kept &= np.cumsum(kept) <= wanted
        wanted, spare = wanted - kept.sum(), spare - (~offsets.usable).sum()
        if kept.any():
            yield offsets.chosen(kept)


def straightened(jacobian: Jacobian, location: Floats, spread: Bools, latents: Floats) -> Tensor:
    """(draws, demand cells) factors that make each log variance linear in the (size,) ``spread`` latents.

    Many days fix a variance, but not how the terms of its law share it, which is a curved set of latents. The guide is
    fitted to the tangent of that set, so a draw is given the variance that the tangent stands for.
    """
    offsets, here = (latents - location) * spread, jacobian.values.own.clamp_min(1e-300)
    linear = here * (torch.from_numpy(jacobian.of("own") @ offsets.T).T / here).exp()
    return linear / jacobian.model.at(location + offsets).own.clamp_min(1e-300)


def prior_draws(model: Whitened, rng: np.random.Generator) -> list[Parameters]:
    """Before any count is seen."""
    with private_pyro(int(rng.integers(2**31))):
        return [model.on(held=None).from_prior() for _ in range(PRIOR_DRAWS)]


def means_of(particles: list[Parameters]) -> Floats:
    """(particles, demand cells)"""
    return np.array([values.mean.numpy() for values in particles])


def informed_share(prior: Floats, posterior: Floats, *, sampled: bool = False) -> Floats:
    """(demand cells,) the share of each mean's prior uncertainty that the counts removed, from draws of both.

    It is judged as a ratio and in vehicles, and the worse counts: a pair that is only made large has a small relative
    error too. The overall level is left out of the prior, since any counter at all informs that. Where
    a trip sample has ``sampled`` each pair, a large one is known to be so, and the ratio alone counts.
    """
    before = np.log(prior * posterior.sum(1).mean() / prior.sum(1, keepdims=True) + 1e-300)
    spread = np.maximum(before.std(0), 1e-6)
    width = 2 * np.exp(before.mean(0)) * np.sinh(ndtri(0.95) * spread)
    left = np.maximum(
        np.log(posterior + 1e-300).std(0) / spread, np.ptp(np.quantile(posterior, [0.05, 0.95], axis=0), axis=0) / width
    )
    return np.clip(1 - (np.log(posterior + 1e-300).std(0) / spread if sampled else left), 0.0, 1.0)


def centred(replicates: Draws, sd: Floats) -> Draws:
    """Bootstrap replicates with the median of each sd moved to the estimate. Days drawn twice make them all too low."""
    return replace(replicates, sd=replicates.sd * sd / np.median(replicates.sd, axis=0))
