"""The setting ``priors``: other priors for the sites of the built-in model, by name."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pdode_pyro.errors import InputError
from pdode_pyro.wording import did_you_mean

FAMILIES = (
    *("Normal", "LogNormal", "HalfNormal", "StudentT", "Cauchy", "HalfCauchy", "Laplace"),
    *("Gamma", "InverseGamma", "Exponential", "Beta", "Uniform"),
)
Prior = torch.distributions.Distribution | Tensor  # a law, or the value that a site is fixed at


def parse_priors(given: Collection[tuple[str, object]]) -> dict[str, Prior]:
    """From distributions, numbers, or their texts, such as "LogNormal(-1, 0.5)"."""
    return {name: _parse(name, value) for name, value in given}


def _parse(name: str, value: object) -> Prior:
    if isinstance(value, torch.distributions.Distribution):
        return value
    try:
        call = ast.parse(str(value).strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            return _number(call)
        family = {text.lower(): text for text in FAMILIES}[ast.unparse(call.func).removeprefix("dist.").lower()]
        named = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
        law: Prior = getattr(dist, family)(*map(_number, call.args), **named, validate_args=True)
    except (SyntaxError, ValueError, KeyError, TypeError):
        raise InputError(
            f'priors: {name} cannot be "{value}". Give a number to fix it, or a distribution with the arguments that '
            f'Pyro takes, such as "LogNormal(-1, 0.5)". The families are {", ".join(FAMILIES)}.'
        ) from None
    return law


def _number(node: ast.expr) -> Tensor:
    if not (number := torch.tensor(ast.literal_eval(node), dtype=torch.float64)).isfinite().all():
        raise ValueError("not finite")
    return number


def check_names(priors: Mapping[str, Prior], sites: Collection[str]) -> None:
    """Against the ``sites`` that the model has for this problem."""
    for name in (name for name in priors if name not in sites):
        near = did_you_mean(name, sites)
        raise InputError(
            f'priors: the model of this problem has no site "{name}". {near + " " * bool(near)}Its sites are '
            f"{', '.join(sorted(sites))}."
        )


class Overriding(Messenger):
    """A Pyro handler. A law for a site of several numbers holds for each of them, unless it has their shape."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self._priors = priors

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        if (prior := self._priors.get(name := message["name"])) is None or message["is_observed"]:
            return
        usual, shape = message["fn"], message["fn"].event_shape
        support = getattr(usual.support, "base_constraint", usual.support)
        if isinstance(prior, Tensor):
            lowest, message["infer"]["_deterministic"] = prior, True
        else:
            lowest = torch.as_tensor(
                getattr(getattr(prior.support, "base_constraint", prior.support), "lower_bound", -1)
            )
        if hasattr(support, "lower_bound") and (lowest < 0).any():
            raise InputError(f"priors: {name} cannot be negative. Give it a prior such as LogNormal or HalfNormal.")
        try:
            law = dist.Delta(prior) if isinstance(prior, Tensor) else prior
            law = law.expand(shape[: len(shape) - len(law.event_shape)])
            message["fn"] = dist.Independent(law, len(law.batch_shape)) if law.batch_shape else law
            if isinstance(prior, Tensor):
                message.update(value=prior.expand(shape), is_observed=True)
        except (RuntimeError, ValueError):
            raise InputError(f"priors: {name} has the shape {tuple(shape)}, which this prior does not fit.") from None
