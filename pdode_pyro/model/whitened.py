"""Any Pyro model of the counts as a function of one vector of latents that are standard normal a priori.

This is all that the engines know of a model. A normal or log-normal site is non-centred, which is exact whatever its
parents. Any other is moved to the real line and standardised there, and its density is carried along.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pdode_pyro.arrays import Floats
from pdode_pyro.errors import InputError
from pdode_pyro.loading.conditions import Conditions
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.model.counts import CountLikelihood, Parameters
from pdode_pyro.model.overrides import check_names
from pdode_pyro.runtime.isolation import private_pyro, pyro_lock

Model = Callable[[CountLikelihood], Any]

PRIOR_SAMPLES = 400  # behind the centre and the width of a site that is not normal
REMEMBERED = 3  # runs on one particle: the start of a step, its proposal and a trial
FEWEST_VARIED = 8  # particles, among which to share the cost of what does not vary
CELLS_AT_ONCE = 400_000  # particles × demand cells in one run of the model; more only miss the cache


@dataclass(frozen=True, eq=False)
class Site:
    """A latent site, and where it lies in the vector.

    Attributes:
        centre, width: of its prior on the real line, unless it is normal or log-normal.
    """

    name: str
    shape: torch.Size
    start: int = 0
    centre: Tensor | None = None
    width: Tensor | None = None

    @cached_property
    def size(self) -> int:
        return self.shape.numel()

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + self.size)


class Evaluation(NamedTuple):
    """A run of the model on (particles, size) latents.

    Attributes:
        log_weight: (particles,) the model's log density apart from the counts, less that of standard normal latents.
            In a `Chart` it includes the log Jacobian of the coordinates.
        sites: (particles, ...) the value of each latent site.
        latents: (particles, size) those that were given, or what they stand for in a `Chart`.
    """

    values: Parameters
    log_weight: Tensor
    sites: dict[str, Tensor]
    latents: Tensor


# Coordinates around a point, as the latents and the prior sd there of each site whose sd is learnt. They equal the
# latents to first order, but effects are linear in them, where in the latents they are a product with their scale.
Chart = dict[str, tuple[Tensor, Tensor]]


_NORMAL = torch.distributions.Normal, torch.distributions.LogNormal


def _base(law: Any) -> Any:
    while isinstance(law, torch.distributions.Independent):
        law = law.base_dist
    return law


def _is_normal(law: Any) -> bool:
    return isinstance(_base(law), _NORMAL)


def _is_half_normal(law: Any) -> bool:
    return isinstance(_base(law), torch.distributions.HalfNormal)


class _Capture(Messenger):
    """Takes what the model gives to ``observe``. Nothing inside reaches the handlers outside."""

    def __init__(self) -> None:
        self.observed: list[Parameters] = []
        self.names: list[str] = []

    def _pyro_observe_counts(self, message: dict[str, Any]) -> None:
        self.observed.append(message["args"][1])
        message.update(done=True, stop=True)

    def _pyro_param(self, message: dict[str, Any]) -> None:
        raise InputError(f'The model has the parameter "{message["name"]}". Give it a prior, with pyro.sample.')

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        message["stop"] = True
        self.names.append(message["name"])
        if not site_is_subsample(message) and not message["infer"].get("_deterministic"):
            (self.other if message["is_observed"] else self.latent)(message)

    def latent(self, message: dict[str, Any]) -> None: ...

    def other(self, message: dict[str, Any]) -> None: ...

    def run(self, model: Model, counts: CountLikelihood) -> Parameters:
        with pyro_lock, pyro.validation_enabled(False), self:
            model(counts)
        if len(self.observed) != 1:
            raise InputError(f"A model must call counts.observe once, and this one did {len(self.observed)} times.")
        return self.observed[0]


class _Survey(_Capture):
    """Lists the sites, with each at the centre of its prior."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: list[Site] = []

    def latent(self, message: dict[str, Any]) -> None:
        name, law = message["name"], message["fn"]
        if law.support.is_discrete:
            raise InputError(f'The site "{name}" is discrete. Sum it out, or give it a continuous prior.')
        if any(site.name == name for site in self.sites):
            raise InputError(f'The model has two sites named "{name}". Rename one.')
        site = Site(name, law.shape())
        if not (_is_normal(law) or _is_half_normal(law)):
            draws = biject_to(law.support).inv(law.sample((PRIOR_SAMPLES,))).double()
            low, centre, high = draws.quantile(torch.special.ndtr(torch.arange(-1.0, 2.0).double()), dim=0)
            site = Site(name, centre.shape, centre=centre, width=(high - low) / 2)
        self.sites.append(site)
        message["value"] = _from_white(site, law, torch.zeros(site.shape, dtype=torch.float64))[0]


class _Substitute(_Capture):
    """Gives each site the value that (..., size) latents stand for, or the (..., its size) latents in ``moved``."""

    def __init__(
        self, sites: dict[str, Site], latents: Tensor, chart: Chart, moved: dict[str, Tensor] | None = None
    ) -> None:
        super().__init__()
        self._sites, self._batch, self._chart = sites, latents.shape[:-1], chart
        self.scales: dict[str, Tensor] = {}
        self.parts = dict(zip(sites, latents.split([s.size for s in sites.values()], -1), strict=True)) | (moved or {})
        self.log_weight = latents.new_zeros(self._batch)
        self.values: dict[str, Tensor] = {}

    def _add(self, terms: Tensor) -> None:
        # A term that no latent moves has no axis of particles, and is left out as a constant.
        if terms.shape[: len(self._batch)] == self._batch:
            self.log_weight = self.log_weight + terms.reshape(*self._batch, -1).sum(-1)

    def other(self, message: dict[str, Any]) -> None:
        self._add(scale_and_mask(message["fn"].log_prob(message["value"]), message["scale"], message["mask"]))

    def latent(self, message: dict[str, Any]) -> None:
        site = self._sites[message["name"]]
        white = self.parts[site.name]
        white = white.reshape(white.shape[:-1] + site.shape)
        if isinstance(base := _base(message["fn"]), _NORMAL):
            self.scales[site.name] = scale = base.scale
            if site.name in self._chart:
                there, ratio = self._chart[site.name][0], scale / self._chart[site.name][1]
                white = (white + there * ratio.log()) / ratio
                self.parts[site.name] = white.reshape(*self._batch, -1)
                self._add(-ratio.log().expand(white.shape))
        value, log_weight = _from_white(site, message["fn"], white)
        message["value"] = self.values[site.name] = value
        for terms in log_weight:
            self._add(terms)


def _from_white(site: Site, law: Any, white: Tensor) -> tuple[Tensor, list[Tensor]]:
    """A site's value, and the terms of its log weight."""
    if site.centre is None or site.width is None:
        base = _base(law)
        if not isinstance(base, _NORMAL):  # half normal, through the upper tail, which keeps its precision
            return -base.scale * torch.special.ndtri(torch.special.log_ndtr(-white).exp() / 2), []
        value = torch.addcmul(base.loc, base.scale, white)
        return value.exp() if isinstance(base, torch.distributions.LogNormal) else value, []
    transform, free = biject_to(law.support), site.centre + site.width * white
    value = transform(free)
    standard = white**2 / 2 + site.width.log() + math.log(2 * math.pi) / 2
    return value, [law.log_prob(value), transform.log_abs_det_jacobian(free, value), standard]


class _ToWhite(_Capture):
    """The inverse of `_Substitute`, for one value of each site."""

    def __init__(self, sites: dict[str, Site], values: dict[str, Tensor]) -> None:
        super().__init__()
        self._sites, self._values = sites, values
        self.white: dict[str, Tensor] = {}

    def latent(self, message: dict[str, Any]) -> None:
        site, law = self._sites[message["name"]], message["fn"]
        message["value"] = self._values[site.name].double()
        if _is_half_normal(law):
            above = 2 * torch.special.log_ndtr(-message["value"] / _base(law).scale).exp()
            self.white[site.name] = -torch.special.ndtri(above).reshape(-1)
            return
        free = biject_to(law.support).inv(message["value"])
        centre, width = (_base(law).loc, _base(law).scale) if site.centre is None else (site.centre, site.width)
        self.white[site.name] = ((free - centre) / width).reshape(-1)


def _alike(found: Iterable[Tensor], expected: Iterable[Tensor]) -> bool:
    return all(a.shape == b.shape and torch.allclose(a, b) for a, b in zip(found, expected, strict=True))


@dataclass(frozen=True, eq=False)
class Whitened:
    """A model together with the counts that it is called on.

    Attributes:
        sites: by name, smallest first.
        vectorised: whether the model can take many particles in one run.
        broadcasts: whether it can also where only some sites have an axis of particles.
    """

    model: Model
    counts: CountLikelihood
    sites: dict[str, Site]
    vectorised: bool = False
    broadcasts: bool = False

    @classmethod
    def of(cls, model: Model, counts: CountLikelihood) -> "Whitened":
        survey = _Survey()
        with private_pyro(seed=0):
            survey.run(model, counts)
        check_names(counts.priors, survey.names)
        if not survey.sites:
            raise InputError("The model has no latent site. Declare one with pyro.sample.")
        ordered = sorted(survey.sites, key=lambda site: site.size)
        starts = np.cumsum([0, *(site.size for site in ordered)]).tolist()
        sites = {site.name: replace(site, start=start) for site, start in zip(ordered, starts, strict=False)}
        looped = cls(model, counts, sites)
        together = replace(looped, vectorised=True)
        if not together._agrees_with(looped):
            return looped
        return replace(together, broadcasts=together._can_broadcast())

    def _can_broadcast(self) -> bool:
        """Tried on sets of sites such that, of any two sites, each moves once without the other."""
        latents, trying = np.random.default_rng(0).normal(0, 0.3, (3, self.size)), replace(self, broadcasts=True)
        here, *there = torch.from_numpy(latents)
        for bit, side in np.ndindex(len(self.sites).bit_length(), 2):
            some = [site for k, site in enumerate(self.sites.values()) if k >> bit & 1 == side]
            moved = {site.name: torch.stack([x[site.part] for x in there]) for site in some}
            try:
                found = trying.varied(here, moved) if moved else ()
            except (RuntimeError, ValueError, IndexError, AssertionError):
                return False
            if moved and not _alike(found, self.varied(here, moved)):
                return False
        return True

    def _agrees_with(self, other: "Whitened") -> bool:
        latents = torch.from_numpy(np.random.default_rng(0).normal(0, 0.3, (3, self.size)))
        expected = other.evaluate(latents)
        try:
            found = self.evaluate(latents)
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return False
        return _alike((*found.values, found.log_weight), (*expected.values, expected.log_weight))

    @cached_property
    def size(self) -> int:
        return sum(site.size for site in self.sites.values())

    def on(self, **changes: Any) -> "Whitened":
        """The same model, called on counts with other attributes."""
        return replace(self, counts=replace(self.counts, **changes))

    def evaluate(self, latents: Tensor, chart: Chart | None = None) -> Evaluation:
        """Run the model on (particles, size) latents, or on coordinates in a chart. Do not write to the result."""
        if chart or len(latents) > 1 or latents.requires_grad:
            return self._evaluate(latents, chart)
        # The loss, its trial and the next linearisation each ask for the same few points.
        key, recent = latents.numpy().tobytes(), self._recent
        found = next((run for known, run in tuple(recent) if known == key), None)
        if found is None:
            recent.appendleft((key, found := self._evaluate(latents.clone(), None)))
        return found

    @cached_property
    def _recent(self) -> deque[tuple[bytes, Evaluation]]:
        return deque(maxlen=REMEMBERED)

    def _evaluate(self, latents: Tensor, chart: Chart | None) -> Evaluation:
        at_once = max(CELLS_AT_ONCE // self.counts.mean.numel(), 1)
        parts = latents.unsqueeze(1).split(at_once) if self.vectorised else latents
        runs = [self._run(part, chart or {}) for part in parts]
        if len(runs) == 1:
            return runs[0]
        values, weights, sites, moved = zip(*runs, strict=True)
        return Evaluation(
            Parameters(*map(torch.cat, zip(*values, strict=True))),
            torch.cat(weights),
            {name: torch.cat([run[name] for run in sites]) for name in self.sites},
            torch.cat(moved) if chart else latents,
        )

    def _run(self, latents: Tensor, chart: Chart) -> Evaluation:
        substitute, n = _Substitute(self.sites, latents, chart), latents.shape[:-1].numel()
        values = substitute.run(self.model, self.counts)
        values = Parameters(
            *(field.squeeze(1) if values.mean.dim() > 2 else field.expand(n, *field.shape[1:]) for field in values)
        )
        sites = {name: x.squeeze(1) if self.vectorised else x[None] for name, x in substitute.values.items()}
        latents = torch.cat(list(substitute.parts.values()), -1) if chart else latents
        return Evaluation(values, substitute.log_weight.reshape(n), sites, latents.reshape(n, -1))

    @property
    def at_once(self) -> int:
        """How many particles to give `varied`."""
        return max(CELLS_AT_ONCE // self.counts.mean.numel(), FEWEST_VARIED)

    def varied(self, latents: Tensor, moved: dict[str, Tensor]) -> Parameters:
        """For particles that share (size,) latents, but for the (particles, its size) latents of some sites.

        What those sites do not reach is worked out once, and has a stride of zero over the particles.
        """
        n = len(next(iter(moved.values())))
        if not self.broadcasts:
            parts = [moved.get(name, latents[site.part].expand(n, -1)) for name, site in self.sites.items()]
            return self._evaluate(torch.cat(parts, 1), None).values
        substitute = _Substitute(self.sites, latents[None, None], {}, {name: x[:, None] for name, x in moved.items()})
        values = substitute.run(self.model, self.counts)
        fields = (field.squeeze(1) if values.mean.dim() > 2 else field for field in values)
        return Parameters(*(field.expand(n, *field.shape[1:]) for field in fields))

    @torch.enable_grad()
    def chart(self, latents: Floats) -> Chart:
        """Around (size,) latents."""
        substitute = _Substitute(self.sites, torch.tensor(latents, requires_grad=True), {})
        substitute.run(self.model, self.counts)
        return {
            name: (substitute.parts[name].detach().reshape(self.sites[name].shape), scale.detach())
            for name, scale in substitute.scales.items()
            if scale.requires_grad
        }

    @torch.no_grad()
    def prior_sds(self, latents: Floats) -> Floats:
        """(size,) the prior sd of each normal site given its parents at (size,) latents, and one for other sites."""
        substitute, sds = _Substitute(self.sites, torch.from_numpy(latents), {}), np.ones(self.size)
        substitute.run(self.model, self.counts)
        for name, scale in substitute.scales.items():
            sds[self.sites[name].part] = scale.expand(self.sites[name].shape).reshape(-1).numpy()
        return sds

    def charted(self, centre: Floats, latents: Floats) -> Floats:
        """(size,) the coordinates of latents in the `chart` around a centre."""
        ratio = self.prior_sds(latents) / self.prior_sds(centre)
        return latents * ratio - centre * np.log(ratio)

    def carried(self, gradient: Floats, start: Floats, end: Floats) -> Floats:
        """(size,) a gradient in the latents at ``start``, as it is at ``end`` if it stays the same in the effects."""
        scaled = gradient * self.prior_sds(end) / self.prior_sds(start)
        return scaled + self.scale_gradient(end, scaled * end) - self.scale_gradient(start, gradient * start)

    def scale_gradient(self, latents: Floats, weights: Floats) -> Floats:
        """(size,) the gradient of the sum of the log prior sds of all normal latents, each times its weight."""
        substitute = _Substitute(self.sites, leaf := torch.tensor(latents, requires_grad=True), {})
        substitute.run(self.model, self.counts)
        total = 0 * leaf.sum()
        for name, scale in substitute.scales.items():
            site = self.sites[name]
            total = total + (scale.log() * torch.from_numpy(weights[site.part]).reshape(site.shape)).sum()
        return torch.autograd.grad(total, leaf)[0].numpy()

    def at(self, latents: Floats) -> Parameters:
        """The parameters of (size,) latents, or of (particles, size), with no gradient."""
        with torch.no_grad():
            values = self.evaluate(torch.from_numpy(np.atleast_2d(latents))).values
        return values.particle(0) if latents.ndim == 1 else values

    @torch.no_grad()
    def sites_at(self, latents: Floats) -> dict[str, Tensor]:
        """The value of each latent site, for (size,) latents."""
        return {name: value[0] for name, value in self.evaluate(torch.from_numpy(latents)[None]).sites.items()}

    @torch.no_grad()
    def from_prior(self) -> Parameters:
        """One particle, from torch's generator."""
        return _Capture().run(self.model, self.counts).particle(0)

    def latents_of(self, values: dict[str, Tensor]) -> Floats:
        """(size,) the latents that give each site its value."""
        inverse = _ToWhite(self.sites, values)
        with torch.no_grad():
            inverse.run(self.model, self.counts)
        return torch.cat([inverse.white[name] for name in self.sites]).numpy()

    def between(self, start: Floats, end: Floats, fraction: float) -> Floats:
        """(size,) the latents of a fraction of the way from one point to another, in the values of the sites.

        An effect is its latent times its scale, so a straight line in the latents can lead far from both ends.
        """
        first, last = self.sites_at(start), self.sites_at(end)
        return self.latents_of({name: torch.lerp(first[name], last[name], fraction) for name in first})

    def traffic(self, values: Parameters) -> tuple[DemandDistribution, Conditions]:
        """What to simulate for one particle."""
        shape = self.counts.mean.shape
        both = torch.cat([values.loadings, values.day_loadings])
        loadings = both.reshape(-1, *shape).numpy() if len(both) else None
        demand = DemandDistribution(values.mean.reshape(shape).numpy(), values.sd.reshape(shape).numpy(), loadings)
        return demand, Conditions.of(
            self.counts.design.cost_basis,
            values.supply.numpy(),
            float(values.day_terms[-1]) ** 0.5,
            values.link_delay.numpy(),
        )

    def summary(
        self, centre: Parameters, mean: Floats, sd: Floats, supply: Floats
    ) -> tuple[DemandDistribution, Conditions]:
        """The traffic of averages over draws. Day factors have the share of the sd that they have at ``centre``."""
        ratio = torch.from_numpy(sd) / centre.sd.clamp_min(1e-300)
        moments = {
            "mean": torch.from_numpy(mean),
            "own": centre.unshared * ratio**2,
            "loadings": centre.loadings * ratio,
            "day_loadings": centre.day_loadings * ratio,
        }
        moments["day_terms"] = centre.day_terms * (torch.arange(len(centre.day_terms)) > 0)
        return self.traffic(centre._replace(**moments, supply=torch.from_numpy(supply)))

    def sample(self) -> Parameters:
        """The model up to its counts, as a Pyro model whose one latent site is ``latents``."""
        standard = dist.Normal(torch.zeros(self.size, dtype=torch.float64), 1.0).to_event(1)
        latents = pyro.sample("latents", standard)
        batch = latents.shape[:-1] or (1,)
        values, log_weight, *_ = self.evaluate(latents.reshape(-1, self.size))
        values = Parameters(*(field.reshape(*batch, *field.shape[1:]) for field in values))
        pyro.factor("log_weight", log_weight.reshape(latents.shape[:-1]))
        return values
