import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import bo

LOWER, UPPER, CENTRE = np.array([-5.0, 0.0]), np.array([10.0, 8.0]), np.array([1.3, 3.0])


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


def search(key):
    def step(state, key):
        x = bo.ask(key, state)
        return bo.tell(state, x, jnp.where(x[0] > 8, jnp.nan, bowl(x))), None

    state = bo.init(key, LOWER, UPPER, capacity=20, integer=np.array([False, True]))
    return jax.lax.scan(step, state, jax.random.split(key, 20))[0]


def test_many_seeds_run_at_once_and_each_finds_the_minimum_despite_failures():
    states = jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(0), 4))
    x, y = jax.vmap(bo.best)(states)
    assert (y < 0.05).all()
    np.testing.assert_array_equal(x[:, 1], 3)
    assert ((states.x >= LOWER) & (states.x <= UPPER)).all()
    np.testing.assert_array_equal(states.x[..., 1], np.round(states.x[..., 1]))
    assert len(np.unique(states.x[:, 1, 0])) == 4


def test_a_full_search_and_a_wrong_shape_are_refused():
    state = bo.init(jax.random.key(0), LOWER, UPPER, capacity=1)
    with pytest.raises(ValueError, match="x"):
        bo.tell(state, np.zeros(3), 1.0)
    full = state._replace(model=state.model._replace(size=1))
    with pytest.raises(ValueError, match="larger capacity"):
        bo.tell(full, CENTRE, 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_study_and_init_ask_tell_fit_the_same_kernel_and_choose_the_same_point(seed, x64):
    study = lgp.Study(
        {"a": lgp.Float(-5, 10), "b": lgp.Float(0, 8)},
        direction="minimize",
        seed=seed,
        escape=False,
    )
    state = bo.init(jax.random.key(seed), LOWER, UPPER, capacity=16)
    distances = []
    for n in range(14):
        trial = study.ask()
        x = np.array([*trial.params.values()])
        if trial.origin == "model":
            fit = study.snapshot().record.history.fit
            assert fit.n == state.fitted
            np.testing.assert_allclose(
                state.model.kernel.lengthscale, fit.scales(study.space), rtol=0.02
            )
            if n % 2:  # on the other turns `bo` asks for a margin, in place of escapes
                distances.append(
                    abs((bo.ask(jax.random.key(n), state) - x) / (UPPER - LOWER)).max()
                )
        state = bo.tell(state, x, bowl(x))
        study.tell(trial, float(bowl(x)))
    assert len(distances) == 5 and max(distances) < 0.01
