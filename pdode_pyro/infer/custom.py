"""The likelihood of the counts, for use inside a Pyro model of your own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pdode_pyro.errors import InputError
from pdode_pyro.infer.fit import with_settings
from pdode_pyro.infer.methods import by_svi
from pdode_pyro.infer.record import make_record
from pdode_pyro.infer.setup import Setup
from pdode_pyro.infer.threads import suitable_threads
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.model.covariance import CountLaw
from pdode_pyro.model.data import CountData
from pdode_pyro.model.pyro_model import Parameters, observe_counts
from pdode_pyro.network.problem import Problem
from pdode_pyro.network.timegrid import clock
from pdode_pyro.results.assemble import make_estimate
from pdode_pyro.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class CountLikelihood:
    """The counts given demand, with the loading linearised at the default estimate. Get one from `count_likelihood`.

    Flows are vehicles per interval, and tensors are float64.

    Attributes:
        pairs: (pairs,) origin and destination zone ids.
        starts: (intervals,) HH:MM:SS. The first ``warmup`` of them lie before the reported window.
        cells: a row for each counted link-interval: ``link_id, start, observed_mean``.
        estimate: the default fit.
        mean, sd: (pairs, intervals) its demand, which is a good place to start a guide.
        noise_variance: (cells,) its variance of a counter's error on one day.
    """

    pairs: tuple[tuple[str, str], ...]
    starts: tuple[str, ...]
    warmup: int
    cells: pd.DataFrame
    estimate: Estimate
    mean: Tensor
    sd: Tensor
    noise_variance: Tensor
    _step: LoadingStep
    _data: CountData

    def observe(
        self,
        mean: Tensor,
        sd: Tensor,
        noise_variance: Tensor | float | None = None,
        *,
        bias: Tensor | float = 0.0,
        loadings: Tensor | None = None,
    ) -> None:
        """Add the observed site ``counts``, in a plate ``days`` at dimension -1, to the running Pyro model.

        A day's demand is mean + sd ∘ ν + loadingsᵀ f, with ν and f standard normal, and is integrated out. Arguments
        broadcast to the shapes below. Leading axes are particles and then one of length one, which is what Pyro
        gives for sites declared with ``to_event`` outside any plate.

        Args:
            mean, sd: (..., pairs, intervals).
            noise_variance: (..., cells), positive. None takes that of the default fit.
            bias: (..., cells) added to the mean counts: the lasting error of the counters and of the loading.
            loadings: (..., factors, pairs, intervals) change in demand per unit of each day factor.
        """
        shape, cells = tuple(self.mean.shape), (len(self.cells),)
        loadings = torch.zeros(0, *shape) if loadings is None else torch.as_tensor(loadings)
        factors = loadings.shape[-3] if loadings.dim() > 2 else 1
        given = [
            _shaped("mean", mean, shape),
            _shaped("sd", sd, shape),
            _shaped("loadings", loadings, (factors, *shape)),
            _shaped("noise_variance", self.noise_variance if noise_variance is None else noise_variance, cells),
            _shaped("bias", bias, cells),
        ]
        batch = torch.broadcast_shapes((1,), *(leading for _, leading in given))
        mean, sd, loadings, noise, bias = (value.expand(*batch, *value.shape[len(lead) :]) for value, lead in given)
        if not (noise > 0).all():
            raise InputError("noise_variance must be positive. Give it a prior such as LogNormal.")
        taste = torch.from_numpy(self._step.taste)
        values = Parameters(mean.flatten(-2), sd.flatten(-2).square(), loadings.flatten(-2), noise, bias, taste)
        observe_counts(CountLaw(self._step, len(self._data.values)), self._data, values)

    def __repr__(self) -> str:
        return f"CountLikelihood(pairs={len(self.pairs)}, intervals={len(self.starts)}, cells={len(self.cells)})"


def _shaped(name: str, value: Tensor | float, event: tuple[int, ...]) -> tuple[Tensor, torch.Size]:
    """The value as float64 with its last axes broadcast to ``event``, and the shape of the axes before those."""
    tensor = torch.as_tensor(value, dtype=torch.float64)
    leading = tensor.shape[: -len(event)]
    fits = all(size in (1, wanted) for size, wanted in zip(tensor.shape[::-1], event[::-1], strict=False))
    if not fits or (leading and leading[-1] != 1):
        sizes = ", ".join(map(str, event))
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, but must broadcast to ({sizes}), or to (particles, 1, {sizes}). "
            "Intervals include the warm-up. Declare sites with to_event, and give a scalar site its axes with "
            "[..., None]."
        )
    return tensor.expand(*leading, *event), leading


def count_likelihood(
    problem: Problem, *, progress: Callable[[str], None] | None = None, **settings: object
) -> CountLikelihood:
    """Run the default fit, and return the likelihood of the counts around its estimate.

    Args:
        progress: called with a line of text as the work goes on.
        settings: as for `fit`, except ``method``.
    """
    if settings.get("method") not in (None, "svi"):
        raise InputError("count_likelihood always starts from the method svi. Leave method out.")
    plain = {"method": "svi"} | {name: value for name, value in settings.items() if value is not None}
    problem, progress = with_settings(problem, plain), progress or (lambda _: None)
    rng = np.random.default_rng(problem.settings.seed)
    with suitable_threads(problem):
        setup = Setup.of(problem, rng, progress)
        outcome = by_svi(setup, rng, progress)
        record = make_record(problem, setup, outcome, rng, {})
    grid, data, demand = problem.grid, setup.data, outcome.simulation.demand
    starts = tuple(clock(grid.start + (k - grid.warmup) * grid.interval) for k in range(grid.total))
    cells = {
        "link_id": [setup.problem.network.link_ids[link] for link in data.counted.links[data.counter]],
        "start": [starts[k] for k in data.counted.cells % grid.total],
        "observed_mean": data.mean,
    }
    return CountLikelihood(
        pairs=problem.paths.pairs,
        starts=starts,
        warmup=grid.warmup,
        cells=pd.DataFrame(cells),
        estimate=make_estimate(problem, record),
        mean=torch.tensor(demand.mean),
        sd=torch.tensor(demand.sd),
        noise_variance=torch.tensor(outcome.noise),
        _step=outcome.simulation.step,
        _data=data,
    )
