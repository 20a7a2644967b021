import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from lazygp_jax.numerics.precision import enable_x64
from lazygp_jax.objectives.sparse import SparseMatrix


def random_matrix(shape, density, seed=0):
    return scipy.sparse.random_array(shape, density=density, rng=seed)


@settings(max_examples=10)
@given(
    shape=st.tuples(st.integers(1, 9), st.sampled_from([1, 7, 90])),
    density=st.sampled_from([0.0, 0.1, 0.6, 1.0]),
)
def test_products_and_their_transposes_match_scipy(shape, density):
    matrix, rng = random_matrix(shape, density), np.random.default_rng(0)
    x, y = rng.normal(size=(shape[1], 2)), rng.normal(size=(shape[0], 2))

    @jax.jit
    def both(ours, x, y):
        product, pull_back = jax.vjp(lambda x: ours @ x, x)
        return product, pull_back(y)[0]

    with enable_x64(True):
        product, pulled = both(SparseMatrix.from_scipy(matrix), x, y)
    np.testing.assert_allclose(product, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(pulled, matrix.T @ y, atol=1e-12)


def test_vmap_and_second_derivatives_match_a_dense_matrix(x64):
    matrix = random_matrix((6, 5), 0.4)
    points = np.random.default_rng(0).normal(size=(3, 5))
    hessians = jax.jit(jax.vmap(jax.hessian(lambda x, a: jnp.sin(a @ x).sum()), (0, None)))
    np.testing.assert_allclose(
        hessians(points, SparseMatrix.from_scipy(matrix)),
        hessians(points, matrix.toarray()),
        atol=1e-12,
    )


def test_repeated_whole_number_entries_add_up():
    matrix = scipy.sparse.csr_array(([1, 2, 4], [1, 1, 0], [0, 3]), shape=(1, 2))
    assert SparseMatrix.from_scipy(matrix) @ np.array([0.5, 0.25]) == 2.75


def test_what_it_cannot_do_is_an_error():
    matrix = SparseMatrix.from_scipy(random_matrix((3, 2), 1.0))
    with pytest.raises(ValueError, match="Cannot multiply"):
        matrix @ jnp.ones(3)
    with pytest.raises(NotImplementedError, match="constant"):
        jax.grad(lambda matrix: (matrix @ jnp.ones(2)).sum(), allow_int=True)(matrix)
