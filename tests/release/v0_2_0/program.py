"""A user's program, written against release 0.2.0. It must keep working as it is."""

import csv
import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optuna
from ruamel.yaml import YAML

import lazygp_jax as lgp
from lazygp_jax import gp
from lazygp_jax.exchange import configspace
from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
quiet = {"progress": False}


def loss(params):
    return abs(params["x"] - 0.3) + abs(params.get("y", 0.5) - 0.6)


def train(params):
    for epoch in range(1, 7):
        yield loss(params) + 0.25 / epoch


def fit(params):
    for epoch, value in enumerate(train(params), 1):
        if lgp.report(value, step=epoch):
            break
    return value


def sized(params):
    return {"loss": loss(params), "size": 10 * params["x"]}


def refused(function, *arguments):
    try:
        function(*arguments)
    except ValueError:
        return True
    return False


def lazygp(*words):
    command = [sys.executable, "-m", "lazygp_jax.cli", *words]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


# Early stopping: a generator, a callback, and ask, report and tell.
study = lgp.Study(space, direction="minimize", max_steps=6, grace_steps=1, seed=0, directory="exp")
assert study.best_so_far is None and lgp.report(1.0) is False
study.optimize(train, total_steps=30, timeout="1h", **quiet)
assert 30 <= study.steps_used < 36 and study.max_steps == 6
study.optimize(fit, total_trials=len(study.trials) + 2, **quiet)
assert {t.state for t in study.trials} == {"complete", "stopped"}
assert study.best.curve == list(enumerate(train(study.best.params), 1)) and study.best.step == 6
version, planned = study.version, study.suggest()
with study.locked():
    cut = study.ask()
    assert study.report(cut, 1, 0.5) is False
assert cut.params == planned.params and study.version != version
median, lower, upper = study.forecast(cut)
assert lower <= median <= upper and cut.prediction.lower <= cut.prediction.median
assert study.tell(cut, state="stopped").value is None and cut.curve == [(1, 0.5)]
study.enqueue({"x": 0.9})
short = study.ask()
study.report(short.id, 1, 0.75)
assert study.tell(short).value == 0.75

# A state and an origin are plain text, wherever they go.
state, origin = short.state, short.origin
assert state == "complete" and state in {"complete"} and {"complete": 1}[state] == 1
assert str(state) == f"{state}" == "%s" % state == "".join([state]) == "complete"  # noqa: UP031
assert f"{state:>9}|{origin}" == " complete|enqueued" and state.upper() == "COMPLETE"
assert repr([state, origin]) == "['complete', 'enqueued']" and "state='complete'" in repr(short)
assert json.dumps({state: origin}) == '{"complete": "enqueued"}'
for kind in ("safe", "rt"):
    row = {"state": state, "origin": origin, "direction": study.direction, "params": short.params}
    YAML(typ=kind).dump(row, text := io.StringIO())
    assert "state: complete" in text.getvalue() and YAML(typ="safe").load(text.getvalue()) == row

# Snapshots, copies and plots.
now, then = study.snapshot(), study.snapshot(cut.id)
assert now.chosen is None and then.chosen.params == cut.params and now.directory == study.directory
assert list(then.record.trials) == list(range(cut.id)) and now.forecast(cut) == study.forecast(cut)
assert now.notices() == study.notices() and now.pressed_bounds() == study.pressed_bounds()
assert study.snapshot(reuse=now).settings.plain() == study.settings.plain()
assert lgp.Study.load("exp", read_only=True).best.id == study.best.id
twin = lgp.Study.create("twin", study.settings)
results = [{"params": {"x": x, "y": 0.5}, "value": x, "curve": [(1, 2), (6, x)]} for x in (0, 2)]
inside, outside = twin.add_all(results, outside=True)
assert (inside.origin, outside.curve, twin.seed) == ("imported", [(1, 2), (6, 2)], 0)
twin.delete(outside)
assert [t.id for t in twin.trials] == [inside.id]
twin.clear()
assert twin.trials == []
assert lgp.plots.curves(study).data and lgp.plots.slice(study, "x", through={"y": 0.5}).data

# Export and import.
lazygp("export", "-C", "exp", "--out", "trials.csv")
with open("trials.csv", newline="") as file:
    rows = list(csv.DictReader(file))
assert (rows[cut.id]["state"], json.loads(rows[cut.id]["curve"])) == ("stopped", [[1, 0.5]])
lazygp("import", "-C", "twin", "trials.csv")
exported = json.loads(lazygp("exp", "-C", "twin", "--json"))
assert [t["state"] for t in exported["trials"]] == [t.state for t in study.trials]
assert exported["best"]["value"] == study.best.value

# Metrics, constraints and several objectives.
limits = ["size <= 4", "x + y <= 1.5"]
limited = lgp.Study(space, direction={"loss": "minimize"}, constraints=limits, seed=0)
limited.optimize(sized, 6, **quiet)
assert all(t.params["x"] + t.params["y"] <= 1.5 for t in limited.trials)
assert limited.add({"x": 0.9, "y": 0.1}, {"loss": -1, "size": 9}).feasible is False
assert limited.best.feasible and limited.best.value == limited.best.metrics["loss"] >= 0
assert limited.constraints == limits and limited.objectives == ("loss",)
assert refused(limited.tell, waiting := limited.ask(), {"size": 1}) and waiting.state == "running"
assert lgp.plots.convergence(limited, metric="size").data

direction = {"loss": "minimize", "size": "maximize"}
both = lgp.Study(space, direction=direction, thresholds={"loss": 1}, seed=0)
both.optimize(sized, 5, **quiet)
losses = [t.metrics["loss"] for t in both.front]
assert losses and losses == sorted(losses) and both.front[0].value is None
assert refused(lambda: both.best) and (both.direction, both.thresholds) == (direction, {"loss": 1})
assert both.predict([{"x": 0.5, "y": 0.5}])["size"].median.shape == (1,)
assert lgp.plots.front(both, "size", "loss").data and lgp.plots.hypervolume(both).data

# Conditions, a changed space and ConfigSpace files.
branches = {"x": lgp.Float(0, 1), "on": ["a", "b"], "n": lgp.Int(1, 3, when={"on": "a"})}
tree = lgp.Study(branches, direction="minimize", strategy="random", seed=0, directory="tree")
tree.optimize(loss, 6, **quiet)
assert {("n" in t.params, t.params["on"]) for t in tree.trials} == {(True, "a"), (False, "b")}
tree.change_space(branches | space | {"on": "b"}, earlier={"y": 0.5}, constraints=["y > 0.25"])
assert tree.trials[0].params["y"] == 0.5 and set(tree.ask().params) == {"x", "y", "on"}
tree.optimize(lambda params: 1 / 0, 1, **quiet)
assert "ZeroDivisionError" in tree.trials[-1].traceback
choice = {"name": "on", "type": "categorical", "choices": ["a", "b"]}
number = {"name": "x", "type": "uniform_float", "lower": 0, "upper": 1}
condition = {"type": "EQ", "child": "x", "parent": "on", "value": "a"}
content = {"hyperparameters": [choice, number], "conditions": [condition]}
Path("space.json").write_text(json.dumps(content))
read, constraints = configspace.read("space.json")
assert read["x"].when == {"on": ["a"]} and not constraints


# Parts of one's own.
class Strategy:
    def suggest(self, history, rng):
        self.history = history
        return history.space.from_unit(rng.random(len(history.space)))


def second_step(curve, history):
    assert set(curve.params) == {"x", "y"} and curve.losses[-1] < 0  # its sign is changed
    return history.best_loss < math.inf and curve.steps == [1, 2] and "far behind"


strategy, parts = Strategy(), {"stopping": second_step}
own = lgp.Study(
    space, direction="maximize", max_steps=6, directory="own", strategy=strategy, **parts
)
own.optimize(train, 2, **quiet)
full, stopped, running = *own.trials, own.ask()
assert (stopped.state, stopped.reason, stopped.origin) == ("stopped", "far behind", "custom")
history = strategy.history
first, second = history.results
assert history.pending == {running.id: running.params} and history.is_taken(full.params)
assert first.params == full.params and first.loss == history.best_loss == -full.value
assert list(first.outputs) == [first.loss] and (first.stopped, second.stopped) == (False, True)
assert second.curve.steps == [1, 2] and second.curve.losses[-1] == second.loss
assert history.observations().x.shape == (2, 2) and history.observations().loss[0] == first.loss
resumed = lgp.Study.load("own", strategy=lambda history, rng: {"x": 0.25, "y": 1}, **parts)
assert resumed.ask().params == {"x": 0.25, "y": 1}


def rational_quadratic(a, b):
    return (1 + jnp.sum((a - b) ** 2) / 4) ** -2


def lower_bound(mean, variance, best):
    return best - mean + 1.5 * jnp.sqrt(variance)


parts = {"kernel": rational_quadratic, "acquisition": lower_bound}
modelled = lgp.Study(space, direction="minimize", seed=0, **parts)
modelled.optimize(loss, 5, **quiet)
assert (modelled.trials[-1].origin, modelled.trials[-1].state) == ("model", "complete")
kernel = gp.Kernel(family=rational_quadratic)
assert np.isclose(gp.covariance(kernel, jnp.zeros((1, 1)), jnp.full((1, 1), 2.0))[0, 0], 0.25)

# Workers, and jobs under a runner's full name.
pool = lgp.Study(space, direction="minimize", max_steps=6, stopping="none", strategy="random")
pool.optimize(train, 2, n_parallel=2, trial_timeout="10m", **quiet)
assert [(t.state, t.step) for t in pool.trials] == [("complete", 6)] * 2

jobs = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", strategy="random", directory="jobs")
command, runner = ["sh", "-c", 'echo "RESULT=$x"'], "lazygp_jax.runners.local:Local"
program = lgp.Program(command, runner=runner, arg_style="env", timeout="9m", kill_wait=1)
jobs.optimize(program, 1, poll_interval=0.1, **quiet)
jobs.jobs.wait([job := jobs.jobs.submit({"x": 0.0})], poll_interval=0.1)
jobs.jobs.collect()
assert jobs.best is job and job.notes["job_id"] and jobs.trials[0].state == "complete"
assert jobs.jobs.running() == [] and jobs.jobs.program.runner == runner


# Optuna.
def pruned(trial):
    for epoch, value in enumerate(train({name: trial.suggest_float(name, 0, 1) for name in space})):
        trial.report(value, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return value


sampler = LazyGPSampler(seed=0, n_startup_trials=4)
sampled = optuna.create_study(sampler=sampler, pruner=LazyGPPruner(max_steps=6, grace_steps=1))
sampled.optimize(pruned, n_trials=10)
assert {t.state.name for t in sampled.trials} == {"COMPLETE", "PRUNED"}
sampler = LazyGPSampler(seed=0, constraints_func=lambda trial: [trial.params["x"] - 0.8])
sampled = optuna.create_study(sampler=sampler, directions=["minimize", "maximize"])
sampled.optimize(lambda trial: [trial.suggest_float("x", 0, 1)] * 2, n_trials=3)
assert sampled.best_trials and all(t.params["x"] <= 0.8 for t in sampled.best_trials)


# The pure search.
def step(state, key):
    x = lgp.bo.ask(key, state)
    return lgp.bo.tell(state, x, jnp.sum((x - 0.3) ** 2)), None


key = jax.random.key(0)
state = lgp.bo.init(key, jnp.zeros(1), jnp.ones(1), capacity=8)
point, value = lgp.bo.best(jax.lax.scan(step, state, jax.random.split(key, 8))[0])
assert abs(point[0] - 0.3) < 0.1 and value < 0.01
print("done")
