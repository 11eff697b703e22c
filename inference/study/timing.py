"""The cost of a command, and of the peer's loading that it is measured in."""

import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from loader_speed import time_uxsim


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float  # at the peak

    def cells(self) -> list[str]:
        return [f"{self.seconds:.0f}", f"{self.cpu_seconds:.0f}", f"{self.gigabytes:.1f}"]


COST = ["Seconds", "CPU s", "GB"]


def pdode_command(*arguments: object) -> Cost:
    """Run ``pdode`` as a user would."""
    began = time.perf_counter()
    with subprocess.Popen(
        [Path(sys.executable).with_name("pdode"), *map(str, arguments)], stdout=sys.stderr
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"pdode {arguments[0]} failed.")
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, kilobytes / 1e6)


def uxsim_loading() -> float:
    """CPU seconds of one loading of SR-41 by UXsim with its own defaults: the median of three.

    They run in another process, since a command's peak memory is at least that of the process which starts it.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds = statistics.median(pool.submit(time_uxsim).result().cpu_seconds for _ in range(3))
    print(f"One UXsim loading takes {seconds:.2f} s.\n", flush=True)
    return seconds
