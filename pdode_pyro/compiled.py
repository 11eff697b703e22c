"""Numba's compiler, with its cache wherever one can be written."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

Decorator = Callable[[Callable[..., Any]], Any]

# The files that hold compiled functions, and the constants and records that those use.
SOURCES = ("compiled.py", "loading/*.py", "network/*.py")


@cache
def _digest_of_sources() -> str:
    files = sorted(file for pattern in SOURCES for file in Path(__file__).parent.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def compiled(**options: Any) -> Decorator:
    """Compile a function that releases the interpreter lock.

    Numba keeps the code beside the source, or else in the user's cache folder. Where neither can be written it would
    refuse to import the module, so there the function is compiled anew in each process.

    Array expressions and assignments to slices take seconds each to compile, so these functions are plain loops.
    """
    options |= {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba sees a change in the function's own file, but not in those that it calls. It names a cache after the
        # function, so with this name a change to any of the sources gives a new cache.
        function.__qualname__ += f"_{_digest_of_sources()}"
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


def inner(**options: Any) -> Decorator:
    """For a function that only compiled ones call. It needs neither a cache nor code that unpacks Python's objects."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", **options)  # type: ignore[no-any-return]
