"""Pyro's handlers, its parameters and torch's random numbers belong to the process. A fit keeps its own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch

from pdode_pyro.runtime.torch_modes import keeping_validate_args

pyro_lock = threading.RLock()


@contextmanager
def private_pyro(seed: int) -> Iterator[None]:
    """An empty parameter store and a seeded generator for the duration, while other threads wait."""
    with pyro_lock, pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def unvalidated_pyro() -> Iterator[None]:
    """Turn the checks of Pyro and of torch's distributions off for the duration, while other threads wait."""
    with pyro_lock, keeping_validate_args(), pyro.validation_enabled(False):
        yield
