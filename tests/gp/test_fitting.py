import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from lazygp_jax import gp
from lazygp_jax.gp import fitting
from lazygp_jax.gp.warp import Warp
from lazygp_jax.numerics import bfgs

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
X = RNG.random((60, 2))
Y = np.sin(9 * X[:, 0]) + X[:, 1] ** 2 + 0.1 * RNG.normal(size=60)
START = gp.Kernel(np.ones(2), noise=0.1)


def evidence(kernel):
    return float(gp.log_marginal_likelihood(gp.init(kernel, X, Y)))


def test_fit_reaches_scikit_learns_likelihood():
    peer = GaussianProcessRegressor(ConstantKernel() * Matern([1, 1], nu=2.5) + WhiteKernel(0.1))
    best = peer.fit(X, Y).log_marginal_likelihood_value_
    assert evidence(gp.fit(START, X, Y).kernel) == pytest.approx(best, abs=0.1)


def test_padding_is_ignored():
    padded = gp.fit(START, np.vstack([X, X[:9]]), np.r_[Y, np.full(9, 50.0)], size=60)
    assert padded.loss == pytest.approx(gp.fit(START, X, Y).loss)


@pytest.mark.parametrize("rows", [69, 134, 256])  # the factor is inverted whole, or by halves
def test_the_likelihoods_gradient_is_that_of_jaxs_own_density(rows):
    x = np.random.default_rng(1).random((rows, 2))

    def gradient(loss):
        def of(lengthscale):
            matrix = gp.covariance(gp.Kernel(lengthscale), x, x) + 1e-3 * np.eye(rows)
            return loss(matrix, np.sin(9 * x[:, 0]))

        return jax.jit(jax.grad(of))(jnp.array([0.3, 0.8]))

    density = jax.scipy.stats.multivariate_normal.logpdf
    expected = gradient(lambda matrix, y: -density(y, 0 * y, matrix))
    np.testing.assert_allclose(gradient(fitting._gaussian_loss), expected, rtol=1e-7)


def test_gamma_prior_gives_the_mode_that_scipy_finds():
    def loss(logs):
        lengthscale, variance, noise = np.exp(logs)
        prior = scipy.stats.gamma.logpdf(lengthscale, a=20, scale=1 / 200)
        return -evidence(gp.Kernel(lengthscale, variance, noise)) - prior

    expected = np.exp(scipy.optimize.minimize(loss, np.log([0.1, 1, 0.01])).x[0])
    found = gp.fit(gp.Kernel(noise=0.1), X, Y, priors=gp.Priors(lengthscale=gp.Gamma(20, 200)))
    assert found.kernel.lengthscale == pytest.approx(expected, rel=0.05)


def test_restarts_leave_a_poor_start_and_a_warm_start_stays():
    poor = gp.Kernel(np.full(2, 1e-4), noise=0.1)
    priors, key = gp.Priors(lengthscale=gp.LogNormal(0.5, 30.0)), jax.random.key(0)
    stuck, freed = (gp.fit(poor, X, Y, priors=priors, key=key, restarts=n) for n in (0, 3))
    assert freed.loss < stuck.loss - 10
    assert (
        gp.fit(freed.kernel, X, Y, priors=priors, key=key, evaluations=2).loss <= freed.loss + 1e-6
    )


def test_the_warp_is_strong_only_where_results_are_skewed():
    smooth = np.sin(5 * X).sum(1)
    offsets = [
        gp.fit(START, X, (y - y.min()) / np.median(y - y.min()), warp=Warp(1.0)).warp.offset
        for y in (smooth, np.exp(3 * smooth))
    ]
    assert offsets[0] > 5 and offsets[1] < 0.1


@given(offset=st.none() | st.floats(0.01, 1000), gap=st.floats(0, 1e6))
def test_the_warp_inverts_and_knows_its_slope(offset, gap):
    warp, gap = Warp(offset, 0.3, 2.0), jnp.asarray(gap)
    assert warp.inverse(warp.forward(gap)) == pytest.approx(float(gap), rel=1e-9, abs=1e-9)
    assert warp.slope(gap) == pytest.approx(float(jax.grad(warp.forward)(gap)))


def test_bfgs_finds_scipys_bounded_minimum():
    def valley(x):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    lower, upper = jnp.array([-2.0, -2.0]), jnp.array([0.5, 2.0])
    x, _ = bfgs.minimize(valley, lower, lower, upper, radius=0.1, evaluations=200, tolerance=1e-12)
    expected = scipy.optimize.minimize(valley, lower, bounds=np.c_[lower, upper]).x
    np.testing.assert_allclose(x, expected, atol=1e-4)
