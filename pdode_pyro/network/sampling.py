"""A sample of a pair's combinations of source and sink, where there are too many to give each its routes."""

import numpy as np

from pdode_pyro.arrays import Floats, Ints

GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, fill the unit interval most evenly


def sample_cells(weights: Floats, most: int, serial: int) -> tuple[Ints, Ints, Floats]:
    """At most ``most`` positive cells of a (rows, columns) table, by systematic sampling in proportion to weight.

    Args:
        serial: shifts the sample, so that tables with the same weights between them cover all cells.

    Returns:
        The cells' rows and columns, heaviest first, and the inverse of each one's chance to be drawn. Weighted by that,
        a sum over the sample estimates the sum over the table (Horvitz and Thompson).
    """
    rows, columns = np.nonzero(weights)
    size, chance = weights[rows, columns], np.ones(len(rows))
    drawn = np.arange(len(rows))
    if len(rows) > most:
        # The heaviest cells are certain to be drawn, and the rest divide what is left of the sample.
        ascending = np.sort(size)
        lighter, left = ascending.cumsum()[::-1][:most], most - np.arange(most)
        chance = np.minimum(size / (lighter / left).min(), 1.0)
        # Each row begins at another column, or a table of equal weights would give one column alone.
        order = np.lexsort(((columns / weights.shape[1] + GOLDEN * (rows + serial)) % 1, rows))
        offset = (GOLDEN * serial + 0.5) % 1
        drawn = order[np.diff(np.floor(chance[order].cumsum() + offset), prepend=0) > 0]
    drawn = drawn[np.argsort(-size[drawn], kind="stable")]
    return rows[drawn], columns[drawn], 1 / chance[drawn]
