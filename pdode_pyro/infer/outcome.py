"""What a method found, before it is labelled."""

from dataclasses import dataclass, field
from typing import Any

from pdode_pyro.arrays import Floats
from pdode_pyro.infer.draws import Draws
from pdode_pyro.infer.ensemble import Simulation


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """Attributes:
    simulation: days at the estimated demand.
    noise: (cells,) variance of counter noise, or None if the method does not estimate it.
    informed: (pairs, intervals) the share of the prior variance of each log mean that the counts removed.
    failures: reasons why the fit has not converged.
    cautions: other warnings.
    """

    simulation: Simulation
    noise: Floats | None = None
    draws: Draws | None = None
    informed: Floats | None = None
    failures: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
