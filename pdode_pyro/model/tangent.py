"""The tangent model: means and log variances as linear functions of the latents, around one point.

Counts pin down sums of means, which is a curved set of log means. A Gaussian guide can stay on such a set only by
becoming far too narrow. So SVI fits the tangent model, which moves with the guide, and draws are bent back on to the
set afterwards.
"""

import numpy as np
from scipy import sparse

from pdode_pyro.model.priors import Point, Prior

MOST_DENSE_LATENTS = 1200


def is_small(prior: Prior) -> bool:
    """Whether the guide can afford a full covariance matrix."""
    return prior.size <= MOST_DENSE_LATENTS


class Tangent:
    """Attributes:
    mean, variances: (demand cells,) and (variances,) at the point.
    to_log_mean: (demand cells, mean latents).
    to_taste: (taste latents,) a diagonal.
    to_bias: (cells, bias latents).
    to_log_variances: (variances, size). The variances follow the mean but do not pull on it: a misfit of the
        covariance would otherwise inflate the demand.
    through_mean: (variances, demand cells) how the log variances follow the log mean.
    """

    def __init__(self, prior: Prior, point: Point, bias_matrix: sparse.csc_array) -> None:
        self.point, self.mean = point, np.exp(prior.log_mean(point))
        multipliers = prior.multipliers(point)
        self.to_log_mean = prior.mean.matrix @ sparse.diags_array(multipliers[prior.of_mean])
        self.to_taste = multipliers[prior.of_taste]
        self.to_bias = bias_matrix @ sparse.diags_array(multipliers[prior.of_bias])
        terms = prior.variance_terms(point)
        self.variances = terms.sum(1)
        shares, n = terms / self.variances[:, None], prior.n_demand
        self.through_mean = sparse.diags_array(1 + shares[:n, 1], shape=(len(terms), n))
        blocks = [
            sparse.csc_array((len(terms), prior.of_law.start)),
            sparse.csc_array(shares * prior.law_doubt),
            prior.spread.matrix @ sparse.diags_array(multipliers[prior.of_spread]),
        ]
        self.to_log_variances = sparse.csc_array(sparse.hstack(blocks))
