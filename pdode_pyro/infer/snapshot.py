"""Runs of the outer loop as plain arrays and JSON, and back, bit for bit."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pdode_pyro.infer.ensemble import Ensemble, Simulation
from pdode_pyro.infer.outer import Run
from pdode_pyro.loading.demand import DemandDistribution
from pdode_pyro.loading.equilibrium import Equilibrium, SearchState
from pdode_pyro.loading.protocol import Loading
from pdode_pyro.loading.step import Tastes
from pdode_pyro.model.priors import Point

# All that a snapshot can hold, and so all that reading one can construct.
_RECORDS = {
    kind.__name__: kind
    for kind in (Run, Point, Simulation, DemandDistribution, Tastes, Equilibrium, SearchState, Loading)
}
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}


def to_arrays(runs: list[Run]) -> dict[str, Any]:
    """Numbered arrays, and under "layout" the JSON that says where they go.

    The ensemble is left out, and so is the loading step, which follows from the simulation.
    """
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := str(len(arrays))] = value
            return {"array": name}
        if sparse.issparse(value):
            value = value if value.format in _SPARSE else value.tocsr()
            return {value.format: encode([value.data, value.indices, value.indptr, list(value.shape)])}
        if isinstance(value, Ensemble):
            return {"ensemble": None}
        if type(value) in _RECORDS.values():
            names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
            return {type(value).__name__: {name: encode(getattr(value, name)) for name in names}}
        if isinstance(value, dict):
            return {"dict": {name: encode(item) for name, item in value.items()}}
        if isinstance(value, list):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    layout = json.dumps(encode(runs))
    return arrays | {"layout": np.frombuffer(layout.encode(), np.uint8)}


def from_arrays(arrays: Mapping[str, Any], ensemble: Ensemble) -> list[Run]:
    """The runs that `to_arrays` was given, if they were simulated on ``ensemble``."""

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            return arrays[content]
        if kind == "ensemble":
            return ensemble
        if kind in _SPARSE:
            *parts, shape = decode(content)
            return _SPARSE[kind](tuple(parts), shape=tuple(shape))
        parts_by_name = {name: decode(item) for name, item in content.items()}
        return parts_by_name if kind == "dict" else _RECORDS[kind](**parts_by_name)

    return decode(json.loads(arrays["layout"].tobytes()))
