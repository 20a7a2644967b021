import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct

from lazygp_jax.numerics import lbfgs

pytestmark = pytest.mark.usefixtures("x64")


def test_the_direction_is_scipys_as_the_ring_fills_wraps_and_skips():
    rng, size = np.random.default_rng(0), 20
    memory = lbfgs._empty_memory(jnp.zeros(size))
    pairs = []
    for _ in range(3 * lbfgs._SLOTS):
        step, gradient = rng.normal(size=(2, size))
        pairs.append((step, step * rng.uniform(0.1, 10, size)))
        memory = lbfgs._remember(memory, *pairs[-1], jnp.asarray(True))
        memory = lbfgs._remember(memory, step, step * np.nan, jnp.asarray(False))
        steps, changes = np.swapaxes(pairs[-lbfgs._MEMORY :], 0, 1)
        scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        expected = -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(gradient)
        np.testing.assert_allclose(lbfgs._direction(memory, gradient), expected, rtol=1e-9)
