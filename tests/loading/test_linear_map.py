import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pdode_pyro.loading import linear_map, products
from pdode_pyro.loading.linear_map import LinearMap

ROWS, COLUMNS = 70, 45  # more rows than two blocks of the mirrored triangle


@pytest.fixture(params=["dense", "dense from sparse", "sparse", "sparse plus low rank", "sparse plus mixed"])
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
    monkeypatch.setattr(products, "FEWEST_COMPILED", 0)
    monkeypatch.setattr(products, "WORK_PER_PART", 50)
    thin = left, right
    if request.param == "sparse plus mixed":
        inner, mix = rng.standard_normal((9, COLUMNS)) * (rng.random((9, COLUMNS)) < 0.3), rng.standard_normal((3, 9))
        thin, right = (left, sparse.csr_array(inner), mix), mix @ inner
    made = LinearMap.of(base if request.param == "dense" else sparse.csr_array(base), *thin)
    assert sparse.issparse(made.base) == kept_sparse
    return made, base + left @ right


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@pytest.mark.parametrize("columns", [(), (4,), (16,)])
def test_products(pair, columns):
    made, matrix = pair
    x, y = normal(COLUMNS, *columns), normal(ROWS, *columns)
    assert made.shape == matrix.shape
    assert_allclose(made @ x, matrix @ x, atol=1e-12)
    assert_allclose(made.transposed_times(y), matrix.T @ y, atol=1e-12)


@pytest.mark.parametrize("derived", ["itself", "times", "plus", "rows", "scaled"])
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
    elif derived == "scaled":
        made, matrix = made.scaled(normal(ROWS)), normal(ROWS)[:, None] * matrix
    weights, middle = normal(matrix.shape[1]), normal(len(matrix), len(matrix))
    middle += middle.T
    assert_allclose(made.dense(), matrix, atol=1e-12)
    assert_allclose(made.gram(weights), matrix @ np.diag(weights) @ matrix.T, atol=1e-10)
    assert_allclose(made.quadratic_forms(middle), np.diag(matrix.T @ middle @ matrix), atol=1e-10)
    assert_allclose(made.row_squares(weights), matrix**2 @ weights, atol=1e-10)
    assert_allclose(made.column_squares(np.ones(len(matrix))), np.diag(matrix.T @ matrix), atol=1e-10)


def test_products_with_sparse_matrices(pair):
    made, matrix = pair
    other = sparse.csc_array(np.where(normal(COLUMNS, 60) > 1.3, normal(COLUMNS, 60), 0.0))
    rows, gram = np.ones((60, ROWS)), np.ones((ROWS, ROWS))
    made.add_transposed(other, rows)
    made.add_lower_gram(gram, other @ other.T)
    assert_allclose(rows, 1 + (matrix @ other).T, atol=1e-10)
    assert_allclose(np.tril(gram), np.tril(1 + matrix @ other @ (matrix @ other).T), atol=1e-9)


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_product_is_compressed_to_its_rank(monkeypatch, share):
    monkeypatch.setattr(linear_map, "DENSE_SHARE", share)
    left, right = normal(200, 40) @ normal(40, 90), sparse.csr_array(normal(90, 500) * (normal(500, 90).T > 1))
    basis, *rest = linear_map.compressed(left, right, np.ones(200), np.ones(500))
    assert basis.shape[1] == 40
    assert_allclose(LinearMap.of(np.zeros((200, 500)), basis, *rest).dense(), left @ right, atol=1e-7)


def test_entries_stored_twice_add_up(monkeypatch):
    monkeypatch.setattr(linear_map, "DENSE_ENTRIES", 0)
    made = LinearMap.of(sparse.csc_array(([1.0, 2.0, 4.0], [0, 0, 1], [0, 3]), shape=(2, 1)))
    assert_allclose(made.gram(np.ones(1)), [[9, 12], [12, 16]])
