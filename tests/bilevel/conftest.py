from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from lazygp_jax import bilevel


def _misfit(x, y, weights, hyper):
    return jnp.sum((x @ weights - y) ** 2)


def _penalised(x, y, weights, hyper):
    return _misfit(x, y, weights, hyper) + jnp.exp(hyper) * jnp.sum(weights**2)


def _ridge(seed=0, dtype=np.float64):
    """Ridge regression with one log penalty, and its closed form in NumPy."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 20)) * np.geomspace(1, 0.03, 20)
    y = x @ rng.normal(size=20) + 0.5 * rng.normal(size=60)
    a, b, held_a, held_b = x[:30], y[:30], x[30:], y[30:]

    def exact(hyper):
        matrix = a.T @ a + np.exp(hyper) * np.eye(20)
        weights = np.linalg.solve(matrix, a.T @ b)
        change = -np.exp(hyper) * np.linalg.solve(matrix, weights)
        misfit = held_a @ weights - held_b
        return SimpleNamespace(
            params=weights, change=change, value=misfit @ misfit, grad=2 * misfit @ held_a @ change
        )

    arrays = [jnp.asarray(array, dtype) for array in (a, b, held_a, held_b)]
    losses = Partial(_penalised, *arrays[:2]), Partial(_misfit, *arrays[2:])
    return bilevel.Problem(*losses, jnp.zeros(20, dtype), jnp.asarray(3.0, dtype)), exact


@pytest.fixture(scope="session")
def ridge():
    return _ridge


@pytest.fixture(autouse=True)
def _in_float64(x64):
    pass
