import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.bilevel import Problem, study_objective
from lazygp_jax.numerics.precision import enable_x64


def log_of_penalty(params):
    return jnp.log(params["penalty"] * params.get("times", 1))


def test_derivatives_are_in_the_params_own_units(ridge):
    problem, exact = ridge()
    objective, wanted = study_objective(problem, log_of_penalty), exact(np.log(0.6))
    value, grad = objective({"penalty": 0.2, "times": 3, "name": "unused"})
    assert value == pytest.approx(wanted.value, rel=1e-8)
    assert grad == pytest.approx({"penalty": wanted.grad / 0.2}, rel=1e-6)


def test_wrt_chooses_the_derivatives(ridge):
    problem, exact = ridge()
    params = {"penalty": 0.5, "times": 2.0}
    assert list(study_objective(problem, log_of_penalty, wrt=["times"])(params)[1]) == ["times"]
    assert study_objective(problem, log_of_penalty, wrt=())(params) == pytest.approx(exact(0).value)
    with pytest.raises(ValueError, match="wrt names"):
        study_objective(problem, log_of_penalty, wrt="penalti")(params)
    with pytest.raises(ValueError, match="map them with to_hyper"):
        study_objective(problem)(params)


def test_float64_outlasts_its_context_and_pickling(ridge):
    problem, exact = ridge()
    with enable_x64(False):
        objective = study_objective(problem, log_of_penalty)
        value, grad = objective({"penalty": 1.0})
        assert cloudpickle.loads(cloudpickle.dumps(objective))({"penalty": 1.0}) == (value, grad)
    assert value == pytest.approx(exact(0).value, rel=1e-9)


def test_a_study_stores_derivatives_and_the_reason_for_a_failure():
    def inner(x, hyper):
        return hyper["a"] * x**2 / 2 - hyper["b"] * x

    study = lgp.Study({"a": lgp.Float(-2, 2), "b": lgp.Float(0, 1)}, direction="minimize", seed=0)
    for a, b in ((2.0, 1.0), (-1.0, 0.0), (-1.0, 1.0)):
        study.enqueue({"a": a, "b": b})
    problem = Problem(inner, lambda x, _: x, 0.0, {"a": 1.0, "b": 1.0})
    study.optimize(study_objective(problem), 3, progress=False)
    solved, stationary, unbounded = study.trials
    assert solved.grad == pytest.approx({"a": -0.25, "b": 0.5})
    assert stationary.state == "complete" and not stationary.grad
    assert unbounded.state == "failed" and "The inner solve" in unbounded.reason
