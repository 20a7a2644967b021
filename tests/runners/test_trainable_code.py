"""Training code as people write it has the curve in a population that it has in a plain loop."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import lazygp_jax as lgp
from lazygp_jax.runners.population.compiled import Compiled
from tests.support.resuming import PauseOnce

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SPACE = {"lr": lgp.Float(0.01, 0.3)}
STEPS = 4
X = np.linspace(-1, 1, 16, dtype=np.float32).reshape(8, 2)


def new(space=SPACE, **more):
    usual = {"max_steps": STEPS, "strategy": "random", "stopping": "none", "seed": 0}
    return lgp.Study(space, direction="minimize", **usual | more)


def tuned(job, n=3, space=SPACE, **more):
    study = new(space, **more)
    study.optimize(job, n, n_parallel=n, progress=False)
    return study


def assert_as_in_a_plain_loop(job, study, trials=None):
    for trial in trials or study.trials:
        assert trial.state == "complete", trial.traceback
        state = job.init(jax.random.key(trial.seed), trial.params)
        for index, (_, reported) in enumerate(trial.curve):
            extra = [] if job.data is None else [job.data]
            extra += [job.loader(index, trial.params, trial.seed)] if job.loader else []
            state, value = job.step(state, trial.params, *extra)
            assert reported == pytest.approx(float(value), rel=1e-3, abs=1e-6)


def zero(key, params):
    return jnp.float32(0)


@pytest.mark.parametrize("given", ["as data", "as a JAX array", "as a NumPy array"])
def test_data_is_held_once_and_is_in_no_compiled_code(given, monkeypatch):
    table = np.random.default_rng(0).random(50_000 + len(given))  # no other case has its size
    closed_over = jnp.asarray(table) if given == "as a JAX array" else table
    sizes = []
    advance = Compiled._advance

    def measured(self, *arguments):
        sizes.append(len(jax.jit(lambda *a: advance(self, *a)).lower(*arguments).as_text()))
        return advance(self, *arguments)

    def step(at, params, data=closed_over):
        rows = at.astype(int) + jnp.arange(params["batch"])
        return at + 1, params["lr"] * jnp.asarray(data)[rows].sum()

    monkeypatch.setattr(Compiled, "_advance", measured)
    job = lgp.Trainable(zero, step, data=table if given == "as data" else None)
    study = tuned(job, 6, SPACE | {"batch": [2, 3]})
    assert {trial.params["batch"] for trial in study.trials} == {2, 3}
    assert len({a.unsafe_buffer_pointer() for a in jax.live_arrays() if a.size == table.size}) == 1
    assert sizes and max(sizes) < table.size
    assert_as_in_a_plain_loop(job, study)


def shuffled(index, params, seed):
    return {"x": np.random.default_rng([seed, index]).random(3)}


def summing(total, params, data, batch):
    total = total + batch["x"] @ data
    return total, params["lr"] * total


@pytest.mark.parametrize("n_parallel", [1, 3])
def test_a_loader_gives_a_run_its_own_batches_in_company_and_after_a_pause(n_parallel):
    job = lgp.Trainable(zero, summing, data=X[:3, 0], loader=shuffled)
    study = new(stopping=PauseOnce(), grace_steps=1, resumable=True)
    study.optimize(job, 5, n_parallel=n_parallel, progress=False)
    assert any(trial._resumed_after for trial in study.trials)
    assert_as_in_a_plain_loop(job, study)


@pytest.mark.parametrize(
    ("faulty", "said"), [(lambda: {"x": np.ones(2)}, "float32[2]"), (lambda: 1 / 0, "ZeroDivision")]
)
def test_a_bad_batch_fails_only_its_run_which_keeps_its_earlier_steps(faulty, said):
    def loader(index, params, seed):
        assert index < STEPS
        return faulty() if index == 2 and params["lr"] == 0.25 else shuffled(index, params, seed)

    job = lgp.Trainable(zero, summing, data=X[:3, 0], loader=loader)
    study = new()
    study.enqueue({"lr": 0.25})
    study.optimize(job, 3, n_parallel=3, progress=False)
    failed, *others = study.trials
    assert said in failed.reason and failed.step == 2
    assert_as_in_a_plain_loop(job, study, others)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ({"loader": iter([])}, "an iterator cannot"),
        ({"data": {"x": "train.csv"}}, "pytree of arrays"),
        ({"cost": 3}, "function of the params"),
    ],
)
def test_bad_arguments_are_refused_before_any_trial(more, said):
    study = new()
    with pytest.raises(ValueError, match=said):
        study.optimize(lgp.Trainable(zero, summing, **more), 1)
    assert not study.trials


@pytest.mark.parametrize("source", ["numbers", "arrays", "in a scan", "one batch"])
def test_numbers_that_python_would_change_at_each_step_are_noticed(source):
    count = itertools.count()
    batches = iter([X]) if source == "one batch" else (X + i for i in count)

    def step(state, params):
        if source == "in a scan":
            return jax.lax.scan(lambda c, _: (c + next(count), None), state, length=2)[0], state
        return state, state + (next(count) if source == "numbers" else jnp.sum(next(batches)))

    with pytest.warns(UserWarning, match="loader="):
        tuned(lgp.Trainable(zero, step), 1)


def test_init_may_take_a_sample_from_an_iterator():
    batches = (X + i for i in itertools.count())
    job = lgp.Trainable(lambda key, p: 0 * jnp.sum(next(batches)), lambda s, p: (s + 1, s))
    assert tuned(job, 1).best.value == STEPS - 1


class Net(linen.Module):
    rate: float = 0.0

    @linen.compact
    def __call__(self, x):
        return linen.Dropout(self.rate, deterministic=False)(linen.Dense(2)(x))


def with_linen(make_optimiser):
    def init(key, params):
        model = Net(params.get("dropout", 0.25))
        weights = model.init({"params": key, "dropout": key}, X)
        return TrainState.create(apply_fn=model.apply, params=weights, tx=make_optimiser(params))

    @jax.jit
    def update(state):
        def loss(weights):
            rngs = {"dropout": jax.random.key(state.step)}
            return jnp.mean((state.apply_fn(weights, X, rngs=rngs) - X) ** 2)

        value, grads = jax.value_and_grad(loss)(state.params)
        return state.apply_gradients(grads=grads), value

    return lgp.Trainable(init, lambda state, params: update(state))


class Tied(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(2, 2, rngs=rngs)
        self.second = nnx.Linear(2, 2, rngs=rngs)
        self.second.kernel = self.first.kernel
        self.dropout = nnx.Dropout(0.25, rngs=rngs)

    def __call__(self, x):
        return self.second(self.dropout(self.first(x)))


def with_nnx(make_optimiser):
    def init(key, params):
        model = Tied(nnx.Rngs(key))
        return model, nnx.Optimizer(model, make_optimiser(params), wrt=nnx.Param)

    @nnx.jit
    def update(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: jnp.mean((m(X) - X) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    return lgp.Trainable(init, lambda state, params: (state, update(*state)))


OPTIMISERS = {
    "plain": lambda p: optax.adam(p["lr"]),
    "injected": lambda p: optax.inject_hyperparams(optax.sgd)(optax.linear_schedule(p["lr"], 0, 9)),
}


@pytest.mark.parametrize(
    ("library", "optimiser"), [(with_linen, "plain"), (with_nnx, "plain"), (with_nnx, "injected")]
)
def test_flax_holds_an_optimiser_with_a_traced_rate(library, optimiser):
    job = library(OPTIMISERS[optimiser])
    study = tuned(job, 2)
    last = study.trials[-1]
    assert_as_in_a_plain_loop(job, study, [last])
    state, fifth = job.step(job.load(study, last), last.params)  # what is loaded can train on
    assert 0 < fifth < last.curve[0][1] * 2


def test_only_the_floats_that_a_library_cannot_trace_become_static():
    def optimiser(params):
        return optax.sgd(optax.warmup_cosine_decay_schedule(0, params["lr"], 1, 9), params["beta"])

    job = with_linen(optimiser)
    space = SPACE | {"beta": lgp.Float(0.5, 0.9), "dropout": lgp.Float(0.1, 0.5)}
    with pytest.warns(UserWarning, match=r"static=\['lr', 'dropout'\]") as said:
        study = tuned(job, 2, space)
    assert len(said) == 1
    assert_as_in_a_plain_loop(job, study, study.trials[1:])
    assert job.load(study).step == STEPS


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg", "raw", "default rbg"])
def test_a_curve_is_its_own_with_any_kind_of_key(kind):
    def init(key, params):
        if kind == "raw":
            return jax.random.key_data(key)
        return key if kind == "default rbg" else jax.random.key(jax.random.bits(key), impl=kind)

    def step(key, params):
        key, own = jax.random.split(key)
        return key, jax.random.uniform(own)

    job = lgp.Trainable(init, step)
    with jax.default_prng_impl("rbg" if kind == "default rbg" else "threefry2x32"):
        study = tuned(job)
        assert_as_in_a_plain_loop(job, study)
        assert job.load(study).dtype == init(jax.random.key(0), {}).dtype


def test_runs_go_on_when_a_parameter_leaves_the_space():
    def edit(study, trial, step, metrics):
        study.change_space(SPACE)

    job = lgp.Trainable(zero, lambda s, p: (s + 1, p["lr"] + p.get("y", 0)))
    study = new(SPACE | {"y": lgp.Float(1, 2)})
    with pytest.warns(UserWarning, match="no longer in the space"):
        study.optimize(job, 4, n_parallel=2, on_step=edit, progress=False)
    assert [trial.value > 1 for trial in study.trials] == [True, True, False, False]


MESHES = """
import contextlib, jax
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests.runners.test_trainable_code import *
from lazygp_jax.runners.population.stack import Stack
seen, advance = set(), Stack.advance
def watched(self, inputs):
    seen.add(self.leaves[0].addressable_shards[0].data.shape)
    return advance(self, inputs)
Stack.advance = watched

for kind, is_set in [(AxisType.Explicit, True), (AxisType.Auto, True), (AxisType.Auto, False)]:
    mesh = jax.make_mesh((2,), ("model",), (kind,))
    columns = NamedSharding(mesh, P(None, "model"))
    shard = jax.lax.with_sharding_constraint if kind == AxisType.Auto else jax.sharding.reshard
    def init(key, params):
        return shard(jax.random.normal(key, (2, 4)), columns), key
    def step(state, params, x):
        loss, slope = jax.value_and_grad(lambda w: jnp.mean((x @ w) ** 2))(state[0])
        return (state[0] - params["lr"] * slope, state[1]), loss
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        job = lgp.Trainable(init, step, data=X)
        study = new(stopping=PauseOnce(), grace_steps=1, resumable=True)
        seen.clear()
        study.optimize(job, 4, n_parallel=3, progress=False)
        assert_as_in_a_plain_loop(job, study)
        assert seen == {(3, 2, 2)}, seen
        assert job.load(study)[0].sharding.is_equivalent_to(columns, 2)

job = lgp.Trainable(zero, summing, data=X[:3, 0], loader=shuffled)
seen.clear()
assert_as_in_a_plain_loop(job, tuned(job, 4))
assert seen == {(2,)}, seen
"""


@pytest.mark.slow
def test_a_sharded_model_stays_sharded():
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", MESHES], env=os.environ, cwd=root, check=True)
