import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lazygp_jax as lgp
from lazygp_jax import gp
from lazygp_jax.gp import multikernel

STEEP = np.array([1, 0.999, 0.6, 0.175, 0.1751, 0.03, 0.004, 0.0005])


def penalty_curve(x):
    return 134 + 3 * np.log(x / 0.003) ** 2, 6 * np.log(x / 0.003) / x


def mean_of(x, y, slopes, **options):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, **options)
    for place, value, slope in zip(x, y, slopes, strict=True):
        study.add({"x": place}, value, grad={"x": slope})
    return lambda at: study.predict([{"x": place} for place in at]).median


def test_the_presets_mean_passes_through_a_penalty_curve_and_stays_near_it():
    y, slopes = penalty_curve(STEEP)
    mean, between = mean_of(STEEP, y, slopes, preset="accsmbo"), np.geomspace(5e-4, 1, 250)
    np.testing.assert_allclose(mean(STEEP), y, atol=1e-6 * np.ptp(y), rtol=0)
    assert np.abs(mean(between) - penalty_curve(between)[0]).max() < np.ptp(y)


@pytest.mark.usefixtures("x64")
def test_at_the_papers_own_width_the_exact_solution_swings_far_beyond_the_values():
    x = np.array([1, 1e-5, 1e-3, 0.01, 0.03])
    y, slopes = penalty_curve(x)
    arguments = gp.Kernel(0.5**0.5, family="rbf"), x[:, None], y, slopes[:, None], x > 0
    solve = jax.jit(multikernel.solve, static_argnames="damp")
    exact, damped = solve(*arguments, damp=False), solve(*arguments)
    assert exact.swing > 1000 and damped.swing < 10 and damped.value_error < 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_equations_2_and_3_hold_with_near_duplicates(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.01, 0.99, rng.integers(4, 12))
    x = np.append(x, x[:4] + np.array([1e-3, 1e-5, 1e-8, 0]))
    heights, rates, phases = rng.normal(size=3), rng.uniform(1, 12, 3), rng.uniform(0, 6, 3)
    angles = x[:, None] * rates + phases
    y, slopes = np.sin(angles) @ heights, np.cos(angles) @ (heights * rates)
    mean, step = mean_of(x, y, slopes, preset="accsmbo"), 1e-5
    np.testing.assert_allclose(mean(x), y, atol=1e-5 * np.ptp(y), rtol=0)
    found = (mean(x + step) - mean(x - step)) / (2 * step)
    np.testing.assert_allclose(found, slopes, atol=0.01 * np.abs(slopes).max(), rtol=0)


@pytest.mark.parametrize("seed", range(8))
def test_equation_2_holds_over_five_decades(seed):
    x = 10 ** np.random.default_rng(seed).uniform(-5, 0, 5 + 4 * seed)
    y, slopes = penalty_curve(x)
    mean = mean_of(x, y, slopes, preset="accsmbo")
    np.testing.assert_allclose(mean(x), y, atol=1e-3 * np.ptp(y), rtol=0)


@pytest.mark.usefixtures("x64")
def test_in_two_dimensions_it_is_the_papers_least_squares():
    x = 3 * np.random.default_rng(0).random((7, 2))
    y, gradients = np.sin(x).sum(1), np.cos(x)
    differences, distance = x[:, None] - x, cdist(x, x)
    first, second = np.exp(-(distance**2) / 2), distance**3
    by_first = (-differences * first[..., None]).transpose(0, 2, 1).reshape(14, 7)
    by_second = (3 * differences * distance[..., None]).transpose(0, 2, 1).reshape(14, 7)
    through = by_first @ np.linalg.inv(first)
    design, target = by_second - through @ second, gradients.ravel() - through @ y
    alpha = np.linalg.lstsq(design[1:], target[1:])[0]
    beta, at = np.linalg.solve(first, y - second @ alpha), x + 0.1
    expected = np.exp(-(cdist(at, x) ** 2) / 2) @ beta + cdist(at, x) ** 3 @ alpha

    state = gp.init(gp.Kernel(family="rbf"), x, y, capacity=10)
    slopes = jnp.pad(gradients, ((0, 3), (0, 0))).at[0, 0].set(np.nan)
    weights = jax.jit(multikernel.fit_trend)(state, state.y, slopes, state.used)
    np.testing.assert_allclose(multikernel.trend(state, weights, at), expected, rtol=1e-6)
