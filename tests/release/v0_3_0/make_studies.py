"""Made `studies/` and `pickles/` with commit 1a74579, the release of format 3. See `storing.py`."""

import functools
import math
import subprocess
import sys
from pathlib import Path

import optuna

import lazygp_jax as lgp
from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler
from tests.release import storing
from tests.release.v0_3_0 import tasks

VERSION = "0.2.0"  # which that commit still calls itself
ROOT = Path(__file__).with_name("studies")
PICKLES = Path(__file__).with_name("pickles")
lazygp = functools.partial(storing.lazygp, ROOT)
TRAIN = """\
step=$LAZYGP_STEP
while [ $step -lt 4 ]; do
  step=$((step + 1))
  awk -v x="${1#*=}" -v s=$step 'BEGIN { print "RESULT=" x + 1 / s }'
  sleep 0.3
done
"""


def stored(name, space=tasks.SPACE, direction="minimize", **settings):
    return lgp.Study(space, direction=direction, seed=1, directory=ROOT / name, **settings)


def pauses():
    study = stored("pauses", max_steps=tasks.STEPS, resumable=True, stopping="halving")
    study.optimize(tasks.resuming, total_steps=45, progress=False)
    interrupted = study.ask()
    study.report(interrupted, (interrupted.step or 0) + 1, 0.0625)
    study.tell(interrupted, state="lost", reason="preempted")


def best_step():
    settings = {"max_steps": tasks.STEPS, "result": "best", "keep_best": 2}
    goal = {"direction": {"loss": "minimize"}, "constraints": ["size <= 2"]}
    study = stored("best_step", **goal, **settings)
    study.optimize(tasks.overfitting, 8, progress=False)
    metrics = {"loss": 0.75, "size": 1}
    curve = {"curve": [(1, 1), (2, 0.75)], "total": 2, "cost": 7}
    study.add_all([{"params": {"x": 0.1, "y": 0.9}, "metrics": metrics} | curve])


def repeats():
    study = stored("repeats", repeats=True)
    study.optimize(tasks.noisy, 12, progress=False)
    study.confirm(tasks.noisy, top=2, seeds=2, progress=False)


def earlier():
    stored("earlier", prior=[lgp.Study.load(ROOT / "repeats")]).optimize(
        tasks.loss, 5, progress=False
    )


def nested():
    study = stored("nested", {"model": tasks.SPACE})
    study.optimize(tasks.nested, 6, progress=False)
    notes = study.trials[0].notes
    notes.update(tags=["baseline"], draft=True)
    notes["tags"].append("checked")
    del notes["draft"]
    study.delete(1)
    study.enqueue({"model": {"x": 0.25}})


def from_the_command():
    settings = ["--max_steps=4", "--resumable", "--stopping=halving", "--keep_best=2", "--seed=5"]
    goal = ["--param=x:float:0:1", "--direction=minimize", "--kill_wait=2"]
    lazygp("init", "-C", "command", *goal, *settings, "sh", "-c", TRAIN, "-")
    lazygp("run", "-C", "command", "--n_iter", 6, "--sleep", 0.1)


def pickles():
    settings = {"max_steps": tasks.STEPS, "resumable": True, "stopping": "halving"}
    study = lgp.Study({"model": tasks.SPACE}, direction="minimize", seed=1, **settings)
    for _ in range(8):
        trial = study.ask()
        for step in range((trial.step or 0) + 1, tasks.STEPS + 1):
            metrics = {"value": tasks.nested(trial.params) + 1 / step, "odd": math.inf}
            if study.report(trial, step, metrics, cost=step):
                break
        else:
            study.tell(trial)
    study.best.notes["tags"] = ["baseline"]
    noisy = lgp.Study.load(ROOT / "repeats")
    sampler = LazyGPSampler(seed=7, n_startup_trials=2, kernel="matern32")
    optuna.create_study(sampler=sampler).optimize(tasks.for_optuna, 2)
    things = {
        "study": study,
        "stored_study": lgp.Study.load(ROOT / "pauses"),
        "trials": study.trials,
        "settings": study.settings,
        "recommendation": noisy.recommend(),
        "confirmation": noisy.confirm(tasks.noisy, top=2, seeds=2, progress=False),
        "step": lgp.Step(0.5, step=2, total=4, cost=1.5),
        "trainable": lgp.Trainable(tasks.init, tasks.step),
        "sampler": sampler,
        "pruner": LazyGPPruner(6, grace_steps=2, stopping="median"),
        "program": lgp.Program(["train"], runner="slurm", timeout="4h", switches=["amp"]),
    }
    for name, thing in things.items():
        storing.dump(thing, PICKLES / f"{name}.pickle")


if __name__ == "__main__":
    if sys.argv[1:] == ["python"]:  # a process of its own, whose locks end with it
        for make in (pauses, best_step, repeats, earlier, nested, pickles):
            make()
        sys.exit()
    storing.start(ROOT, VERSION)
    storing.start(PICKLES, VERSION)
    subprocess.run([sys.executable, __file__, "python"], check=True)
    from_the_command()
    storing.finish(ROOT)
