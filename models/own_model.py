"""Your own priors and guide on pdode's loading step. Usage: python models/own_model.py [FOLDER]

Each OD pair has a level, all pairs share a time profile, and demand is over-dispersed Poisson. The guide has a full
covariance, so this suits problems of up to a few hundred OD-intervals.
"""

import sys
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from pyro.optim import ClippedAdam

import pdode_pyro as pdode


def model(counts: pdode.CountLikelihood) -> None:
    """Sites are declared with ``to_event``, and indexed from the right, so that particles can be vectorised."""
    pairs, intervals = counts.mean.shape
    level = pyro.sample("level", dist.Normal(4.0, 1.5).expand([pairs, 1]).to_event(2))
    profile = pyro.sample("profile", dist.Normal(0.0, 0.5).expand([1, intervals]).to_event(2))
    mean = pyro.sample("mean", dist.LogNormal(level + profile, 0.15).to_event(2))
    dispersion = pyro.sample("dispersion", dist.LogNormal(0.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(2.0, 1.0))
    # Without a bias, any lasting misfit of the mean counts would be taken for day-to-day noise.
    flow = torch.tensor(counts.cells["observed_mean"].to_numpy())
    bias = pyro.sample("bias", dist.Normal(0.0, 0.005 * flow + 0.5).to_event(1))
    # The cut keeps a variance law that is only roughly right from pulling on the mean.
    counts.observe(mean, (dispersion[..., None, None] * counts.cut(mean)).sqrt(), noise[..., None], bias=bias)


def posterior(counts: pdode.CountLikelihood, steps: int = 1000, seed: int = 0) -> dict[str, torch.Tensor]:
    """1,000 draws of every site, by SVI from the default estimate."""
    level = counts.mean.log().mean(1, keepdim=True)
    start = {
        "level": level,
        "profile": (counts.mean.log() - level).mean(0, keepdim=True),
        "mean": counts.mean,
        "dispersion": (counts.sd.square() / counts.mean).median(),
        "noise": counts.noise_variance.median(),
        "bias": torch.zeros_like(counts.noise_variance),
    }
    pyro.set_rng_seed(seed)
    with pyro.get_param_store().scope():
        guide = AutoMultivariateNormal(model, init_loc_fn=init_to_value(values=start), init_scale=0.01)
        # The correlations are strong. At the usual rate they are learnt too slowly, and the guide stays too narrow.
        adam = {"lrd": 0.1 ** (1 / steps), "betas": (0.9, 0.99), "clip_norm": 1e3}
        optimizer = ClippedAdam(lambda name: adam | {"lr": 0.15 if name.endswith("scale_tril") else 0.03})
        svi = SVI(model, guide, optimizer, Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=1))
        for _ in range(steps):
            svi.step(counts)
        with torch.no_grad(), pyro.plate("draws", 1000, dim=-2):
            return {name: draws.squeeze(1) for name, draws in guide(counts).items()}


def main(folder: Path) -> None:
    counts = pdode.count_likelihood(pdode.read_problem(folder))
    draws = posterior(counts)
    mean = draws["mean"][..., counts.warmup :].flatten(1).numpy()
    table = counts.estimate.demand[["o_zone_id", "d_zone_id", "start", "mean"]].rename(columns={"mean": "default"})
    table[["own_lower", "own", "own_upper"]] = pd.DataFrame(mean).quantile([0.05, 0.5, 0.95]).T.to_numpy()
    print(table.round(1).to_string(index=False))
    print(f"Variance over days is {draws['dispersion'].median():.2f} times the mean.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "crossing")
