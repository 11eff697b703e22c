"""Columns as categories, in which a cell costs a few bytes and each distinct value is held once."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.io import limits
from pdode_pyro.io.tables.header import COUNT_OF, SPARE

FEW_VALUES = 100  # of a column that may name lanes, classes, directions or a junction's detectors


class Columns:
    """Collects the columns that `Wanted.pick` gave, a block of rows at a time, and refuses too many."""

    def __init__(self, name: str, header: Sequence[object], picked: dict[int, str]) -> None:
        self._name, self._picked, self._rows = name, dict(picked), 0
        self._parts: dict[int, list[pd.Categorical]] = {k: [] for k in picked}
        self.titles = {column: str(header[k]) for k, column in picked.items()}

    def expect(self, rows: int) -> None:
        """Each count of a wide table is a row."""
        counters = sum(column.startswith(COUNT_OF) for column in self._picked.values())
        limits.check_rows(self._name, rows * max(counters, 1), "counts" if counters else "rows")

    def add(self, rows: int, values: Callable[[int], Any]) -> None:
        """``values`` gives the block's cells at a position of the header."""
        self._rows += rows
        self.expect(self._rows)
        for k, column in list(self._picked.items()):
            self._parts[k].append(block := categorical(values(k)))
            if column.startswith(SPARE) and len(block.categories) > FEW_VALUES:
                del self._picked[k], self._parts[k]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({self._picked[k]: stack(parts) for k, parts in self._parts.items() if parts})


def categorical(values: Any) -> pd.Categorical:
    """(rows,) values of any type, unconverted: the id 007 stays a text."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(values)
    distinct: Any
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists or the like in the cells
        codes, distinct = pd.factorize(pd.Series([str(value) for value in values]))
    return pd.Categorical.from_codes(codes, distinct)


def coded(texts: Sequence[str], codes: NDArray[np.integer[Any]]) -> pd.Categorical:
    """(rows,) the text at each of the (rows,) ``codes``. The texts need not be distinct."""
    return categorical(np.array(texts, object)).take(codes)


def first_rows(number: Ints) -> Ints:
    """(groups,) the first row of each, for (rows,) groups that are numbered in the order of their appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))


def stack(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """The parts end to end. Their values may differ in type."""
    if len(parts) == 1:
        return parts[0]
    filled = [part.categories for part in parts if len(part.categories)] or [pd.Index([""])]
    distinct = filled[0].append(filled[1:]).unique()
    codes = [part.set_categories(distinct).codes for part in parts]
    return pd.Categorical.from_codes(np.concatenate(codes), distinct)


def native_numbers(values: pd.Index) -> Floats:
    """(values + 1,) the values that are numbers and not texts, so have no decimal mark to find; NaN elsewhere."""
    if pd.api.types.is_any_real_numeric_dtype(values):
        return np.append(values.to_numpy(dtype=np.float64), np.nan)
    if values.dtype != object:
        return np.full(len(values) + 1, np.nan)
    found = [float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan for value in values]
    return np.array([*found, np.nan])
