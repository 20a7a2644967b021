"""No step gives LAPACK a batch, since two batches at once can hang JAX's threads on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from lazygp_jax import bo
from lazygp_jax.numerics import linalg

KEY = jax.random.key(0)


def ranks_given_to_lapack(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @(?:lapack|blas)_.* : \(.*\) -> \(?tensor<([\dx]+)f", text)
    return {shape.count("x") for shape in shapes}


def test_the_check_sees_a_batch():
    assert ranks_given_to_lapack(jax.vmap(jnp.linalg.cholesky), jnp.ones((8, 48, 48))) == {3}


@pytest.mark.parametrize("n_searches", [None, 3])
def test_neither_a_fit_nor_a_climb_makes_a_batch(n_searches):
    def step(key):
        state = bo.init(key, jnp.zeros(2), jnp.ones(2), capacity=512)
        x = bo.ask(key, state)
        return bo.ask(key, bo.tell(state, x, x.sum()))

    if n_searches:
        assert ranks_given_to_lapack(jax.vmap(step), jax.random.split(KEY, n_searches)) == {2}
    else:
        assert ranks_given_to_lapack(step, KEY) == {2}


def test_batched_factors_and_inverses_are_scipys(x64):
    roots = np.random.default_rng(0).normal(size=(3, 136, 200))
    matrices = roots @ roots.transpose(0, 2, 1)
    lower = jax.vmap(linalg.cholesky)(matrices)
    inverse = jax.vmap(linalg.triangular_inverse)(lower)
    for matrix, own, own_inverse in zip(matrices, lower, inverse, strict=True):
        expected = scipy.linalg.cholesky(matrix, lower=True)
        np.testing.assert_allclose(own, expected, atol=1e-10)
        np.testing.assert_allclose(own_inverse, scipy.linalg.inv(expected), atol=1e-10)
