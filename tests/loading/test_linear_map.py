import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pdode_pyro.loading import linear_map
from pdode_pyro.loading.linear_map import LinearMap

ROWS, COLUMNS = 70, 45  # more rows than two blocks of the mirrored triangle


@pytest.fixture(params=["dense", "dense from sparse", "sparse", "sparse plus low rank"])
def pair(request, monkeypatch):
    """A map, and the same matrix as an array."""
    rng = np.random.default_rng(0)
    base = rng.standard_normal((ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.15)
    base[3], base[:, 5] = 0, 0
    rank = 0 if request.param == "sparse" else 3
    left, right = rng.standard_normal((ROWS, rank)), rng.standard_normal((rank, COLUMNS))
    kept_sparse = request.param.startswith("sparse")
    monkeypatch.setattr(linear_map, "DENSE_ENTRIES", 0 if kept_sparse else 10**6)
    monkeypatch.setattr(linear_map, "DENSE_SHARE", 1.0)
    made = LinearMap.of(base if request.param == "dense" else sparse.csr_array(base), left, right)
    assert sparse.issparse(made.base) == kept_sparse
    return made, base + left @ right


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@pytest.mark.parametrize("columns", [(), (4,)])
def test_products(pair, columns):
    made, matrix = pair
    x, y = normal(COLUMNS, *columns), normal(ROWS, *columns)
    assert made.shape == matrix.shape
    assert_allclose(made @ x, matrix @ x, atol=1e-12)
    assert_allclose(made.transposed_times(y), matrix.T @ y, atol=1e-12)


@pytest.mark.parametrize("derived", ["itself", "times", "plus", "rows"])
def test_quadratic_algebra(pair, derived):
    made, matrix = pair
    if derived == "times":
        other = sparse.csc_array(np.where(normal(COLUMNS, 20) > 1, 0.5, 0.0))
        made, matrix = made.times(other), matrix @ other
    elif derived == "plus":
        made, matrix = made.plus(normal(ROWS, 2), normal(2, COLUMNS)), matrix + normal(ROWS, 2) @ normal(2, COLUMNS)
    elif derived == "rows":
        wanted = np.array([60, 2, 3, 41, 2, 17])
        made, matrix = made.rows(wanted), matrix[wanted]
    weights, middle = normal(matrix.shape[1]), normal(len(matrix), len(matrix))
    middle += middle.T
    assert_allclose(made.dense(), matrix, atol=1e-12)
    assert_allclose(made.gram(weights), matrix @ np.diag(weights) @ matrix.T, atol=1e-10)
    assert_allclose(made.quadratic_forms(middle), np.diag(matrix.T @ middle @ matrix), atol=1e-10)
    assert_allclose(made.row_squares(weights), matrix**2 @ weights, atol=1e-10)
    assert_allclose(made.column_squares(np.ones(len(matrix))), np.diag(matrix.T @ matrix), atol=1e-10)


def test_entries_stored_twice_add_up(monkeypatch):
    monkeypatch.setattr(linear_map, "DENSE_ENTRIES", 0)
    made = LinearMap.of(sparse.csc_array(([1.0, 2.0, 4.0], [0, 0, 1], [0, 3]), shape=(2, 1)))
    assert_allclose(made.gram(np.ones(1)), [[9, 12], [12, 16]])
