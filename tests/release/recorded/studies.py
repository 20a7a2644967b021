"""Seeded studies that cover the features, and all that a study says about itself afterwards.

`python tests/release/recorded/studies.py [NAME ...]` records them in `expected/`, with the release
first on PYTHONPATH. They use the public API alone, and nothing in them depends on the clock.
"""

import json
import math
import random
import sys
from pathlib import Path

import numpy as np

import lazygp_jax as lgp

EXPECTED = Path(__file__).with_name("expected")
PLANE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
PROBES = [{"x": 0.3, "y": 0.6}, {"x": 0.9, "y": 0.1}]
STEPS = 12
STUDIES = {}


def recorded(function):
    STUDIES[function.__name__] = function
    return function


def luck(*key):
    return random.Random(repr((lgp.current().seed, *key))).gauss(0, 1)


def bowl(params):
    return (params["x"] - 0.3) ** 2 + 2 * (params["y"] - 0.6) ** 2


def loss_at(params, step):
    """Curves that cross: a larger x learns more slowly."""
    return bowl(params) + 0.5 * step ** -(1.2 - params["x"]) + 0.005 * luck(step)


def learning(params):
    for step in range(lgp.current().step + 1, STEPS + 1):
        yield lgp.Step(loss_at(params, step), step=step)


def tuned(objective, n_trials, space=PLANE, direction="minimize", **settings):
    study = lgp.Study(space, direction=direction, seed=settings.pop("seed", 1), **settings)
    study.optimize(objective, n_trials, progress=False)
    return study


def _trial(study, trial):
    return {
        "id": trial.id,
        "params": trial.flat_params,
        "origin": trial.origin,
        "proposer": trial.proposer,
        "state": str(trial.state),
        "step": trial.step,
        "reason": trial.reason,
        "feasible": trial.feasible,
        "value": trial.value,
        "metrics": trial.metrics,
        "prediction": trial.prediction,
        "forecast": study.forecast(trial),
    }


def _summary(study):
    """Without the lines that give seconds and versions."""
    lines = study.summary().splitlines()
    return [line for line in lines if not line.startswith(("- Budget", "- Versions"))]


def told(study, probes=PROBES, *, answer=False, **more):
    """What the study has done, and what it believes."""
    found = {"trials": [_trial(study, trial) for trial in study.trials]}
    found["steps_used"] = study.steps_used
    found["front"] = [trial.id for trial in study.front]
    found["predict"] = study.predict(probes)
    found["notices"] = study.notices()
    found["early_agreement"] = study.early_agreement()
    if len(study.objectives) == 1:
        found["best"] = study.best.id
    if answer:
        advice = study.recommend()
        found["recommend"] = [advice.trial.id, *advice[1:]]
        found["summary"] = _summary(study)
    found["next"] = study.suggest().flat_params
    return found | more


@recorded
def mixed_space_with_failures():
    space = {
        "lr": lgp.Float(1e-5, 1, log=True),
        "layers": lgp.Int(1, 8),
        "act": ["relu", "gelu", "tanh"],
        "width": lgp.Ordinal([16, 64, 256]),
    }

    def accuracy(params):
        if params["lr"] > 0.05:
            return math.nan
        if params["layers"] * params["width"] > 1500:
            raise MemoryError("too large")
        miss = (math.log10(params["lr"]) + 2) ** 2 + abs(params["layers"] - 5) / 3
        return 1 - miss / 10 + 0.05 * (params["act"] == "gelu") + params["width"] / 5000

    study = tuned(accuracy, 24, space, "maximize")
    return told(study, [{"lr": 0.01, "layers": 4, "act": "gelu", "width": 64}], answer=True)


@recorded
def conditions_and_constraints():
    space = PLANE | {
        "optimizer": ["sgd", "adam"],
        "momentum": lgp.Float(0, 1, when={"optimizer": "sgd"}),
    }

    def loss(params):
        return bowl(params) + (params.get("momentum", 0.6) - 0.9) ** 2

    study = tuned(loss, 16, space, constraints=["x + y <= 0.8"])
    return told(study, [{"x": 0.2, "y": 0.5, "optimizer": "adam"}])


@recorded
def long_study():
    def ripples(params):
        return sum(
            (v - 0.37) ** 2 + 0.05 * (1 - math.cos(25 * (v - 0.37))) for v in params.values()
        )

    space = {name: lgp.Float(0, 1) for name in "abcd"}
    return told(tuned(ripples, 180, space), [dict.fromkeys(space, 0.4)])


@recorded
def model_stopping():
    return told(tuned(learning, 28, max_steps=STEPS), answer=True)


@recorded
def resumable_with_pauses():
    study = lgp.Study(PLANE, direction="minimize", seed=2, max_steps=STEPS, resumable=True)
    order = []
    study.optimize(
        learning,
        total_steps=130,
        progress=False,
        on_step=lambda study, trial, step, metrics: order.append(f"{trial.id}:{step}"),
    )
    return told(study, order=" ".join(order))


@recorded
def halving():
    return told(tuned(learning, 16, max_steps=STEPS, stopping="halving"))


@recorded
def halving_with_pauses():
    return told(tuned(learning, 16, max_steps=STEPS, stopping="halving", resumable=True))


@recorded
def median():
    def score(params):
        return (-step.value for step in learning(params))

    settings = {"max_steps": STEPS, "stopping": "median", "grace_steps": 2}
    return told(tuned(score, 16, direction="maximize", **settings))


@recorded
def best_step_with_cost():
    def overfitting(params):
        total = 8 + round(8 * params["y"])
        for step in range(1, total + 1):
            loss = loss_at(params, step) + 0.04 * max(0, step - 6) * (1 - params["x"])
            yield lgp.Step(loss, total=total, cost=step * (1 + 5 * params["x"]))

    return told(tuned(overfitting, 20, max_steps=16, result="best"))


def _sized(params):
    for step in range(1, STEPS + 1):
        yield {"loss": loss_at(params, step), "size": 10 * (1 - params["x"]) + params["y"]}


@recorded
def stopping_with_a_constraint():
    goal = {"direction": {"loss": "minimize"}, "constraints": ["size <= 6"]}
    return told(tuned(_sized, 20, max_steps=STEPS, **goal), answer=True)


@recorded
def two_objectives():
    direction = {"loss": "minimize", "size": "minimize"}

    def rough(params):
        """The model cannot foresee the penalty, so some runs turn out to be dominated."""
        penalty = 1.5 * (random.Random(lgp.current().seed).random() < 0.4)
        for metrics in _sized(params):
            yield metrics | {"loss": metrics["loss"] + penalty}

    study = tuned(rough, 24, direction=direction, thresholds={"size": 9}, max_steps=STEPS)
    return told(study, summary=_summary(study))


@recorded
def repeats_and_confirm():
    def noisy(params):
        return bowl(params) + 0.05 * luck()

    study = tuned(noisy, 24, repeats=True)
    before = told(study, answer=True)
    del before["trials"]
    result = study.confirm(noisy, top=2, seeds=3, progress=False)
    verdict = [result.params, result.median, result.lower, result.upper, result.is_ahead]
    return told(study, answer=True, before=before, confirm=[*verdict, result.rows, str(result)])


@recorded
def prior_params():
    return told(tuned(bowl, 10, prior=[{"x": 0.35, "y": 0.5}, {"x": 0.2}]))


@recorded
def earlier_study():
    earlier = tuned(lambda params: 3 * bowl(params) + 0.3 * params["x"], 12, seed=5)
    study = tuned(bowl, 18, prior=[earlier])
    return told(study, trust=list(study.prior_trust().values()))


def _sloped(params):
    return bowl(params), {"x": 2 * (params["x"] - 0.3), "y": 4 * (params["y"] - 0.6)}


@recorded
def gradients():
    return told(tuned(_sloped, 8))


@recorded
def lazy_paper():
    study = tuned(bowl, 6, preset="lazy_paper")
    for trial in study.ask(3):
        study.tell(trial, bowl(trial.params))
    return told(study)


@recorded
def thesis():
    return told(tuned(bowl, 7, preset="thesis"))


@recorded
def accsmbo():
    return told(tuned(_sloped, 7, preset="accsmbo", prior=[{"x": 0.4, "y": 0.5}]))


@recorded
def batches_with_pending_trials():
    study = lgp.Study(PLANE, direction="minimize", seed=3)
    study.add({"x": 0.9, "y": 0.9}, 0.54)
    study.enqueue({"x": 0.1})
    pending = study.ask(2)
    for _ in range(4):
        pending += study.ask(3)
        for _ in range(3):
            trial = pending.pop(0)
            study.tell(trial, bowl(trial.params))
    study.tell(pending.pop(), state="lost", reason="preempted")
    study.delete(2)
    study.ask(2)
    return told(study)


def run(name):
    """The study's record, as JSON values."""
    return json.loads(json.dumps(STUDIES[name](), default=lambda array: np.asarray(array).tolist()))


if __name__ == "__main__":
    EXPECTED.mkdir(exist_ok=True)
    for chosen in sys.argv[1:] or STUDIES:
        (EXPECTED / f"{chosen}.json").write_text(json.dumps(run(chosen)) + "\n")
