"""Objectives and callbacks that fork."""

import os
import subprocess
import sys

import pytest

import lazygp_jax as lgp
from lazygp_jax.runtime import model_process


def run(code, folder, **variables):
    (folder / "script.py").write_text(code)
    command, environment = [sys.executable, "script.py"], os.environ | variables
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


CHILDREN = """
import concurrent.futures as futures, os, sys, lazygp_jax as lgp
WAYS = {"exit": 3, "text": 1, "raise": 1, "interrupt": 1, "return": 0, "yield": 0}

def is_child(way):
    if pid := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == WAYS[way]
        return False
    lgp.report(-1)
    errors = {"exit": SystemExit(3), "text": SystemExit("no"), "raise": OSError()}
    if error := (errors | {"interrupt": KeyboardInterrupt()}).get(way):
        raise error
    return True

def function(params):
    return -1 if is_child(params["way"]) else 0.5

def generator(params):
    yield 1
    if is_child(params["way"]):
        if params["way"] == "yield":
            yield -1
        return -1
    yield 0.5

def callback(study, trial):
    is_child(trial.params["way"])

pid = os.getpid()
for objective in (function, generator):
    study = lgp.Study(
        {"way": list(WAYS)}, direction="minimize", strategy="random", directory=objective.__name__
    )
    study.optimize(objective, 6, callbacks=[callback], progress=False, PLACE)
    print(os.getpid() == pid, flush=True)
    assert [(t.state, t.value) for t in lgp.Study.load(objective.__name__).trials] == [
        ("complete", 0.5)
    ] * 6
    assert {t.step or 0 for t in study.trials} == {2 * (objective is generator)}
"""


@pytest.mark.parametrize(
    "place",
    [
        "",
        "n_parallel=2",
        "executor=futures.ThreadPoolExecutor(1)",
        "executor=futures.ProcessPoolExecutor(1)",
    ],
)
def test_a_child_never_records_a_result_or_goes_on_tuning(tmp_path, place):
    assert run(CHILDREN.replace("PLACE", place), tmp_path) == "True\n" * 2


JAX_IN_A_CHILD = """
import multiprocessing, sys, lazygp_jax as lgp

def train(x, pipe):
    import jax.numpy as jnp
    try:
        pipe.send(float((jnp.full((300, 300), x) @ jnp.ones(300)).mean()))
    except RuntimeError as error:
        pipe.send(str(error))

def forked(x):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=train, args=(x, theirs))
    child.start()
    try:
        return ours.recv() if ours.poll(60) else "it hangs"
    finally:
        child.kill()

study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, n_initial=1)
"""
STUDY = """
study.optimize(lambda p: forked(p["x"]), 2, callbacks=[lambda s, _: s.predict([{"x": 0.5}])])
assert {t.state for t in study.trials} == {"complete"} and study.trials[-1].origin == "model"
"""
OPTUNA = """
import optuna
from lazygp_jax.integrations.optuna import LazyGPSampler
study = optuna.create_study(sampler=LazyGPSampler(seed=0, n_startup_trials=1))
if RESUMED:
    kinds = {"x": optuna.distributions.FloatDistribution(0, 1)}
    study.add_trial(optuna.trial.create_trial(params={"x": 1}, distributions=kinds, value=300))
study.optimize(lambda trial: forked(trial.suggest_float("x", 0, 1)), 2)
assert {t.state.name for t in study.trials} == {"COMPLETE"}
assert "jax" not in sys.modules
"""


@pytest.mark.parametrize(
    "code",
    [
        STUDY,
        'study.add({"x": 1}, 300)' + STUDY,
        OPTUNA.replace("RESUMED", "False"),
        OPTUNA.replace("RESUMED", "True"),
    ],
    ids=["study", "resumed study", "optuna", "resumed optuna"],
)
def test_a_forked_child_can_use_jax(tmp_path, code):
    run(JAX_IN_A_CHILD + code, tmp_path)


def test_a_late_fork_gets_an_error_and_can_still_tune(tmp_path):
    code = """
study.optimize(lambda p: p["x"], 3)
assert "LAZYGP_MODEL_PROCESS=on" in forked(0.5)
child = multiprocessing.get_context("fork").Process(target=lambda: print(study.ask().params))
child.start()
child.join()
print(study.ask().params)
"""
    theirs, ours = run(JAX_IN_A_CHILD + code, tmp_path).splitlines()
    assert theirs == ours


@pytest.mark.parametrize("options", [{}, {"constraints": ["x + y <= 1"]}])
def test_the_models_process_suggests_the_same_and_may_be_killed(monkeypatch, options):
    def kill(study, trial):
        for process, _ in model_process._running if trial.id == 7 else []:
            process.kill()

    found = []
    for choice in ("off", "on"):
        monkeypatch.setenv("LAZYGP_MODEL_PROCESS", choice)
        space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
        study = lgp.Study(space, direction="minimize", seed=0, **options)
        study.optimize(lambda p: (p["x"] - 0.6) ** 2 - p["y"], 12, callbacks=[kill], progress=False)
        found.append([(trial.params, trial.prediction) for trial in study.trials])
    assert model_process._running and found[0] == found[1]
    with pytest.raises(ZeroDivisionError):
        model_process.call(divmod, 1, 0)
    model_process.close()
