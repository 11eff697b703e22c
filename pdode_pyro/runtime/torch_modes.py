"""The switches of torch that a caller may have set, and that a fit must neither depend on nor change."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution


@contextmanager
def own_torch_modes() -> Iterator[None]:
    """Turn gradients on, and inference mode and automatic casts off, on this thread for the duration."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@contextmanager
def keeping_validate_args() -> Iterator[None]:
    """Restore torch's default for ``validate_args``, which Pyro overwrites with its own."""
    before = Distribution._validate_args  # torch has a public way to set it, and none to read it
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
