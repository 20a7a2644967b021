import collections
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import lazygp_jax as lgp

SPACE = {"lr": lgp.Float(1e-3, 0.9, log=True)}


def init(key, params):
    return {"w": jax.random.normal(key, (params.get("width", 3),)) + 5, "key": key, "count": 0}


def step(state, params):
    key, own = jax.random.split(state["key"])
    w = state["w"] * (1 - params["lr"]) + 0.01 * jax.random.normal(own, state["w"].shape)
    return {"w": w, "key": key, "count": state["count"] + 1}, jnp.mean(w**2)


def alone(trial, steps=None):
    state, values = init(jax.random.key(trial.seed), trial.params), []
    for _ in range(steps or trial.step):
        state, value = step(state, trial.params)
        values.append(float(value))
    return state, values


def tuned(job, n, n_parallel=4, space=SPACE, **more):
    study = lgp.Study(space, **{"direction": "minimize", "seed": 0, "max_steps": 10} | more)
    study.optimize(job, n, n_parallel=n_parallel, progress=False)
    return study


def assert_curves_are_as_alone(study):
    for trial in study.trials:
        assert [k for k, _ in trial.curve] == list(range(1, trial.step + 1))
        np.testing.assert_allclose([v for _, v in trial.curve], alone(trial)[1], rtol=1e-3)


def test_runs_come_and_go_with_no_new_compilation_and_have_the_curves_that_they_would_alone():
    traces, compilations = collections.Counter(), []

    def counted(state, params):
        traces[params["width"]] += 1
        return step(state, params)

    job = lgp.Trainable(init, counted)
    study = tuned(job, 30, space=SPACE | {"width": [2, 5]}, strategy="random")
    assert {t.state for t in study.trials} == {"complete", "stopped"} and traces == {2: 3, 5: 3}
    assert_curves_are_as_alone(study)
    np.testing.assert_allclose(job.load(study)["w"], alone(study.best)[0]["w"], rtol=1e-3)
    assert job.load(study)["count"] == 10

    study = tuned(job, 8, space=SPACE | {"width": [2]}, strategy="random")

    def listen(event, seconds, **_):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        study.optimize(job, 20, n_parallel=4, progress=False)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compilations


def test_a_nan_fails_only_its_own_run_and_metrics_are_kept():
    def fragile(state, params):
        state, loss = step(state, params)
        return state, {"loss": loss * jnp.where(params["lr"] > 0.1, jnp.nan, 1), "w": state["w"][0]}

    more = {"direction": {"loss": "minimize"}, "stopping": "none", "strategy": "random"}
    study = tuned(lgp.Trainable(init, fragile), 12, **more)
    assert {t.state for t in study.trials} == {"complete", "failed"}
    for trial in study.trials:
        assert (trial.state == "failed") == (trial.params["lr"] > 0.1)
        if trial.state == "complete":
            assert trial.metrics["w"] == pytest.approx(float(alone(trial)[0]["w"][0]), rel=1e-3)


@pytest.mark.parametrize("damage", [None, b"not a checkpoint"])
def test_paused_runs_go_on_from_their_folders_or_else_catch_up(tmp_path, damage):
    more = {"resumable": True, "stopping": "halving", "strategy": "random", "directory": tmp_path}
    first = tuned(job := lgp.Trainable(init, step), 0, **more)
    for lr in (0.8, 0.5, *np.linspace(0.01, 0.02, 7)):  # the second ends up in the best third
        first.enqueue({"lr": lr})
    first.optimize(job, total_trials=2, progress=False)
    paused = first.trials[1]
    assert np.load(path := paused.directory / "state.npz")["step"] == paused.step == 1
    if damage:
        path.write_bytes(damage)
    study = tuned(lgp.Trainable(init, step), 9, **more)
    assert study.trials[1].step > 1
    assert_curves_are_as_alone(study)


def test_an_interrupted_population_goes_on_under_its_ids():
    def interrupt(study, trial, reached, metrics):
        if reached == 4:
            raise KeyboardInterrupt

    study = tuned(job := lgp.Trainable(init, step), 0, resumable=True)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(job, 4, n_parallel=4, on_step=interrupt, progress=False)
    study.optimize(job, total_trials=4, n_parallel=4, progress=False)
    assert [t.id for t in study.trials] == [0, 1, 2, 3] and study.best.step == 10
    assert_curves_are_as_alone(study)


def test_the_best_step_is_kept_in_the_users_dtype():
    def overshoot(x, params):
        return x + 1, jnp.abs(x + 1 - 4) + params["opt"]["lr"]

    job = lgp.Trainable(lambda key, params: jnp.zeros((), jnp.bfloat16), overshoot)
    found = job.load(tuned(job, 2, space={"opt": SPACE}, result="best"))
    assert (found, found.dtype) == (4, jnp.bfloat16)


@pytest.mark.parametrize(
    ("faulty", "said"),
    [
        (lambda s, p: step(s, p) if s["w"][0] > 0 else None, "TracerBoolConversionError"),
        (lambda s, p: s, "two things"),
        (lambda s, p: (s | {"w": s["w"][:1]}, 1.0), "state['w'] went from"),
        (lambda s, p: (s, s["w"]), "must be one number"),
    ],
)
def test_a_mistake_in_step_is_named(faulty, said):
    assert all(said in t.reason for t in tuned(lgp.Trainable(init, faulty), 2).trials)


def test_static_floats_may_branch_and_mistakes_in_the_call_are_refused():
    job = lgp.Trainable(init, lambda s, p: step(s, p) if p["lr"] > 0 else None, static=["lr"])
    study = tuned(job, 2, stopping="none")
    assert_curves_are_as_alone(study)
    with pytest.raises(ValueError, match="needs Study"):
        tuned(job, 1, max_steps=None)
    with pytest.raises(ValueError, match="static names 'lr'"):
        tuned(job, 1, space={"x": lgp.Float(0, 1)})
    with pytest.raises(ValueError, match="Leave out executor"):
        study.optimize(job, 1, gpus=[0])


X = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]


def optimiser(params):
    shape = optax.warmup_cosine_decay_schedule(0, 1, 2, 10)
    return optax.adam(lambda count: params["lr"] * shape(count))


def with_linen():
    model = linen.Dense(1)

    def start(key, params):
        weights = model.init(key, X)
        return TrainState(0, model.apply, weights, None, optimiser(params).init(weights))

    def update(state, params):
        loss, grads = jax.value_and_grad(lambda w: jnp.mean((model.apply(w, X) - X) ** 2))(
            state.params
        )
        return state.replace(tx=optimiser(params)).apply_gradients(grads=grads).replace(
            tx=None
        ), loss

    return start, update


def with_nnx():
    def start(key, params):
        model = nnx.Linear(1, 1, rngs=nnx.Rngs(key))
        return model, optimiser(params).init(model)

    def update(state, params):
        loss, grads = jax.value_and_grad(lambda m: jnp.mean((m(X) - X) ** 2))(state[0])
        changes, moments = optimiser(params).update(grads, state[1])
        return (optax.apply_updates(state[0], changes), moments), loss

    return start, update


@pytest.mark.parametrize("functions", [with_linen, with_nnx])
def test_flax_and_a_traced_schedule(functions):
    start, update = functions()
    study = tuned(job := lgp.Trainable(start, update), 4, strategy="random")
    state = start(jax.random.key(study.best.seed), study.best.params)
    for _ in range(10):
        state, loss = update(state, study.best.params)
    assert study.best.value == pytest.approx(float(loss), rel=1e-2)
    for kept, leaf in zip(*map(jax.tree.leaves, (job.load(study), state)), strict=True):
        np.testing.assert_allclose(kept, leaf, atol=1e-4)


SHARDED = """
from lazygp_jax.runners.population.stack import Stack
from tests.runners.test_population import *
seen, advance = set(), Stack.advance
def watched(self, values):
    seen.update((len(a.devices()), len(a.addressable_shards[0].data)) for a in self.leaves)
    return advance(self, values)
Stack.advance = watched
assert_curves_are_as_alone(tuned(lgp.Trainable(init, step), 14, 7, strategy="random"))
assert seen == {(4, 2)}, seen
seen.clear()
with jax.default_device(jax.devices()[2]):
    tuned(lgp.Trainable(init, step), 3, 3, strategy="random")
assert seen == {(1, 3)}, seen
"""


@pytest.mark.slow
def test_the_population_is_sharded_over_the_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | flags, cwd=root, check=True)
