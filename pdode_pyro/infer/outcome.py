"""What a method found, before it is labelled."""

from dataclasses import dataclass, field
from typing import Any

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import Draws
from pdode_pyro.infer.ensemble import Simulation
from pdode_pyro.loading.step import LoadingStep
from pdode_pyro.results.record import BayesianRecord


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """Attributes:
    simulation: days at the estimated demand.
    step: the loading step behind the draws, if it is not that of the simulation.
    noise: (cells,) variance of counter noise, or None if the method does not estimate it.
    informed: (demand cells,) the share of the prior sd of each log mean that the counts removed.
    failures: reasons why the fit has not converged.
    """

    simulation: Simulation
    step: LoadingStep | None = None
    noise: Floats | None = None
    draws: Draws | None = None
    informed: Floats | None = None
    counter_misfit: Floats | None = None
    bayesian: BayesianRecord | None = None
    failures: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
