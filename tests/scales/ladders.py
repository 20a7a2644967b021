"""A made-up job whose best rate falls with its width, and whose best decay stays."""

import math

import lazygp_jax as lgp

SIZES = (64, 128, 256)
TARGET = 1024
STEPS = 10
EXPONENT = -0.5
SPACE = {
    "lr": lgp.Float(1e-5, 1e-1, log=True),
    "decay": lgp.Float(1e-4, 1, log=True),
    "width": lgp.Scale(SIZES, target=TARGET),
}


def best_rate(width):
    return 1e-2 * (width / SIZES[0]) ** EXPONENT


def floor(width):
    return 1 + 8 / math.sqrt(width)


def loss(params, best_rate=best_rate):
    off_in_rate = math.log10(params["lr"] / best_rate(params["width"]))
    off_in_decay = math.log10(params["decay"] / 1e-2)
    return floor(params["width"]) + 0.2 * off_in_rate**2 + 0.05 * off_in_decay**2


def cost(params):
    """In runs at the target."""
    return (params["width"] / TARGET) ** 2


def plain(params):
    return lgp.Step(loss(params), cost=cost(params))


def stepwise(params):
    for step in range(1, STEPS + 1):
        yield lgp.Step(loss(params) + 1 / step - 1 / STEPS, cost=cost(params) * step / STEPS)


def study_of(space=SPACE, **settings):
    return lgp.Study(space, **{"direction": "minimize", "seed": 0} | settings)


def with_grid(study, loss=loss, sizes=SIZES):
    rates = [10 ** (power / 2) for power in range(-9, -1)]
    points = [
        {"lr": lr, "decay": decay, "width": width}
        for width in sizes
        for lr in rates
        for decay in (1e-3, 1e-2, 1e-1)
    ]
    study.add_all([{"params": params, "value": loss(params)} for params in points])
    return study
