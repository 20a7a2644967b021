"""Made `studies/` and `pickles/` with release 0.2.0 (commit 5395e2d). See `storing.py`."""

import functools
import math
import subprocess
import sys
import time
from pathlib import Path

import optuna

import lazygp_jax as lgp
from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler
from tests.release import storing
from tests.release.v0_2_0 import tasks

ROOT, PICKLES = Path(__file__).with_name("studies"), Path(__file__).with_name("pickles")
lazygp = functools.partial(storing.lazygp, ROOT)
TRAIN = """\
case $LAZYGP_TRIAL in 1) echo broken; exit 3;; esac
for step in 1 2 3 4; do
  awk -v x="${1#*=}" -v s=$step 'BEGIN { print "RESULT:size=" 9 * x; print "RESULT:loss=" x + 1 / s }'
  sleep 0.3
done
"""  # noqa: E501


def stored(name, space=tasks.SPACE, direction="minimize", **settings):
    return lgp.Study(space, direction=direction, seed=1, directory=ROOT / name, **settings)


def curves():
    study = stored("curves", direction="maximize", max_steps=6, grace_steps=1)
    study.optimize(tasks.rising, 8, progress=False)
    cut, diverged, running = study.ask(3)
    for trial, steps in [(cut, [1]), (diverged, [1]), (running, [1, 1])]:
        for step in steps:
            study.report(trial, step, 0.25)
    study.tell(cut, state="stopped", reason="cut short")
    study.report(diverged, 2, math.nan)


def metrics():
    limits = ["size <= 6", "x + y <= 1.6"]
    study = stored("metrics", direction={"loss": "minimize"}, constraints=limits)
    study.optimize(tasks.sized, 6, progress=False)
    study.optimize(lambda params: {"size": 1.0}, 1, progress=False)
    study.optimize(lambda params: 1 / 0, 1, progress=False)
    study.add({"x": 0.8, "y": 0.5}, {"loss": -1.0, "size": 8.0, "val/odd": math.inf})
    study.add_all([{"params": {"x": 0.1, "y": 0.9}, "metrics": {"loss": 2, "size": 1}}])


def front():
    direction = {"loss": "minimize", "size": "maximize"}
    stored("front", direction=direction, thresholds={"loss": 1.5}).optimize(
        tasks.sized, 7, progress=False
    )


def conditions():
    space = {
        "x": lgp.Float(0, 1),
        "optimizer": ["sgd", "adam", None],
        "y": lgp.Float(0, 1, step=0.25, when={"optimizer": "sgd"}),
        "layers": lgp.Int(1, 4),
        "width": lgp.Ordinal([16, 64], when={"layers": range(3, 5)}),
    }
    stored("conditions", space).optimize(tasks.loss, 7, progress=False)


def changed():
    study = stored("changed", {"x": lgp.Float(0, 1), "act": ["relu", "elu"], "old": [1, 2]})
    study.optimize(tasks.loss, 4, progress=False)
    space = {"x": lgp.Float(0.4, 2), "act": ["relu", "gelu"], "y": lgp.Float(0, 1), "bias": True}
    study.change_space(space, earlier={"y": 0.0, "bias": True}, constraints=["x + y <= 2"])
    study.optimize(tasks.loss, 2, progress=False)


def custom():
    stored("custom", max_steps=6, **tasks.PARTS).optimize(tasks.falling, 4, progress=False)


def from_the_command():
    params = ["--param=x:float:0:1", "--param=amp:flag", "--param=v:discrete:3.10:3.20"]
    goal = ["--direction=loss:minimize", "--constraint=size <= 8", "--when=v:amp:True"]
    steps = ["--max_steps=4", "--stopping=median", "--kill_wait=2", "--seed=5"]
    lazygp("init", "-C", "command", *params, *goal, *steps, "sh", "-c", TRAIN, "-")
    lazygp("run", "-C", "command", "--n_iter", 7, "--sleep", 0.1)
    lazygp("manual-run", "-C", "command", "--x=0.0625", "--amp=False")  # nothing collects it
    time.sleep(5)
    for path in (ROOT / "command/jobs").iterdir():
        if path.suffix in (".sh", ".spec", ".alive"):  # these hold absolute paths, or the host
            path.unlink()


def pickles():
    study = lgp.Study(tasks.SPACE, direction="maximize", seed=1, max_steps=6, grace_steps=1)
    study.add_all({"params": {"x": x, "y": x}, "value": -x} for x in (0.1, 0.4, 0.6, 0.9))
    trial = study.ask()
    study.report(trial, 1, -0.5)
    study.tell(trial, state="stopped", reason="cut short")
    study.ask()
    sampler = LazyGPSampler(seed=7, n_startup_trials=2, kernel="matern32")
    optuna.create_study(sampler=sampler).optimize(tasks.for_optuna, 2)
    things = {
        "study": study,
        "stored_study": lgp.Study.load(ROOT / "front"),
        "trial": trial,
        "sampler": sampler,
        "pruner": LazyGPPruner(6, grace_steps=2, stopping="median"),
        "program": lgp.Program(["train"], runner="slurm", timeout="4h", switches=["amp"]),
    }
    for name, thing in things.items():
        storing.dump(thing, PICKLES / f"{name}.pickle")


if __name__ == "__main__":
    if sys.argv[1:] == ["python"]:  # a process of its own, which leaves a trial running
        for make in (curves, metrics, front, conditions, changed, custom, pickles):
            make()
        sys.exit()
    storing.start(ROOT, "0.2.0")
    storing.start(PICKLES, "0.2.0")
    subprocess.run([sys.executable, __file__, "python"], check=True)
    from_the_command()
    storing.finish(ROOT)
