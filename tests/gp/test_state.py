import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from lazygp_jax import gp

pytestmark = pytest.mark.usefixtures("x64")


def data(n, d=3, seed=0):
    x = np.random.default_rng(seed).random((n, d))
    return x, np.sin(5 * x).sum(1)


def reference(kernel, x, y):
    nu = {"matern52": 2.5, "matern32": 1.5}.get(kernel.family)
    shape = Matern(kernel.lengthscale, nu=nu) if nu else RBF(kernel.lengthscale)
    model = GaussianProcessRegressor(
        ConstantKernel(kernel.variance) * shape, alpha=kernel.noise, optimizer=None
    )
    return model.fit(x, y)


@jax.jit
def append_each(state, x, y):
    return jax.lax.scan(lambda s, row: (gp.append(s, *row), None), state, (x, y))[0]


@pytest.mark.parametrize("family", ["matern52", "matern32", "rbf"])
@pytest.mark.parametrize("lengthscale", [0.4, np.array([0.3, 0.5, 0.9])])
def test_posterior_and_likelihood_match_scikit_learn(family, lengthscale):
    kernel = gp.Kernel(lengthscale, variance=1.7, noise=1e-3, family=family)
    (x, y), query = data(30), data(9, seed=1)[0]
    state, exact = gp.init(kernel, x, y, capacity=40), reference(kernel, x, y)
    mean, variance = gp.predict(state, query)
    expected_mean, expected_deviation = exact.predict(query, return_std=True)
    np.testing.assert_allclose(mean, expected_mean, atol=1e-9)
    np.testing.assert_allclose(variance, expected_deviation**2, atol=1e-9)
    assert gp.log_marginal_likelihood(state) == pytest.approx(exact.log_marginal_likelihood())


def test_two_thousand_appends_do_not_drift():
    kernel = gp.Kernel(0.5, noise=1e-6)
    (x, y), query = data(2001, d=5), data(50, d=5, seed=1)[0]
    state = append_each(gp.init(kernel, x[:1], y[:1], capacity=2048), x[1:], y[1:])
    mean, variance = gp.predict(state, query)
    expected_mean, expected_deviation = reference(kernel, x, y).predict(query, return_std=True)
    np.testing.assert_allclose(mean, expected_mean, rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(variance), expected_deviation, rtol=0, atol=1e-6)


@given(seed=st.integers(0, 10**6), size=st.integers(240, 270), lengthscale=st.floats(0.05, 3))
def test_a_block_across_panels_equals_a_fresh_factorisation(seed, size, lengthscale):
    kernel, (x, y) = gp.Kernel(lengthscale, noise=1e-4, mean=0.3), data(300, seed=seed)
    block, query = slice(size, size + 20), x[-5:]
    grown = gp.append(gp.init(kernel, x, y, size=size), x[block], y[block])
    fresh = gp.init(kernel, x, y, size=size + 20)
    np.testing.assert_allclose(gp.predict(grown, query), gp.predict(fresh, query), atol=1e-7)
    assert gp.log_marginal_likelihood(grown) == pytest.approx(gp.log_marginal_likelihood(fresh))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scatter", [0, 1e-9, 1e-4])
def test_repeated_points_without_noise_stay_sound(dtype, scatter):
    x, y = data(5)
    repeats = x[0] + scatter * np.random.default_rng(0).normal(size=(300, 3))
    state = gp.init(gp.Kernel(0.5, noise=0.0), x.astype(dtype), y.astype(dtype), capacity=305)
    state = append_each(state, repeats, np.sin(5 * repeats).sum(1))
    mean, variance = gp.predict(state, x)
    assert mean.dtype == dtype
    np.testing.assert_allclose(mean, y, atol=1e-2)
    assert np.all((variance > 0) & (variance < 1e-3))


def test_a_failed_factorisation_is_retried_with_more_jitter():
    x = np.linspace(0, 1, 1500, dtype=np.float32)[:, None]
    kernel = gp.Kernel(30.0, noise=0.0, family="rbf")
    few, many = (gp.init(kernel, x, x[:, 0] * 0 + 1, size=size) for size in (2, 1500))
    assert many.jitter > few.jitter
    np.testing.assert_allclose(gp.predict(many, x[:3])[0], 1, atol=1e-2)


def test_truncating_undoes_appends_and_leaves_the_original_alone():
    x, y = data(30)
    state = gp.init(gp.Kernel(0.5), x[:20], y[:20], capacity=40)
    detour = gp.truncate(gp.append(state, x[20:25], y[20:25]), 20)
    after_detour, direct = (gp.predict(gp.append(s, x[25:], y[25:]), x) for s in (detour, state))
    np.testing.assert_array_equal(after_detour, direct)


def test_believed_rows_shrink_the_variance_and_keep_the_mean():
    x, y = data(30)
    state = gp.init(gp.Kernel(0.5), x, y)
    mean, variance = gp.predict(gp.with_values(state, state.y, known=20), x[20:])
    np.testing.assert_allclose(mean, gp.predict(gp.truncate(state, 20), x[20:])[0], atol=1e-10)
    assert variance.max() < 1e-5


def test_a_full_state_refuses_or_under_jit_gives_nan():
    x, y = data(4)
    state = gp.init(gp.Kernel(), x[:3], y[:3])
    with pytest.raises(ValueError, match="capacity"):
        gp.append(state, x[3], y[3])
    assert np.isnan(gp.predict(jax.jit(gp.append)(state, x[3], y[3]), x)[0]).all()


def test_samples_have_the_posterior_mean_and_covariance():
    kernel, (x, y), query = gp.Kernel(0.5, noise=1e-2), data(10), data(4, seed=1)[0]
    draws = gp.sample(jax.random.key(0), gp.init(kernel, x, y), query, 40_000)
    mean, covariance = reference(kernel, x, y).predict(query, return_cov=True)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.02)


def test_vmap_over_kernels_equals_a_loop():
    (x, y), lengthscales = data(12), jnp.array([0.2, 0.7])

    def mean(lengthscale):
        state = gp.init(gp.Kernel(lengthscale), x[:8], y[:8], capacity=12)
        return gp.predict(gp.append(state, x[8], y[8]), x[9:])[0]

    np.testing.assert_allclose(jax.vmap(mean)(lengthscales), [mean(s) for s in lengthscales])


def test_categories_are_all_equally_far_apart():
    kernel = gp.Kernel(categorical=np.array([True]))
    small = gp.covariance(kernel, jnp.zeros((1, 1)), jnp.array([[0.0], [1.0], [7.0]]))
    large = gp.covariance(kernel, jnp.zeros((200, 1)), jnp.arange(200.0)[:, None])
    one_apart = Matern(nu=2.5)([[0]], [[1]]).item()
    np.testing.assert_allclose(small[0], [1, one_apart, one_apart])
    np.testing.assert_allclose(large[0], [1] + [one_apart] * 199)


@pytest.mark.parametrize("few", [1, 16, 17])
def test_a_long_covariance_equals_its_pieces_with_categories_and_derivatives(few):
    rng = np.random.default_rng(0)
    x = jnp.column_stack([rng.random((600, 2)), rng.integers(3, size=600)])
    along = jnp.asarray(rng.integers(-1, 2, 600))
    kernel = gp.Kernel(jnp.array([0.3, 0.7, 2.0]), categorical=np.array([False, False, True]))

    def part(rows):
        return gp.covariance(kernel, x[rows], x[:few], along[rows], along[:few])

    pieces = jnp.vstack([part(slice(300)), part(slice(300, 600))])
    np.testing.assert_allclose(part(slice(600)), pieces, atol=1e-10)
