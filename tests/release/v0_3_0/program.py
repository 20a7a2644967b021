"""A user's program, written against commit 1a74579. It must keep working as it is."""

import json
import os
import random
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
from scipy.stats import loguniform
from sklearn.linear_model import Ridge

import lazygp_jax as lgp
from lazygp_jax.integrations.sklearn import LazyGPSearchCV

os.makedirs(sys.argv[1])
os.chdir(sys.argv[1])
space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
quiet = {"progress": False}


def loss(params):
    return abs(params["x"] - 0.3) + abs(params["y"] - 0.6)


def lazygp(*words):
    command = [sys.executable, "-m", "lazygp_jax.cli", *words]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


# Checkpoints, pauses and the trial from inside.
def resuming(params):
    run = lgp.current()
    checkpoint = run.directory / "state.json"
    for step in range(run.step + 1, 10):
        checkpoint.write_text(json.dumps([run.id, run.seed, step]))
        yield lgp.Step(loss(params) + 1 / step, step=step)


settings = {"max_steps": 9, "resumable": True, "stopping": "halving"}
study = lgp.Study(space, direction="minimize", seed=0, directory="exp", **settings)
heard = []
study.optimize(resuming, total_steps=45, on_step=lambda *news: heard.append(news), **quiet)
best = study.best
assert {t.state for t in study.trials} == {"complete", "paused"} and lgp.current().step == 0
assert json.loads((best.directory / "state.json").read_text()) == [best.id, best.seed, 9]
assert len(heard) == study.steps_used and heard[0][:3] == (study, study.trials[0], 1)
assert heard[0][3] == {"value": study.trials[0].curve[0][1]}
assert study.trials[0].proposer == "design" and best.total == 9 and study.time_used > 0
assert isinstance(study.early_agreement(), str)
paused = next(t for t in study.trials if t.state == "paused")
assert study.forecast(paused).lower <= study.forecast(paused).upper

# Notes.
best.notes["tags"] = ["baseline"]
best.notes["tags"].append("checked")
assert lgp.Study.load("exp").best.notes["tags"] == ["baseline", "checked"]


# The best step, uneven runs and costs.
def overfitting(params):
    for step in range(1, 6):
        lgp.current().directory.joinpath("model").touch()
        if lgp.report(loss(params) + abs(step - 2), total=5, cost=10 * step):
            return


settings = {"max_steps": 9, "result": "best", "keep_best": 1, "stopping": "none"}
early = lgp.Study(space, direction="minimize", seed=0, directory="early", **settings)
early.optimize(overfitting, 3, total_time="1h", **quiet)
assert early.best.value == loss(early.best.params) and (early.best.total, early.best.cost) == (
    5,
    50,
)
assert [t for t in early.trials if t.directory.exists()] == [early.best]
early.report(own := early.ask(), 1, 0.5, total=3, cost=2)
assert (own.total, own.cost) == (3, 2)


# Seeds and summaries.
def noisy(params):
    return loss(params) + random.Random(lgp.current().seed).gauss(0, 0.05)


seeded = lgp.Study(space, direction="minimize", seed=0, repeats=True, directory="seeded")
seeded.optimize(noisy, 10, **quiet)
advice = seeded.recommend()
assert advice.lower <= advice.median <= advice.upper and advice.trial.params == advice.params
result = seeded.confirm(noisy, top=2, seeds=3, **quiet)
assert result.lower <= result.median <= result.upper and result.is_ahead in (True, False)
assert [len(row.values) for row in result.rows] == [3, 3] and result.rows[0].params == result.params
assert [t.origin for t in seeded.trials[10:]] == ["confirm"] * 6
assert "recommended" in seeded.summary() and "tabular" in seeded.summary(within=0.1, latex=True)
assert "recommended" in lazygp("summary", "-C", "seeded")
assert list(seeded.to_frame()["params_x"]) == [t.params["x"] for t in seeded.trials]
assert len(study.to_frame(steps=True)) == study.steps_used
assert lgp.plots.compare({"seeded": seeded, "paused": study}, by="time").data
predictor = seeded.snapshot().predictor()
points = [{"x": 0.3, "y": 0.6}, {"x": 1, "y": 0}]
assert predictor.predict(points).median[0] < predictor.predict(points).median[1]
assert predictor.acquisition(points).shape == (2,) and set(predictor.lengthscales) == {"x", "y"}

# An earlier study, and a nested space.
later = lgp.Study(space, direction="minimize", seed=0, prior=[seeded])
later.optimize(loss, 3, **quiet)
assert later.trials[0].origin == "prior" and all(-1 <= t <= 1 for t in later.prior_trust().values())
tree = lgp.Study({"model": space, "batch": 32}, direction="minimize", seed=0)
trial = tree.ask()
assert trial.params["model"]["x"] == trial.flat_params["model.x"] and trial.params["batch"] == 32

# A population.
job = lgp.Trainable(
    lambda key, params: jnp.zeros(()), lambda count, params: (count + 1, loss(params) + count)
)
many = lgp.Study(space, direction="minimize", max_steps=3, stopping="none", strategy="random")
many.optimize(job, 4, n_parallel=2, **quiet)
assert [t.step for t in many.trials] == [3] * 4 and job.load(many) == 3
assert job.load(many, many.trials[1]) == 3

# scikit-learn.
x = np.linspace(0, 1, 24)[:, None]
search = LazyGPSearchCV(Ridge(), {"alpha": loguniform(1e-3, 1e3)}, n_iter=3, cv=2, random_state=0)
assert 1e-3 <= search.fit(x, 2 * x[:, 0]).best_params_["alpha"] <= 1e3
assert len(search.cv_results_["params"]) == 3
print("done")
