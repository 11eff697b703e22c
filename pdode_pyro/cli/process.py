"""Settings of the whole process that speed up fits. A library may not make them, but the command may."""

import ctypes
import gc
import os
import platform
from contextlib import AbstractContextManager

from pdode_pyro.runtime.forks import beside

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's malloc.h


def tune() -> None:
    """Call before NumPy is imported."""
    # Nearly all that the libraries make lives to the end, so searching it for cycles as often as usual is wasted.
    gc.set_threshold(100_000, 10, 100)
    # NumPy and SciPy each bring an OpenBLAS, whose idle threads would spin on the cores that the other needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Large matrices come and go all the time. Handing their memory back to the system costs a fifth of a fit.
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_MAX, 0)
        library.mallopt(_M_ARENA_MAX, 1)  # so that one thread can use what another has freed
        library.mallopt(_M_TRIM_THRESHOLD, 2**30)


def dask_setup(_worker: object) -> None:
    """Called by ``dask worker --preload``. Dask's own settings hand every large array back to the system."""
    tune()


def trim() -> None:
    """Hand back the gaps that those matrices leave. The draws that a fit keeps split them until they are of no use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def compiling_ahead() -> AbstractContextManager[object]:
    """On a first run, another core compiles the loader while this one reads the inputs. Nothing waits for it."""
    from pdode_pyro.loading.rehearsal import rehearse

    return beside(rehearse)
