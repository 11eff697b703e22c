"""Every difference between ArviZ 0.23 and 1.x."""

from typing import Any

import xarray as xr

_ARVIZ_GROUPS = ("posterior", "observed_data")


def to_arviz(groups: xr.DataTree) -> Any:
    """A copy of the groups that ArviZ knows: a DataTree for ArviZ 1.x, an InferenceData before that."""
    import arviz  # slow to import, and only needed here

    tree = xr.DataTree.from_dict(
        {name: groups[name].to_dataset().copy(deep=True) for name in _ARVIZ_GROUPS if name in groups.children}
    )
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
