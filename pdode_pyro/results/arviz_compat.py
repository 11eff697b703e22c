"""Every difference between ArviZ 0.23 and 1.x. Plots go onto the caller's axes, so pyplot holds no figure."""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pdode_pyro.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARVIZ_GROUPS = (
    *("posterior", "prior", "posterior_predictive", "prior_predictive"),
    *("observed_data", "constant_data", "log_likelihood", "sample_stats"),
)
_IMPORTING = threading.Lock()


@cache
def _arviz() -> Any:
    """Import ArviZ, which is slow, on first use. Version 0.23 then gives a daily notice about 1.x."""
    with _IMPORTING, warnings.catch_warnings(), _temporary_user_cache():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


@contextmanager
def _temporary_user_cache() -> Iterator[None]:
    """ArviZ 0.23 cannot be imported unless it can write the date of its notice to the user's cache folder."""
    import matplotlib

    matplotlib.get_cachedir()  # settled now, so that the list of fonts stays in the real folder
    usual = os.environ.get("XDG_CACHE_HOME")
    with TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            if usual is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = usual


def version() -> str:
    return str(_arviz().__version__)


def _is_legacy() -> bool:
    return version().startswith("0.")


def _native(groups: dict[str, xr.Dataset]) -> Any:
    tree = xr.DataTree.from_dict(groups)
    return _arviz().from_datatree(tree) if _is_legacy() else tree


def _one_chain(draws: Floats) -> xr.Dataset:
    """(draws, items) as the variable ``x``."""
    coords = {"chain": [0], "draw": np.arange(len(draws)), "item": np.arange(draws.shape[1])}
    return xr.Dataset({"x": (tuple(coords), np.asarray(draws, dtype=float)[None])}, coords)


def _observed(values: Floats) -> xr.Dataset:
    return xr.Dataset({"x": ("item", values)}, {"item": np.arange(len(values))})


def to_arviz(groups: xr.DataTree) -> Any:
    """A copy of the groups that ArviZ knows: a DataTree for ArviZ 1.x, an InferenceData before that."""
    return _native(
        {name: groups[name].to_dataset().copy(deep=True) for name in _ARVIZ_GROUPS if name in groups.children}
    )


def loo(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """(items,) leave-one-out log predictive density and Pareto-k, from (draws, items) taken as independent draws."""
    result = _loo(log_likelihood)
    return np.asarray(result.loo_i if _is_legacy() else result.elpd_i), np.asarray(result.pareto_k)


def _loo(log_likelihood: Floats) -> Any:
    data = _one_chain(log_likelihood)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about large k, which the caller gets
        return _arviz().loo(_native({"posterior": data, "log_likelihood": data}), pointwise=True, reff=1.0)


def pareto_k(log_ratios: Floats) -> float:
    """The shape of the upper tail of (draws,) importance ratios. Those of leave-one-out are 1 / likelihood."""
    return float(loo(-log_ratios[:, None])[1][0])


def loo_log_weights(log_likelihood: Floats) -> Floats:
    """(draws, items) Pareto-smoothed log weights that leave each item out. Each item's weights sum to one."""
    if _is_legacy():
        weights = _arviz().psislw(-log_likelihood.T.astype(float))[0].T
    else:
        weights = _loo(log_likelihood).log_weights.squeeze("chain").transpose("draw", "item").values
    return weights - logsumexp(weights, axis=0)


def pit(observed: Floats, replicated: Floats, log_weights: Floats) -> Floats:
    """(items,) the weight of the (draws, items) replicates below each observation."""
    if _is_legacy():
        return np.asarray(_arviz().loo_pit(y=observed, y_hat=replicated.T, log_weights=log_weights.T))
    weights = _one_chain(log_weights)
    groups = {"observed_data": _observed(observed), "posterior_predictive": _one_chain(replicated)}
    data = _native(groups | {"posterior": weights, "log_likelihood": weights})
    return np.asarray(_arviz().loo_pit(data, log_weights=weights, pareto_k=_observed(np.zeros(len(observed))))["x"])


def r_hat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """(items,) rank-normalised R-hat and bulk effective sample size, from (chains, draws, items)."""
    data = _native({"posterior": xr.Dataset({"x": (("chain", "draw", "item"), draws.astype(float))})})
    return np.asarray(_arviz().rhat(data)["x"]), np.asarray(_arviz().ess(data)["x"])


def _collection(axes: "Axes", data: xr.Dataset, plot: xr.DataArray, **aes: Any) -> Any:
    """ArviZ 1.x draws wherever a PlotCollection points."""
    viz = xr.DataTree(xr.Dataset({"figure": xr.DataArray(np.array(axes.figure, dtype=object)), "plot": plot}))
    collection = _arviz().PlotCollection(data, viz, backend="matplotlib")
    collection.aes = collection.generate_aes_dt(aes, data)
    return collection


@contextmanager
def _without_numba() -> Iterator[None]:
    """ArviZ 0.23 would compile for seconds to make a few histograms."""
    switch = _arviz().Numba
    enabled = switch.numba_flag
    switch.disable_numba()
    try:
        yield
    finally:
        if enabled:
            switch.enable_numba()


def plot_predictive(axes: "Axes", observed: Floats, replicated: Floats, colours: tuple[str, str]) -> None:
    """The density of (items,) observations over those of (draws, items) replicates, in ``colours`` in that order."""
    groups = {"observed_data": _observed(observed), "posterior_predictive": _one_chain(replicated)}
    if _is_legacy():
        shades = [colours[1], colours[0], colours[1]]
        with _without_numba():
            _arviz().plot_ppc(_native(groups), ax=axes, colors=shades, mean=False, legend=False, alpha=0.3, show=False)
        return
    samples = groups["posterior_predictive"].stack(sample=("chain", "draw"))
    _arviz().plot_ppc_dist(
        _native(groups),
        kind="kde",
        num_samples=len(replicated),
        plot_collection=_collection(axes, samples, xr.DataArray(np.array(axes, dtype=object)), overlay_ppc=["sample"]),
        visuals={"predictive_dist": {"color": colours[1]}, "observed_dist": {"color": colours[0]}, "title": False},
    )


def plot_intervals(axes: "Axes", draws: Floats, labels: Sequence[str], colour: str) -> None:
    """A forest plot of (draws, items), first item on top: the 90% highest-density interval and the middle half."""
    data = _one_chain(draws)
    if _is_legacy():
        options = {"hdi_prob": 0.9, "colors": colour, "linewidth": 1.5, "markersize": 5, "show": False}
        _arviz().plot_forest(_native({"posterior": data}), combined=True, ax=axes, **options)
        axes.set_title("")
        axes.set_yticks(sorted(axes.get_yticks(), reverse=True), labels)
        return
    ticks = axes.xaxis.get_major_locator()  # ArviZ clears them from its column of labels, which is these same axes
    plot = xr.DataArray(np.array([axes, axes], dtype=object), {"column": ["labels", "forest"]})
    collection = _collection(axes, data.expand_dims(column=plot["column"].values), plot, y=["item"])
    shade = {"color": colour}
    _arviz().plot_forest(
        _native({"posterior": data}),
        combined=True,
        labels=[],
        ci_kind="hdi",
        ci_probs=(0.5, 0.9),
        point_estimate="median",
        plot_collection=collection,
        visuals={"trunk": shade, "twig": shade, "point_estimate": shade, "remove_axis": False},
    )
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
