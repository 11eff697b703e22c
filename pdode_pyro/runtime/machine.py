"""The cores and the memory that this process may use, within the limits of any container."""

from functools import cache
from pathlib import Path

import psutil

# The hard limits of cgroup v2 and v1. Dask's `memory_limit` takes soft limits and reservations for limits too, which
# would refuse fits that have room.
MEMORY_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


@cache
def usable_cores() -> int:
    """The number of cores, within the process's affinity and CPU quota."""
    import joblib  # imports NumPy, which the command must not do before it has tuned its process

    return int(joblib.cpu_count())


def machine_memory() -> float:
    """The bytes of memory of the machine, or of the container if it has fewer."""
    stated = [file.read_text().strip() for file in MEMORY_LIMITS if file.exists()]
    return float(min([psutil.virtual_memory().total, *(int(text) for text in stated if text.isdecimal())]))
