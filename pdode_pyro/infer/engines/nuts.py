"""The No-U-Turn sampler on the same posterior as SVI, as a reference for small problems.

It keeps the loading step where SVI left it, and samples every site of the model. Its coordinates cannot change the
answer. Effects on the mean are centred, since the counts pin down their sum, and the guide's covariance whitens them.
"""

from collections.abc import Callable

import numpy as np
import torch
from pyro.infer import MCMC, NUTS

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.infer.engines.svi import Elbo
from pdode_pyro.loading.linear_map import symmetric_root
from pdode_pyro.runtime.isolation import private_pyro
from pdode_pyro.runtime.progress import Step

CHAINS = 2
MOST_DOUBLINGS = 8
ACCEPTANCE = 0.8
FEWEST_WARMUP = 30  # transitions, which only tune the step size
START_SCATTER = 0.3  # of the chains about the guide's location, in its sds; a Gaussian draw would miss the counts


def sample_chains(
    elbo: Elbo, location: Floats, draws: int, rng: np.random.Generator, progress: Callable[[str], None]
) -> tuple[Floats, Bools]:
    """(chains × draws, size) latents, chain after chain, and whether each transition diverged.

    Args:
        elbo: linearised at the (size,) ``location``.
    """
    covariance = elbo.metric.solve(np.eye(len(location)))
    centre, root = torch.from_numpy(location), torch.from_numpy(symmetric_root((covariance + covariance.T) / 2))
    model, of_mean = elbo.model, elbo.metric.jacobian.moves("mean")
    chart = {name: x for name, x in model.chart(location).items() if of_mean[model.sites[name].part].any()}

    def potential(params: dict[str, torch.Tensor]) -> torch.Tensor:
        try:
            return elbo.energy(centre + root @ params["white"], torch.zeros(()), chart)
        except (np.linalg.LinAlgError, ValueError):  # a trajectory that has flown off
            return params["white"].sum() * 0 + np.inf

    latents, diverging, warmup = [], [], max(draws // 4, FEWEST_WARMUP)
    for chain in range(CHAINS):

        def report(_kernel: NUTS, _sample: object, stage: str, step: int, chain: int = chain) -> None:
            done = (chain + (step + 1 + warmup * stage.startswith("Sample")) / (warmup + draws + 1)) / CHAINS
            progress(Step(f"NUTS, chain {chain + 1} of {CHAINS}: {stage.lower()} {step + 1}", done))

        with private_pyro(int(rng.integers(2**31))):
            kernel = NUTS(
                potential_fn=potential,
                step_size=0.1,
                adapt_mass_matrix=False,
                target_accept_prob=ACCEPTANCE,
                max_tree_depth=MOST_DOUBLINGS,
            )
            start = {"white": torch.from_numpy(START_SCATTER * rng.standard_normal(len(centre)))}
            run = MCMC(kernel, draws, warmup, initial_params=start, hook_fn=report, disable_progbar=True)
            run.run()
        latents.append(model.evaluate(centre + run.get_samples()["white"] @ root.T, chart).latents.numpy())
        diverging.append(np.isin(np.arange(draws), run.diagnostics()["divergences"]["chain 0"]))
    return np.concatenate(latents), np.concatenate(diverging)
