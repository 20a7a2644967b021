"""What the stored studies tuned, and go on tuning."""

import random

import lazygp_jax as lgp

SPACE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
STEPS = 9


def loss(params):
    return abs(params["x"] - 0.3) + abs(params["y"] - 0.6)


def resuming(params):
    checkpoint = lgp.current().directory / "step"
    done = int(checkpoint.read_text()) if checkpoint.exists() else 0
    for step in range(done + 1, STEPS + 1):
        checkpoint.write_text(str(step))
        yield lgp.Step(loss(params) + 0.25 / step, step=step)


def overfitting(params):
    total = 4 + round(5 * params["y"])
    for step in range(1, total + 1):
        metrics = {"loss": loss(params) + abs(step - 3) / 8, "size": step * params["x"]}
        yield lgp.Step(metrics, total=total, cost=2.5 * step)


def noisy(params):
    return loss(params) + random.Random(lgp.current().seed).gauss(0, 0.1)


def nested(params):
    return loss(params["model"])


def init(key, params):
    return 0.0 * params["x"]


def step(count, params):
    return count + 1, loss(params) + 1 / (count + 1)


def for_optuna(trial):
    return loss({name: trial.suggest_float(name, 0, 1) for name in SPACE})
