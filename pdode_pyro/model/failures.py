"""The ways in which the likelihood fails at parameters that have flown off.

Pyro's HMC and NUTS reject a trajectory that meets a RuntimeError about a "singular" matrix, and stop at other errors.
"""

import numpy as np

from pdode_pyro.errors import InputError


class SingularCovariance(np.linalg.LinAlgError, RuntimeError):
    """A covariance matrix has no Cholesky factor."""

    def __str__(self) -> str:
        return "a covariance matrix is singular, or not positive definite"


class WithoutNoise(InputError, RuntimeError):
    """A model gave a counter no noise."""

    def __str__(self) -> str:
        return "noise_variance must be positive, or the covariance may be singular. Give it a prior such as LogNormal."
