"""A job is one fit: a case and the settings of the fit. Equal jobs in different studies are fitted once."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Options = dict[str, Any]

PUBLISHED: Options = {"method": "w2", "optimizer": "adagrad", "loading": "dar"}
DISTANCES = ("l1", "l2", "w2", "kl", "bhattacharyya")
METHODS: dict[str, Options] = {name: {"method": name} for name in ("svi", *DISTANCES, "deterministic")} | {
    "w2-published": PUBLISHED,
    "deterministic-published": PUBLISHED | {"method": "deterministic"},
}
YARDSTICK: Options = {"method": "yardstick"}
SHORT_RUN = PUBLISHED | {"iterations": 20}

# The paper's set-up. It is written into every job, so that a stored result does not depend on a default.
PAPER_CASE: Options = {"days": 100, "counters": 12, "noise": 5.0, "travel_times": False}


@dataclass(frozen=True)
class Job:
    """Attributes:
    case: the arguments of `grid13`, or ``folder``, a reference case under `data_folder`, with any of ``prior``,
        ``times``, ``sources``, ``bias``, ``capacities`` and ``equal_weights``.
    settings: the arguments of `fit`.
    """

    case: Options
    settings: Options

    @property
    def key(self) -> str:
        return json.dumps([self.case, self.settings], sort_keys=True)

    @property
    def folder(self) -> Path:
        return data_folder() / self.case["folder"]

    def __str__(self) -> str:
        shown = {name: value for name, value in self.case.items() if (name, value) not in PAPER_CASE.items()}
        return " ".join(f"{name}={value}" for name, value in (shown | self.settings).items())


# The rows of a table, each with its jobs by seed or case.
Rows = dict[str, dict[str, Job]]


def on_grid13(seeds: list[int], settings: Options, **changes: Any) -> dict[str, Job]:
    """One job per seed on the paper's small network. The seed draws the case and seeds the fit."""
    return {str(seed): Job(PAPER_CASE | changes | {"seed": seed}, settings | {"seed": seed}) for seed in seeds}


def data_folder() -> Path:
    """The folder of reference cases, which are not distributed with the package."""
    return Path(os.environ.get("PDODE_TEST_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
