import jax
import numpy as np
import pytest

from lazygp_jax import gp

pytestmark = pytest.mark.usefixtures("x64")

X = np.random.default_rng(0).random((7, 2))
Y, GRADIENTS = np.sin(3 * X).sum(1), 3 * np.cos(3 * X)


@pytest.mark.parametrize("family", ["matern52", "matern32", "rbf"])
def test_derivative_covariances_match_finite_differences(family):
    kernel, h = gp.Kernel(np.array([0.4, 0.9]), 2.0, family=family), 1e-5
    along = np.array([0, 1, 0, 1, 0, 1, 1])
    step = h * np.eye(2)[along]

    def k(left, right):
        return gp.covariance(kernel, X + left * step, X + right * step)

    np.testing.assert_allclose(
        gp.covariance(kernel, X, X, along), (k(1, 0) - k(-1, 0)) / (2 * h), atol=1e-6
    )
    second = (k(1, 1) - k(1, -1) - k(-1, 1) + k(-1, -1)) / (4 * h * h)
    np.testing.assert_allclose(gp.covariance(kernel, X, X, along, along), second, atol=1e-2)


def test_block_appends_of_values_and_derivatives_are_interpolated():
    kernel = gp.Kernel(0.5, noise=1e-10, slope_noise=1e-10, mean=1.0)
    state = gp.init(kernel, X[:1], Y[:1], capacity=19, along=np.array([-1]))
    for x, y, gradient in zip(X[1:], Y[1:], GRADIENTS[1:], strict=True):
        state = gp.append(state, np.tile(x, (3, 1)), np.r_[y, gradient], np.array([-1, 0, 1]))
    slopes = jax.grad(lambda x: gp.predict(state, x)[0].sum())(X[1:])
    np.testing.assert_allclose(gp.predict(state, X)[0], Y, atol=1e-6)
    np.testing.assert_allclose(slopes, GRADIENTS[1:], atol=1e-5)


def test_many_dimensions_give_the_same_distances_from_a_program_of_bounded_size(x64):
    from scipy.spatial.distance import cdist

    from lazygp_jax.gp import kernels

    rng = np.random.default_rng(0)
    a, b, scales = rng.random((150, 300)), rng.random((140, 300)), 1 + rng.random(300)
    arguments = gp.Kernel(jax.numpy.array(scales)), jax.numpy.array(a), jax.numpy.array(b)
    expected = cdist(a / scales, b / scales, "sqeuclidean")
    np.testing.assert_allclose(kernels.squared_distance(*arguments), expected)
    assert len(jax.make_jaxpr(kernels.squared_distance)(*arguments).eqns) < 100
