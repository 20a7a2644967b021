"""What the stored studies tuned, and go on tuning."""

import lazygp_jax as lgp

SPACE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
PARTS = {
    "strategy": lambda history, rng: history.space.from_unit(rng.random(len(history.space))),
    "stopping": lambda curve, history: len(history.results) % 2 == 1 and "an odd one",
}


def loss(params):
    return abs(params["x"] - 0.3) + abs(params.get("y", 0.5) - 0.6)


def sized(params):
    return {"loss": loss(params), "size": 10 * params["x"]}


def falling(params):
    for step in range(1, 7):
        yield loss(params) + 0.25 / step


def rising(params):
    return (1 - value for value in falling(params))


def for_optuna(trial):
    return loss({name: trial.suggest_float(name, 0, 1) for name in SPACE})
