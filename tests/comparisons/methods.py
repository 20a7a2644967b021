"""Three made-up optimisers. The last has its best rate far from the others', and starts slowly."""

import math

import numpy as np

import lazygp_jax as lgp

STEPS = 10
BEST_RATES = {"adamw": 1e-3, "lion": 3e-4, "sgd": 0.3}
FLOORS = {"adamw": 1.0, "lion": 1.5, "sgd": 1.25}
SPACE = {
    "optimizer": lgp.Categorical(list(FLOORS)),
    "lr": lgp.Float(1e-5, 3, log=True),
    "momentum": lgp.Float(0, 1, when={"optimizer": "sgd"}),
}


def loss(params):
    name = params["optimizer"]
    off_in_rate = math.log10(params["lr"] / BEST_RATES[name])
    return FLOORS[name] + 0.1 * off_in_rate**2 + 0.3 * (params.get("momentum", 0.7) - 0.7) ** 2


def noisy(params):
    """Most of a seed's luck is shared by the methods."""
    seed = lgp.current().seed
    own = np.random.default_rng([seed, len(params["optimizer"])]).normal()
    return loss(params) + 0.05 * np.random.default_rng(seed).normal() + 0.005 * own


def stepwise(params):
    lag = 9 if params["optimizer"] == "sgd" else 1
    first = lgp.current().step + 1
    for step in range(first, STEPS + 1):
        cost = step * (3 if params["optimizer"] == "lion" else 1)
        yield lgp.Step(loss(params) + lag * (1 / step - 1 / STEPS), step, cost=cost)


def study_of(space=SPACE, **settings):
    usual = {"direction": "minimize", "seed": 0, "compare": "optimizer", "strategy": "random"}
    return lgp.Study(space, **usual | settings)


def evenness(study, unit):
    spent = [getattr(entry, unit) for entry in study.comparison().values()]
    return min(spent) / max(spent)
