import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from lazygp_jax import acquisition
from lazygp_jax.acquisition import density

pytestmark = pytest.mark.usefixtures("x64")


@given(mean=st.floats(-5, 300), deviation=st.floats(0.1, 3), xi=st.floats(0, 1))
def test_improvement_matches_quadrature_far_into_the_tail(mean, deviation, xi):
    z = (0.5 - xi - mean) / deviation
    # EI = σ ∫ Φ(t) dt up to z; the integrand is divided by Φ(z) so that it cannot underflow.
    reach = max(z, 0) + 40 / max(1, -z)
    area = scipy.integrate.quad(lambda t: np.exp(norm.logcdf(t) - norm.logcdf(z)), z - reach, z)[0]
    arguments = jnp.asarray(mean), jnp.asarray(deviation**2), 0.5, xi
    assert acquisition.log_expected_improvement(*arguments) == pytest.approx(
        np.log(deviation * area) + norm.logcdf(z), abs=1e-6
    )
    assert acquisition.log_probability_of_improvement(*arguments) == pytest.approx(
        norm.logcdf(z), abs=1e-8
    )


@pytest.mark.parametrize("mean", [-3.0, 0.0, 3.99, 4.01, 50.0])
def test_log_ei_gradient_matches_finite_differences(mean):
    def f(m):
        return acquisition.log_expected_improvement(m, jnp.asarray(1.0), 0.0)

    assert jax.grad(f)(mean) == pytest.approx(
        float(f(mean + 1e-5) - f(mean - 1e-5)) / 2e-5, rel=1e-5
    )


def test_ucb_favours_a_low_mean_and_a_wide_spread():
    assert acquisition.upper_confidence_bound(jnp.asarray(1.0), jnp.asarray(9.0), beta=2) == 5


def test_maximize_finds_a_peak_that_is_bounded_and_whole_where_asked():
    target = jnp.array([0.3, 9.0, 2.4, 71.3])
    domain = acquisition.box([-1, -1, 0, 0], [1, 2, 5, 100], np.array([False, False, True, True]))

    def best(key):
        return acquisition.maximize(
            key, lambda x: -((x - target) ** 2).sum(1), domain, n_steps=60
        ).x[0]

    found = jax.jit(jax.vmap(best))(jax.random.split(jax.random.key(0), 3))
    np.testing.assert_allclose(found, [[0.3, 2, 2, 71]] * 3, atol=0.01)


def test_what_the_score_says_besides_stays_with_its_point():
    def score(x):
        return jnp.sin(9 * x).sum(1), {"twice": 2 * x}

    found = acquisition.maximize(jax.random.key(0), score, acquisition.box([0], [3]), has_aux=True)
    np.testing.assert_allclose(found.aux["twice"], 2 * found.x)
    np.testing.assert_allclose(found.score, score(found.x)[0], atol=1e-6)
    assert (np.diff(found.score) <= 0).all() and found.is_peak.sum() == 8


def test_the_prior_is_a_density_and_weights_by_the_papers_formula():
    domain = acquisition.box([0, -0.5], [1, 2.5], np.array([False, True]))
    domain = domain._replace(categorical=jnp.array([False, True]))
    bumps = density.Density(jnp.array([[0.05, 1], [0.6, np.nan]]), jnp.array([0.1, 0.1]), 0.6)
    grid = jnp.array([[x, c] for x in np.arange(0.001, 1, 0.002) for c in range(3)])
    log_p = density.log_density(bumps, domain, grid)
    assert jnp.exp(log_p).mean() == pytest.approx(1, abs=1e-3)
    assert grid[log_p.argmax()].tolist() == pytest.approx([0.05, 1], abs=0.002)
    rate, decay = 0.7, np.exp(-2)
    expected = rate * np.exp(log_p) * decay + 1 - rate * decay
    np.testing.assert_allclose(np.exp(density.log_weight(log_p, rate * decay)), expected)
