"""Numba's compiler, with its cache wherever one can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit

Decorator = Callable[[Callable[..., Any]], Any]


def compiled(**options: Any) -> Decorator:
    """Compile a function that releases the interpreter lock.

    Numba keeps the code beside the source, or else in the user's cache folder. Where neither can be written it would
    refuse to import the module, so there the function is compiled anew in each process.

    Array expressions and assignments to slices take seconds each to compile, so these functions are plain loops.
    """
    options |= {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


def inner(**options: Any) -> Decorator:
    """For a function that only compiled ones call. It needs neither a cache nor code that unpacks Python's objects."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", **options)  # type: ignore[no-any-return]
