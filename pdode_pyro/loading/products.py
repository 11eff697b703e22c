"""Products of large sparse matrices, on all cores. The parts are fixed, so results do not depend on their number.

SciPy's use one core and no wide vector instructions, and make a sparse result even where it is nearly full.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdode_pyro.arrays import Floats, Indices, Reals
from pdode_pyro.compiled import compiled
from pdode_pyro.loading.lanes import FEW_LANES, add_two
from pdode_pyro.runtime.executor import Threads

Compressed = tuple[Indices, Indices, Floats]

WORK_PER_PART = 2_000_000  # multiplications: a millisecond, against a fifth of that to start a thread
MOST_PARTS, MOST_SUMS = 16, 4
FEWEST_COMPILED = 1_000_000  # multiplications, below which SciPy is quick enough to spare a small fit the compiling
NEGLIGIBLE = 1e-17  # whose square is the least that single precision multiplies at full speed
ONE = np.uint64(1)  # keeps an index unsigned


def _arrays(matrix: sparse.sparray) -> Compressed:
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


def _in_parts(
    function: Callable[[int, int], object], ends: NDArray[np.integer], work: float, most: int = MOST_PARTS
) -> list:  # type: ignore[type-arg]
    """``function(first, last)`` on runs of rows with about equal shares of the cumulative ``ends``."""
    parts = int(np.clip(work // WORK_PER_PART, 1, most))
    edges = [0, *np.searchsorted(ends, np.arange(1, parts) * (ends[-1] / parts)).tolist(), len(ends) - 1]
    return Threads().map(lambda span: function(*span), list(pairwise(edges)))


@compiled(_nrt=False)
def _gather(matrix: Compressed, columns: Floats, out: Floats, first: int, last: int) -> None:
    (start, index, value), width = matrix, columns.shape[1]
    for row in range(first, last):
        end = np.uint64(start[row + 1])
        for i in range(np.uint64(start[row]), end, np.uint64(2)):
            j = min(i + ONE, end - ONE)
            one, two, weight, other = index[i] * width, index[j] * width, value[i], value[j] * (j > i)
            for k in range(0, width, FEW_LANES):
                add_two(out, row * width + k, columns, one + k, weight, two + k, other)


@compiled(_nrt=False)
def _scatter(matrix: Compressed, columns: Floats, out: Floats, first: int, last: int) -> None:
    (start, index, value), width = matrix, columns.shape[1]
    for row in range(first, last):
        for i in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            to, at, weight = index[i] * width, row * width, value[i]
            for k in range(0, width, FEW_LANES):
                add_two(out, to + k, columns, at + k, weight, at + k, 0.0)


def _is_small(matrix: sparse.sparray, columns: Floats) -> bool:
    return columns.ndim == 1 or columns.shape[1] < 3 or matrix.nnz * columns.shape[1] < FEWEST_COMPILED


def times(matrix: sparse.sparray | Reals, columns: Floats | sparse.sparray) -> Floats:
    """``matrix @ columns``, dense, worked out in the precision of the matrix.

    A sparse matrix is quickest if it is compressed along its longer axis.
    """
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ columns.astype(matrix.dtype, copy=False), float)
    if not isinstance(columns, np.ndarray):
        if matrix.nnz * columns.nnz < FEWEST_COMPILED * columns.shape[0] or columns.nnz < columns.shape[0]:
            return (matrix @ columns).toarray()
        add_product(matrix, columns, out := np.zeros((matrix.shape[0], columns.shape[1])))
        return out
    if _is_small(matrix, columns):
        return matrix @ columns
    if extra := -columns.shape[1] % FEW_LANES:
        padded = np.zeros((len(columns), columns.shape[1] + extra))
        padded[:, :-extra] = columns
        return times(matrix, padded)[:, :-extra]
    arrays, columns, work = _arrays(matrix), np.ascontiguousarray(columns, float), matrix.nnz * columns.shape[1] / 4
    shape = matrix.shape[0], columns.shape[1]
    if matrix.format == "csr":
        out = np.zeros(shape)
        _in_parts(lambda *span: _gather(arrays, columns, out, *span), matrix.indptr, work)
        return out

    def partial_sum(first: int, last: int) -> Floats:
        _scatter(arrays, columns, part := np.zeros(shape), first, last)
        return part

    total, *rest = _in_parts(partial_sum, matrix.indptr, work, np.clip(matrix.nnz // (32 * shape[0]), 1, MOST_SUMS))
    for part in rest:
        total += part
    return total


@compiled(fastmath={"contract"}, _nrt=False)
def _add_product(left: Compressed, right: Compressed, lower: bool, line: Floats, out: Reals, first: int) -> None:
    """To the rows from ``first``. Each is added up in ``line``, which is zero before and after."""
    start, index, value = right
    for row in range(len(left[0]) - 1):
        if left[0][row] == left[0][row + 1]:
            continue
        limit, target = first + row if lower else len(line) - 1, out[first + row]
        for i in range(np.uint64(left[0][row]), np.uint64(left[0][row + 1])):
            inner, scale = np.uint64(left[1][i]), left[2][i]
            for j in range(np.uint64(start[inner]), np.uint64(start[inner + ONE])):
                if index[j] > limit:
                    break
                line[np.uint32(index[j])] += scale * value[j]
        for j in range(np.uint64(limit + 1)):
            target[j] += line[j] if abs(line[j]) > NEGLIGIBLE else 0.0
            line[j] = 0.0


def add_product(
    left: sparse.sparray,
    right: sparse.sparray,
    out: Reals,
    *,
    middle: sparse.csr_array | None = None,
    lower: bool = False,
) -> None:
    """Add ``left @ middle @ right`` to a dense C-ordered matrix, or only to its ``lower`` triangle."""
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    if lower:
        right.sort_indices()
    (start, *entries), arrays = _arrays(left), _arrays(right)

    def add(first: int, last: int) -> None:
        rows = (start[first : last + 1], *entries) if middle is None else _arrays(left[first:last] @ middle)
        _add_product(rows, arrays, lower, np.zeros(out.shape[1]), out, first)

    _in_parts(add, left.indptr, 4 * left.nnz * right.nnz / max(right.shape[0], 1))


@compiled(_nrt=False)
def _add_by_lanes(
    left: Compressed, right: Compressed, weights: Floats, sums: Floats, out: Reals, first: int, last: int
) -> None:
    """``weights`` and ``sums`` have `FEW_LANES` for each row and column of ``right``, and are zero before and after."""
    start, index, value = right
    for top in range(first * FEW_LANES, last * FEW_LANES, FEW_LANES):
        lanes = min(FEW_LANES, len(out) - top)
        for lane in range(lanes):
            for i in range(np.uint64(left[0][top + lane]), np.uint64(left[0][top + lane + 1])):
                weights[np.uint64(left[1][i]), lane] += left[2][i]
        for lane in range(lanes):
            for i in range(np.uint64(left[0][top + lane]), np.uint64(left[0][top + lane + 1])):
                inner = np.uint64(left[1][i])
                if weights[inner, lane] != 0.0:
                    at = left[1][i] * FEW_LANES
                    for j in range(np.uint64(start[inner]), np.uint64(start[inner + ONE])):
                        add_two(sums, index[j] * FEW_LANES, weights, at, value[j], at, 0.0)
                    for k in range(FEW_LANES):
                        weights[inner, k] = 0.0
        for lane in range(lanes):
            target = out[top + lane]
            for j in range(np.uint64(len(sums))):
                target[j] += sums[j, lane] if abs(sums[j, lane]) > NEGLIGIBLE else 0.0
                sums[j, lane] = 0.0


def add_product_of_like_rows(left: sparse.sparray, right: sparse.sparray, out: Reals) -> None:
    """As `add_product`, where neighbouring rows of ``left`` mostly have their entries in the same columns.

    So have the derivatives in the latents of one zone's profile. Such rows are multiplied together.
    """
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    arrays, ends = (_arrays(left), _arrays(right)), np.append(left.indptr[:-1:FEW_LANES], left.nnz)

    def add(first: int, last: int) -> None:
        _add_by_lanes(*arrays, *(np.zeros((size, FEW_LANES)) for size in right.shape), out, first, last)

    _in_parts(add, ends, left.nnz * right.nnz / max(right.shape[0], 1), MOST_SUMS)


@compiled(fastmath={"contract", "reassoc"}, _nrt=False)
def _forms(left: Compressed, middle: Reals, right: Compressed, lower: bool, out: Floats, first: int, last: int) -> None:
    start, index, value = right
    for row in range(first, last):
        line, limit = middle[row], row if lower else middle.shape[1]
        for i in range(np.uint64(left[0][row]), np.uint64(left[0][row + 1])):
            column, entry, total = np.uint64(left[1][i]), left[2][i], 0.0
            for j in range(np.uint64(start[column]), np.uint64(start[column + ONE])):
                if index[j] >= limit:
                    break
                total += line[np.uint32(index[j])] * value[j]
            out[column] += entry * (2 * total + line[row] * entry if lower else total)


def forms(left: sparse.csr_array, middle: Reals, right: sparse.csc_array, *, symmetric: bool) -> Floats:
    """The diagonal of ``left.T @ middle @ right``.

    Args:
        symmetric: whether ``middle`` is, and ``right`` is ``left``, with sorted indices.
    """
    arrays = _arrays(left), np.ascontiguousarray(middle), _arrays(right)

    def partial_sum(first: int, last: int) -> Floats:
        _forms(*arrays, symmetric, part := np.zeros(left.shape[1]), first, last)
        return part

    return np.sum(_in_parts(partial_sum, left.indptr, 4 * left.nnz * right.nnz / left.shape[1], MOST_SUMS * 2), axis=0)


@compiled(_nrt=False)
def _mirror(matrix: Reals, first: int, last: int) -> None:
    for top in range(first, last, 32):
        for left in range(0, min(top + 32, last), 32):
            for j in range(np.uint64(left), np.uint64(min(left + 32, last))):
                for i in range(max(np.uint64(top), j + ONE), np.uint64(min(top + 32, last))):
                    matrix[j, i] = matrix[i, j]


def mirror_lower(matrix: Reals) -> None:
    """Copy the lower triangle onto the upper, in blocks that fit the cache."""
    _in_parts(lambda *span: _mirror(matrix, *span), np.arange(len(matrix) + 1) ** 2, 4 * matrix.size)
