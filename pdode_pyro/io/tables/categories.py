"""Columns as categories, in which a cell costs a few bytes and each distinct value is held once."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pdode_pyro.arrays import Floats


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


def stack(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """The parts end to end. Their values may differ in type."""
    if len(parts) == 1:
        return parts[0]
    filled = [part.categories for part in parts if len(part.categories)] or [pd.Index([""])]
    distinct: Any
    merged, distinct = filled[0].append(filled[1:]).factorize()
    ends = np.cumsum([len(part.categories) for part in parts])
    # A missing cell has code -1, which picks the -1 at the end.
    codes = [
        np.append(recoded, -1).astype(np.int32)[part.codes]
        for recoded, part in zip(np.split(merged, ends[:-1]), parts, strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), distinct)


def native_numbers(values: pd.Index) -> Floats:
    """(values + 1,) the values that are numbers and not texts, so have no decimal mark to find; NaN elsewhere."""
    if pd.api.types.is_any_real_numeric_dtype(values):
        return np.append(values.to_numpy(dtype=np.float64), np.nan)
    if values.dtype != object:
        return np.full(len(values) + 1, np.nan)
    found = [float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan for value in values]
    return np.array([*found, np.nan])
