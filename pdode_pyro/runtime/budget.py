"""Whether a fit will have the memory it needs, known before it starts."""

import os
from pathlib import Path

from pdode_pyro.errors import InputError
from pdode_pyro.network.problem import Problem

GIGABYTE = 1e9


def needs(whole: Problem, window: Problem) -> dict[str, float]:
    """Estimated peak bytes of fitting ``whole`` in windows as large as ``window``, by what would reduce each part."""
    cells, intervals, pairs = window.counts.values[0].size, window.grid.total, len(whole.paths.pairs)
    kept = pairs * whole.grid.total * (400 + 3 * len(whole.counts.dates)) + 8 * whole.counts.values.size
    return {
        "use fewer counters, or a longer interval": 18 * 8.0 * cells**2,
        "lower `paths`, or use a longer interval": 150.0 * len(whole.paths.links) * intervals,
        "list fewer pairs in od_pairs.csv": 14_000.0 * pairs * intervals,
        "shorten the window, or use fewer days": 12.0 * kept,
    }


def machine_memory() -> float | None:
    """Bytes that this process may use, or None where the system does not say."""
    if not hasattr(os, "sysconf"):
        return None
    memory = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limit = Path("/sys/fs/cgroup/memory.max")  # of a container
    text = limit.read_text().strip() if limit.exists() else ""
    return min(memory, float(text)) if text.isdecimal() else memory


def refuse_if_too_large(whole: Problem, window: Problem) -> None:
    parts, available = needs(whole, window), machine_memory()
    total = 0.7 * GIGABYTE + sum(parts.values())
    if available is not None and total > available:
        cure = max(parts, key=lambda name: parts[name])
        raise InputError(
            f"This fit needs about {total / GIGABYTE:.0f} GB of memory, and there are {available / GIGABYTE:.0f}. "
            f"It has {len(whole.paths.pairs):,} OD pairs, {whole.paths.n_paths:,} paths, {len(whole.counts.links):,} "
            f"counters and {whole.grid.total} intervals. To gain most, {cure}."
        )
