"""The No-U-Turn sampler on the exact Pyro model, as a reference for small problems.

It keeps the loading step and the scales of the pooled effects where SVI left them, and samples everything else. The
guide's covariance only whitens the coordinates, which cannot change the answer.
"""

from collections.abc import Callable

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS

from pdode_pyro.arrays import Bools, Floats
from pdode_pyro.infer.svi import private_pyro
from pdode_pyro.model.curvature import DenseCurvature
from pdode_pyro.model.priors import Point
from pdode_pyro.model.pyro_model import DemandModel

CHAINS = 2
MOST_DOUBLINGS = 7
ACCEPTANCE = 0.9  # above the usual 0.8, since the sums that the counts fix are a thin, curved set


def log_joint(model: DemandModel, point: Point, latents: torch.Tensor) -> torch.Tensor:
    """Of the exact model, at the scales of ``point``."""
    scales = torch.from_numpy(point.scales[model.prior.scale_doubt > 0])
    return poutine.trace(poutine.condition(model, {"scales": scales, "latents": latents})).get_trace().log_prob_sum()


def sample_chains(
    model: DemandModel,
    point: Point,
    precision: DenseCurvature,
    draws: int,
    rng: np.random.Generator,
    progress: Callable[[str], None],
) -> tuple[Floats, Bools]:
    """(chains × draws, size) latents, chain after chain, and whether each transition diverged."""
    centre, root = torch.from_numpy(point.latents), torch.from_numpy(precision.covariance_root())

    def potential(params: dict[str, torch.Tensor]) -> torch.Tensor:
        try:
            return -log_joint(model, point, centre + root @ params["white"])
        except (np.linalg.LinAlgError, ValueError):  # a trajectory that has flown off
            return params["white"].sum() * 0 + np.inf

    latents, diverging = [], []
    for chain in range(CHAINS):

        def report(_kernel: NUTS, _sample: object, stage: str, step: int, chain: int = chain) -> None:
            progress(f"NUTS, chain {chain + 1} of {CHAINS}: {stage.lower()} {step + 1}")

        with private_pyro(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(rng.integers(2**31)))
            kernel = NUTS(
                potential_fn=potential,
                step_size=0.1,
                adapt_mass_matrix=False,
                target_accept_prob=ACCEPTANCE,
                max_tree_depth=MOST_DOUBLINGS,
            )
            start = {"white": torch.from_numpy(0.3 * rng.standard_normal(len(centre)))}
            run = MCMC(kernel, draws, max(draws // 4, 30), initial_params=start, hook_fn=report, disable_progbar=True)
            run.run()
        latents.append((centre + run.get_samples()["white"] @ root.T).numpy())
        diverging.append(np.isin(np.arange(draws), run._diagnostics[0]["divergences"]))
    return np.concatenate(latents), np.concatenate(diverging)
