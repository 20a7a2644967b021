import flax.linen as nn
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import lazygp_jax as lgp
from lazygp_jax.bilevel import hypergradient
from lazygp_jax.objectives import bilevel as problems
from lazygp_jax.objectives import data

pytestmark = pytest.mark.usefixtures("x64")


def halves(x, y, rows=None):
    order = np.random.default_rng(0).permutation(len(y))[:rows]
    return [(x[part], y[part]) for part in np.array_split(order, 2)]


@pytest.fixture(scope="module")
def digits():
    x, y = load_digits(n_class=3, return_X_y=True)
    return x / 16, y


def logistic_by_sklearn(train, held_out, log_penalty, solver="newton-cholesky"):
    model = LogisticRegression(
        C=0.5 * np.exp(-log_penalty), fit_intercept=False, solver=solver, tol=1e-12
    )
    return log_loss(held_out[1], model.fit(*train).predict_proba(held_out[0]), normalize=False)


def kernel_ridge_by_sklearn(train, held_out, log_gamma, log_penalty):
    model = KernelRidge(kernel="rbf", gamma=np.exp(log_gamma), alpha=np.exp(log_penalty))
    return np.sum((model.fit(*train).predict(held_out[0]) - held_out[1]) ** 2)


def slope(function, at, step=1e-4):
    return float(function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix])
def test_logistic_regression_matches_finite_differences_of_sklearn(digits, convert):
    splits = halves(digits[0], digits[1] == 1)
    problem = problems.logistic_regression(*((convert(x), y) for x, y in splits))
    found = hypergradient(*problem[:3], {"log_penalty": -2.0})
    assert found.value == pytest.approx(logistic_by_sklearn(*splits, -2.0), rel=1e-7)
    wanted = slope(lambda h: logistic_by_sklearn(*splits, h), -2.0)
    assert found.grad["log_penalty"] == pytest.approx(wanted, rel=1e-6)


def test_sparse_data_is_never_made_dense():
    rows = np.arange(50_000)
    x = scipy.sparse.csr_array((np.ones(len(rows)), (rows, 10 * rows)))  # 200 GB if dense
    problem = problems.logistic_regression(*[(x, rows % 2)] * 2)
    assert sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem)) < 2e7
    assert hypergradient(*problem[:4]).converged


def test_kernel_ridge_matches_finite_differences_of_sklearn(digits):
    splits = halves(*digits, rows=200)
    problem = problems.kernel_ridge(*splits)
    assert problem.hyper0["log_gamma"] == pytest.approx(-np.log(64))
    found = hypergradient(*problem[:3], {"log_gamma": -3.0, "log_penalty": -4.0})
    assert found.value == pytest.approx(kernel_ridge_by_sklearn(*splits, -3, -4), rel=1e-7)
    wanted = {
        "log_gamma": slope(lambda h: kernel_ridge_by_sklearn(*splits, h, -4), -3),
        "log_penalty": slope(lambda h: kernel_ridge_by_sklearn(*splits, -3, h), -4),
    }
    assert found.grad == pytest.approx(wanted, rel=1e-6)


def test_a_penalty_for_each_weight_matches_finite_differences(digits):
    splits = halves(*digits)
    problem = problems.multinomial_regression(*splits)
    assert problem.hyper0["log_penalty"].shape == (64, 3)
    found = hypergradient(*problem[:4])
    grad = found.grad["log_penalty"]
    assert found.value == pytest.approx(logistic_by_sklearn(*splits, 0.0), rel=1e-7)
    assert grad.sum() == pytest.approx(
        slope(lambda h: logistic_by_sklearn(*splits, h), 0), rel=1e-6
    )
    direction = np.random.default_rng(0).normal(size=(64, 3))
    wanted = slope(
        lambda t: hypergradient(*problem[:3], {"log_penalty": t * direction}).value, 0, 1e-3
    )
    assert np.sum(grad * direction) == pytest.approx(wanted, rel=1e-4)


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(nn.tanh(nn.Dense(4)(x)))


def test_a_networks_weight_decays_match_finite_differences_and_can_be_tuned(digits):
    problem = problems.network_weight_decay(Network(), *halves(*digits, 200), jax.random.key(0))
    found = hypergradient(*problem[:4])
    assert found.converged and set(found.grad) == {"Dense_0", "Dense_1"}
    for layer, grad in found.grad.items():

        def loss(h, layer=layer):
            return hypergradient(*problem[:2], found.params, problem.hyper0 | {layer: h}).value

        assert grad == pytest.approx(slope(loss, 0.0, 1e-3), rel=1e-4)
    result = lgp.hoag(*problem, bounds=(-4, 4), damping=1e-2)
    assert result.converged and result.value < 0.7 * found.value


def test_hoag_finds_sklearns_best_penalty_on_real_sim(data_dir):
    splits = halves(*data.real_sim(data_dir)[:2])
    result = lgp.hoag(*problems.logistic_regression(*splits), bounds=(-12, 12))
    best = scipy.optimize.minimize_scalar(
        lambda h: logistic_by_sklearn(*splits, h, "liblinear"),
        bounds=(-12, 12),
        options={"xatol": 0.01},
    )
    assert result.converged and result.value == pytest.approx(best.fun, rel=1e-3)


def test_hoag_finds_sklearns_best_kernel_on_part_of_the_parkinson_data(data_dir):
    x, y = data.parkinsons(data_dir)[:2]
    splits = halves((x - x.mean(0)) / x.std(0), y, rows=500)
    result = lgp.hoag(*problems.kernel_ridge(*splits), bounds=(-12, 12))
    best = scipy.optimize.minimize(
        lambda h: kernel_ridge_by_sklearn(*splits, *h), [-3, -1], method="Nelder-Mead", tol=0.01
    )
    assert result.converged and result.value == pytest.approx(best.fun, rel=1e-3)


X, Y = np.eye(3), np.array([0, 1, 1])


def test_a_problem_takes_the_dtype_of_its_features():
    for make in (problems.logistic_regression, problems.kernel_ridge):
        problem = make((X.astype(np.float32), Y), (X, Y))
        assert problem.outer(problem.params0, problem.hyper0).dtype == np.float32


@pytest.mark.parametrize(
    ("make", "train", "message"),
    [
        (problems.logistic_regression, X, "must be a pair"),
        (problems.logistic_regression, (X, Y[:2]), "a row of features for each target"),
        (problems.logistic_regression, (X[:, :2], Y), "same columns"),
        (problems.logistic_regression, (X * np.nan, Y), "features of train must be finite"),
        (problems.logistic_regression, (X, ["a", "b", "a"]), "targets of train must be finite"),
        (problems.logistic_regression, (X, Y + 1), "0 and 1, or -1 and 1"),
        (problems.multinomial_regression, (X, Y - 1), "whole numbers from 0"),
        (problems.kernel_ridge, (scipy.sparse.csr_array(X), Y), "dense features"),
    ],
)
def test_mistakes_are_named(make, train, message):
    with pytest.raises(ValueError, match=message):
        make(train, (X, Y))
