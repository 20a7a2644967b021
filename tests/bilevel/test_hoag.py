import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st
from jax.tree_util import Partial

import lazygp_jax as lgp
from lazygp_jax import bilevel
from lazygp_jax.bilevel import HoagOptions, Problem, Status, hoag_init, hoag_step

BOUNDS = (-12, 12)


def best(exact):
    return scipy.optimize.minimize_scalar(lambda h: exact(h).value, bounds=(-4, 4))


def twice_the_penalty(hyper):
    return 2 * jnp.exp(hyper)


MU = Partial(twice_the_penalty)


# In these, a long step lands where the estimate of μ is far too high, so the gradient is wrong.
@example(seed=0, start=10.0)
@example(seed=2, start=10.0)
@example(seed=14, start=5.0)
@given(seed=st.integers(0, 1000), start=st.floats(-3, 12))
def test_it_settles_at_a_stationary_point_without_being_told_mu(ridge, seed, start):
    problem, exact = ridge(seed)
    result = lgp.hoag(*problem[:3], start, bounds=BOUNDS)
    here = exact(float(result.hyper))
    assert result.converged, result.message
    assert result.value == pytest.approx(here.value, rel=1e-3)
    nearby = np.clip(float(result.hyper) + np.array([-0.1, 0.1]), *BOUNDS)
    assert here.value <= min(exact(hyper).value for hyper in nearby) * (1 + 1e-6)
    assert np.linalg.norm(result.params - here.params) < 1e-2 * np.linalg.norm(here.params)


@pytest.mark.parametrize(
    ("schedule", "third"),
    [("exponential", 0.081), ("quadratic", 0.1 / 9), ("cubic", 0.1 / 27), ("exact", 1e-12)],
)
def test_the_papers_method_converges_on_each_schedule(ridge, schedule, third):
    problem, exact = ridge()
    result = lgp.hoag(*problem[:4], MU, rule="paper", schedule=schedule, hyper_tolerance=1e-3)
    assert result.converged
    assert result.hyper == pytest.approx(best(exact).x, abs=1e-2)
    assert result.history.tolerance[2] == pytest.approx(third)
    assert abs(result.history.hyper[1] - result.history.hyper[0]) == pytest.approx(1)


def test_the_papers_tolerance_bounds_the_inner_error_and_the_gradients(ridge):
    """Step (i) and Theorem 1, along a run."""
    problem, exact = ridge()
    problem = problem._replace(strong_convexity=MU)
    state, sizes = hoag_init(problem, BOUNDS), []
    for _ in range(100):
        state, info = hoag_step(problem, state, HoagOptions(rule="paper"))
        wanted = exact(float(info.hyper))
        assert np.linalg.norm(state.params - wanted.params) <= info.tolerance
        assert abs(info.grad - wanted.grad) <= 10 * info.tolerance
        sizes.append(float(state.stride.size))
    assert set(np.round(np.divide(sizes[1:], sizes[:-1]), 9)) <= {0.5, 1.05}
    assert max(sizes) > 2 * sizes[0]  # Eq. 3 as printed would only ever halve it


def test_warm_starts_save_iterations(ridge):
    problem, _ = ridge()
    history = lgp.hoag(*problem[:4], MU, rule="paper", schedule="exact").history
    cold = bilevel.hypergradient(*problem[:3], history.hyper[-1], tolerance=1e-12)
    assert history.inner.iterations[-1] < cold.inner.iterations
    assert history.linear.iterations[-1] < cold.linear.iterations


def test_iterative_differentiation_finds_the_same_gradients(ridge):
    problem, exact = ridge()
    result = lgp.hoag(*problem, method="iterative", bounds=BOUNDS)
    wanted = [exact(hyper).grad for hyper in result.history.hyper]
    np.testing.assert_allclose(result.history.grad, wanted, atol=1e-5)
    assert result.converged and result.value == pytest.approx(best(exact).fun, rel=1e-4)


def test_iterative_differentiation_reports_a_derivative_that_has_not_converged(ridge):
    problem, exact = ridge()
    with pytest.warns(RuntimeWarning, match="linear solve did not converge"):
        lgp.hoag(*problem[:2], exact(3.0).params, problem.hyper0, method="iterative", max_steps=1)


def test_init_and_step_run_under_scan_and_vmap_in_float32_without_callbacks(ridge):
    problem, exact = ridge(dtype=np.float32)

    def run(start):
        state = hoag_init(problem._replace(hyper0=start), BOUNDS)
        return jax.lax.scan(lambda state, _: hoag_step(problem, state), state, length=25)[0]

    starts = jnp.array([-2.0, 3.0, 8.0], jnp.float32)
    lowered = jax.jit(jax.vmap(run)).lower(starts)
    states = lowered.compile()(starts)
    assert "callback" not in lowered.as_text()
    assert {leaf.dtype.name for leaf in jax.tree.leaves(states)} == {"float32", "int32"}
    np.testing.assert_allclose(states.hyper, best(exact).x, atol=0.02)


def scaled(factor, loss, params, hyper):
    return factor * loss(params, hyper)


def test_the_scale_of_the_losses_does_not_matter(ridge):
    problem, exact = ridge()
    for factor in (1e-8, 1e8):
        losses = [Partial(scaled, factor, loss) for loss in problem[:2]]
        assert lgp.hoag(*losses, *problem[2:4]).hyper == pytest.approx(best(exact).x, abs=0.02)


def test_given_constants_are_used(ridge):
    problem, exact = ridge()
    result = lgp.hoag(*problem[:4], 1e-3, lipschitz=10.0)
    assert result.converged and result.hyper == pytest.approx(best(exact).x, abs=0.02)
    assert result.history.inner.iterations[1] > lgp.hoag(*problem).history.inner.iterations[1]


def follow(params, hyper):
    return sum(jnp.sum((params[name] - hyper[name]) ** 2) for name in params)


def test_each_leaf_keeps_to_its_own_bounds():
    def outer(params, hyper):
        return jnp.sum((params["a"] - jnp.array([-5.0, 0.5])) ** 2) + (params["b"] - 5) ** 2

    start = {"a": np.zeros(2), "b": 9}
    result = lgp.hoag(follow, outer, start, start, bounds=(-1, {"a": 1, "b": 2}))
    assert result.converged
    np.testing.assert_allclose([*result.hyper["a"], result.hyper["b"]], [-1, 0.5, 2], atol=0.01)
    assert result.history.hyper["b"].max() == 2 and result.history.hyper["a"].min() == -1


def test_it_backs_out_of_a_region_of_nan():
    def outer(params, hyper):
        return jnp.sqrt(1 + (params["a"] - 4) ** 2) + 0 * jnp.sqrt(4.5 - hyper["a"])

    result = lgp.hoag(follow, outer, {"a": 0.0}, {"a": 0.0})
    assert np.isnan(result.history.value).any()
    assert result.converged and result.hyper["a"] == pytest.approx(4, abs=0.02)


def test_a_hessian_that_is_not_positive_definite_is_reported():
    with pytest.warns(RuntimeWarning, match="not positive definite: residual 1 "):
        result = lgp.hoag(lambda x, h: h * x - x**2, lambda x, h: x, 0.0, 0.0)
    assert not result.converged and np.isnan(result.value) and result.hyper == 0
    assert set(result.history.linear.status) == {Status.NOT_POSITIVE_DEFINITE}


def test_unfinished_solves_are_reported(ridge):
    problem, _ = ridge()
    with pytest.warns(RuntimeWarning, match="inner solve did not converge: residual"):
        result = lgp.hoag(*problem, max_iterations=2, max_steps=3)
    assert not result.converged and not result.history.inner.converged.any()


def test_a_callback_ends_the_run(ridge):
    result = lgp.hoag(*ridge()[0], callback=lambda state, info: state.n_steps == 2)
    assert len(result.history.value) == 2 and not result.converged


def test_data_that_a_function_closes_over_is_read_anew():
    target = np.zeros(1)

    def outer(params, hyper):
        return jnp.sum((params["a"] - target) ** 2)

    for value in (2.0, -3.0):
        target = np.full(1, value)
        result = lgp.hoag(follow, outer, {"a": 0.0}, {"a": 0.0})
        assert result.hyper["a"] == pytest.approx(value, abs=0.02)


def test_a_step_is_traced_once():
    traces = []

    def outer(params, hyper):
        traces.append(None)
        return (params["a"] - 1) ** 2

    problem = Problem(follow, outer, {"a": 0}, {"a": 0})
    state, _ = hoag_step(problem, hoag_init(problem))
    first = len(traces)
    for schedule in ("exponential", "cubic"):
        state, _ = hoag_step(problem, state, HoagOptions(schedule=schedule))
    assert len(traces) == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, -1)}, "at most its upper"),
        ({"bounds": 12}, "must be a pair"),
        ({"bounds": ({"x": 0}, 1)}, "must be a pair"),
        ({"schedule": "linear"}, "schedule must be one of"),
        ({"strong_convexity": 0}, "above 0"),
        ({"lipschitz": -1}, "lipschitz must be"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"outer": lambda params, hyper: params}, "outer must return one number"),
        ({"inner": None}, "inner must be a function"),
    ],
)
def test_mistakes_are_named(ridge, options, message):
    with pytest.raises(ValueError, match=message):
        lgp.hoag(**ridge()[0]._asdict() | options)


def distance(w, hyper):
    return jnp.sum((w - 1) ** 2)


def one_sgd_step(inner, w, hyper, tolerance):
    return w - jnp.exp(hyper["lr"]) * jax.grad(inner)(w, hyper)


def test_a_setting_that_only_the_solver_uses_is_said_to_be_untuned():
    arguments = distance, distance, jnp.zeros(2), {"lr": -3.0}
    with pytest.warns(RuntimeWarning, match=r"gradient by hyper\['lr'\] was always 0"):
        result = lgp.hoag(*arguments, solver=one_sgd_step, max_steps=5)
    assert "Settled" not in result.message and "max_iterations" not in result.message
    with pytest.warns(RuntimeWarning, match="your solver left"):
        advised = lgp.hoag(*arguments, solver=one_sgd_step, max_steps=2, method="iterative")
    assert advised.hyper["lr"] > -3 and "always 0" not in advised.message


def test_an_unused_hyperparameter_is_named_beside_one_that_is_tuned():
    def inner(w, hyper):
        return jnp.sum((w - hyper["used"]) ** 2)

    with pytest.warns(RuntimeWarning, match=r"by hyper\['spare'\] was"):
        result = lgp.hoag(inner, distance, jnp.zeros(2), {"used": 0.0, "spare": 0.0})
    assert result.hyper["used"] == pytest.approx(1, abs=0.02)
