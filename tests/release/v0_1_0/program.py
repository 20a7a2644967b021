"""A user's program, written against release 0.1.0. It must keep working as it is."""

import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import optuna

import lazygp_jax as lgp
from lazygp_jax import acquisition, gp
from lazygp_jax.integrations.optuna import LazyGPSampler

space = {
    "lr": lgp.Float(1e-5, 1e-1, True),
    "layers": lgp.Int(1, 8, step=1),
    "act": lgp.Categorical(["relu", "gelu"]),
    "batch": lgp.Ordinal([16, 64]),
}


def train(params):
    return (math.log10(params["lr"]) + 3) ** 2 + abs(params["layers"] - 3)


def with_gradient(params):
    return train(params), {"lr": 2 * (math.log10(params["lr"]) + 3) / params["lr"] / math.log(10)}


def raises(kind, function, *arguments):
    try:
        function(*arguments)
    except kind:
        return True
    return False


study = lgp.Study(space, direction="minimize", seed=0, directory=sys.argv[1], kernel="matern32")
assert raises(ValueError, lambda: study.best)
seen = []
study.optimize(train, 12, callbacks=[lambda s, trial: seen.append(trial.id)], progress=False)
study.optimize(train, n_trials=2, n_parallel=2, progress=False)
with ThreadPoolExecutor(2) as pool:
    study.optimize(train, 2, n_parallel=2, executor=pool, timeout=600, progress=False)
study.optimize(train, 9, callbacks=[lambda s, trial: True], progress=False)
assert seen == list(range(12)) and [t.state for t in study.trials] == ["complete"] * 17

first, second, third = study.ask(3)
study.tell(first.id, 2.5, run_time=3)
study.tell(second, state="failed", reason="out of memory")
study.tell(third, state="lost")
assert (first.value, first.run_time, second.reason) == (2.5, 3, "out of memory")
assert (retry := study.ask()).origin == "retry" and retry.params == third.params
assert study.tell(retry, math.nan).state == "failed"
study.enqueue({"layers": 7})
assert study.tell(study.ask(), 9.0).params["layers"] == 7
known = study.add({"lr": 1e-3, "layers": 3, "act": "relu", "batch": 16}, -0.01)
assert study.best is known and lgp.Study.load(sys.argv[1]).best.id == known.id
median, lower, upper = study.predict([known.params])
assert lower[0] < median[0] < upper[0] and study.recommend().trial.state == "complete"
assert len(pickle.loads(pickle.dumps(study)).trials) == len(study.trials)
assert lgp.plots.convergence(study).data and set(lgp.plots.importances(study)) == set(space)

later = lgp.Study(space, direction="minimize", seed=1, prior=[study, {"layers": 3}], n_initial=9)
later.optimize(with_gradient, 3, progress=False)
assert set(later.best.grad) == {"lr"}
assert raises(
    lgp.ObjectiveError, lgp.Study(space, direction="maximize").optimize, lambda p: 1 / 0, 9
)
assert raises(lgp.SpaceExhausted, lgp.Study({"a": [1, 2]}, direction="maximize").ask, 3)

sampled = optuna.create_study(sampler=LazyGPSampler(seed=0, n_initial=9))
sampled.optimize(lambda trial: trial.suggest_float("x", -1, 1) ** 2, n_trials=4)
assert sampled.best_value < 1

x = jnp.linspace(0, 1, 6)[:, None]
y = (x[:, 0] - 0.3) ** 2
state = gp.init(gp.Kernel(0.5, family="rbf"), x[:5], y[:5], capacity=8)
state = gp.append(state, x[5], y[5])
found = acquisition.maximize(
    jax.random.key(0),
    lambda points: acquisition.upper_confidence_bound(*gp.predict(state, points), beta=0),
    acquisition.box(0, 1),
)
assert abs(found.x[0, 0] - 0.3) < 0.05
print("done")
