import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.bilevel import Equation, Status, hypergradient


def outer_loss(problem, **options):
    solve = lgp.implicit_argmin(problem.inner, **options)
    return lambda hyper: problem.outer(solve(problem.params0, hyper), hyper)


def test_grad_under_jit_and_vmap_matches_the_closed_form(ridge):
    problem, exact = ridge()
    hypers = np.linspace(-12, 12, 9)
    grads = jax.jit(jax.vmap(jax.grad(outer_loss(problem))))(hypers)
    np.testing.assert_allclose(grads, [exact(h).grad for h in hypers], rtol=1e-6)


@given(seed=st.integers(0, 1000), hyper=st.floats(-10, 10), start=st.sampled_from([0, 1, 1e6]))
def test_hypergradient_matches_the_closed_form_from_any_start(ridge, seed, hyper, start):
    problem, exact = ridge(seed)
    found, wanted = hypergradient(*problem[:2], problem.params0 + start, hyper), exact(hyper)
    assert found.converged, found.explain()
    assert found.value == pytest.approx(wanted.value, rel=1e-6)
    assert found.grad == pytest.approx(wanted.grad, rel=1e-6)


def test_a_start_at_the_solution_counts_as_converged(ridge):
    problem, exact = ridge()
    found = hypergradient(*problem[:2], exact(0.0).params, 0.0)
    assert found.converged and found.inner.iterations == 1
    assert found.grad == pytest.approx(exact(0.0).grad, rel=1e-6)


def test_the_error_shrinks_with_the_tolerance(ridge):
    problem, exact = ridge()
    tolerances = np.geomspace(1e-2, 1e-10, 5)
    errors = np.array(
        [abs(hypergradient(*problem[:4], tolerance=t).grad - exact(3.0).grad) for t in tolerances]
    )
    assert np.all(np.diff(errors) < 0)
    assert np.all(errors < 30 * tolerances * abs(exact(3.0).grad))


def test_forward_mode_and_second_derivatives(ridge):
    problem, exact = ridge()
    solve = lgp.implicit_argmin(problem.inner)
    change = jax.jacfwd(lambda hyper: solve(problem.params0, hyper))(0.5)
    np.testing.assert_allclose(change, exact(0.5).change, rtol=1e-6, atol=1e-9)
    second = (exact(0.5 + 1e-5).grad - exact(0.5 - 1e-5).grad) / 2e-5
    assert jax.jit(jax.hessian(outer_loss(problem)))(0.5) == pytest.approx(second, rel=1e-6)


def test_pytrees_and_values_that_the_inner_loss_closes_over():
    def total(hyper, target, index):
        def inner(params, hyper):
            pull = jnp.sum((params["w"] - target[index]) ** 2) + hyper["a"] * params["w"].sum()
            return pull + (params["rest"][0] - hyper["b"][0] ** 2) ** 2

        params = lgp.implicit_argmin(inner)({"w": jnp.zeros((2, 3)), "rest": (0,)}, hyper)
        return params["w"].sum() + params["rest"][0]

    grad = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, None, 0)))
    by_hyper, by_target = grad({"a": 1.0, "b": [3.0]}, jnp.ones(2), jnp.arange(2))
    np.testing.assert_allclose([by_hyper["a"], by_hyper["b"][0]], [[-3, -3], [6, 6]], rtol=1e-8)
    np.testing.assert_allclose(by_target, 6 * np.eye(2), atol=1e-8)


def test_a_nonlinear_equation_whose_newton_steps_overshoot():
    solve = lgp.implicit_argmin(Equation(lambda x, hyper: jnp.arctan(x - hyper**2)))
    value, grad = jax.value_and_grad(lambda h: solve(jnp.zeros(2), h).sum())(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose([value, *grad], [13, 4, 6], rtol=1e-8)


def test_an_asymmetric_equation_is_not_given_a_symmetric_ones_gradient():
    matrix = np.array([[2.0, 0.1], [0.0, 1.0]])
    equation = Equation(lambda x, hyper: matrix @ x - hyper)
    solve = lgp.implicit_argmin(equation)
    by_grad = jax.grad(lambda h: solve(jnp.zeros(2), h)[0])(jnp.ones(2))
    found = hypergradient(equation, lambda x, _: x[0], jnp.zeros(2), jnp.ones(2))
    np.testing.assert_allclose([by_grad, found.grad], [np.linalg.inv(matrix)[0]] * 2, rtol=1e-6)


def test_lbfgs_crosses_a_curved_valley_and_backs_away_from_nan():
    def inner(x, hyper):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (hyper - x[0]) ** 2 + 0 * jnp.log(1.3 - x[1])

    found = hypergradient(inner, lambda x, _: x[1], jnp.array([-1.2, 1.0]), 1.1)
    np.testing.assert_allclose([found.value, found.grad], [1.21, 2.2], rtol=1e-6)


def test_float32_stays_float32_and_takes_tiny_cotangents(ridge):
    problem, exact = ridge(dtype=np.float32)
    loss = outer_loss(problem)
    scaled = jax.jit(jax.value_and_grad(lambda hyper, scale: scale * loss(hyper)))
    for scale in (1.0, 1e-25):
        value, grad = scaled(problem.hyper0, scale)
        assert value.dtype == grad.dtype == np.float32
        assert float(grad) / scale == pytest.approx(exact(3.0).grad, rel=1e-3)


def gradient_descent(steps):
    def solver(inner, params, hyper, tolerance):
        def step(_, params):
            return optax.apply_updates(params, -0.01 * jax.grad(inner)(params, hyper))

        return jax.lax.fori_loop(0, steps, step, params)

    return solver


def test_another_solver_is_used_and_checked(ridge):
    problem, exact = ridge()
    thorough, hasty = (outer_loss(problem, solver=gradient_descent(n)) for n in (200, 2))
    assert jax.grad(thorough)(3.0) == pytest.approx(exact(3.0).grad, rel=1e-6)
    assert np.isnan(jax.grad(hasty)(3.0))


def test_an_unfinished_solve_gives_nan_and_says_why(ridge):
    problem, _ = ridge()
    value, grad = jax.value_and_grad(outer_loss(problem, max_iterations=4))(3.0)
    assert np.isfinite(value) and np.isnan(grad)
    assert np.isfinite(jax.grad(outer_loss(problem, max_iterations=4, strict=False))(3.0))
    solve = lgp.implicit_argmin(problem.inner, max_iterations=4, with_report=True)
    params, report = solve(problem.params0, 3.0)
    assert report.status == Status.NOT_CONVERGED
    assert report.residual == pytest.approx(np.linalg.norm(jax.grad(problem.inner)(params, 3.0)))
    assert f"did not converge: residual {report.residual:.2g}" in report.explain()


def saddle(x, hyper):
    return x[0] ** 2 + hyper[0] * x[1] ** 2 / 2 - hyper[1] * x[1]


def test_only_the_members_of_a_batch_without_a_definite_hessian_get_nan():
    hypers, start = jnp.array([[2.0, 0.0], [-1.0, 0.0], [0.0, 0.0]]), jnp.zeros(2)
    solve = lgp.implicit_argmin(saddle)
    grads = jax.vmap(jax.grad(lambda hyper: solve(start, hyper)[1]))(hypers)
    np.testing.assert_allclose(grads[:, 1], [0.5, np.nan, np.nan])
    found = jax.vmap(lambda hyper: hypergradient(saddle, lambda x, _: x[1], start, hyper))(hypers)
    assert list(found.linear.status) == [Status.CONVERGED] + 2 * [Status.NOT_POSITIVE_DEFINITE]
    assert found.explain().count("not positive definite: residual 1 ") == 2


def test_damping_is_added_to_the_hessian():
    solve = lgp.implicit_argmin(saddle, damping=5.0)
    grad = jax.grad(lambda hyper: solve(jnp.zeros(2), hyper)[1])(jnp.array([-1.0, 0.0]))
    assert grad[1] == pytest.approx(1 / 4)


def test_nan_and_an_unbounded_loss_are_reported(ridge):
    problem, _ = ridge()
    assert hypergradient(*problem[:3], np.nan).inner.status == Status.NOT_FINITE
    unbounded = hypergradient(saddle, lambda x, _: x[1], jnp.ones(2), jnp.array([-1.0, 0.0]))
    assert not unbounded.inner.converged


@pytest.mark.parametrize(
    ("inner", "params", "options", "message"),
    [
        (lambda x, h: x * h, np.ones(2), {}, "one number.*Equation"),
        (Equation(lambda x, h: x.sum()), np.ones(2), {}, "shapes of params"),
        (saddle, {}, {}, "params0 is empty"),
        (saddle, {"w": "one"}, {}, "real numbers"),
        (saddle, np.ones(2), {"tolerance": 2}, "below 1"),
        (saddle, np.ones(2), {"damping": -1}, "damping must be"),
        (saddle, np.ones(2), {"max_iterations": 0}, "max_iterations must be"),
        (saddle, np.ones(2), {"solver": "lbfgs"}, "solver must be a function"),
        (saddle, np.ones(2), {"solver": lambda f, x, h, t: (x, 0)}, "params alone"),
    ],
)
def test_mistakes_are_named(inner, params, options, message):
    with pytest.raises(ValueError, match=message):
        lgp.implicit_argmin(inner, **options)(params, np.ones(2))
