"""Three of Optax's optimisers, each tuned equally, on a network that really trains."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import lazygp_jax as lgp
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session

_EPOCHS = 20
_BATCHES = 10
_BATCH = 64
_WIDTHS = (64, 48, 48, 10)
_SPACE = {
    "optimizer": lgp.Categorical(["adamw", "lion", "sgd"]),
    "lr": lgp.Float(1e-5, 10, log=True),
    "decay": lgp.Float(1e-6, 10, log=True),
    "momentum": lgp.NearOne(0.0, 0.99),
}


@functools.cache
def _digits() -> list[Any]:
    pixels, labels = load_digits(return_X_y=True)
    return train_test_split(pixels / 8 - 1, labels, train_size=_BATCHES * _BATCH, random_state=0)


def _optimizer(name: str, numbers: dict[str, Any]) -> optax.GradientTransformation:
    cosine = optax.cosine_decay_schedule(1.0, _EPOCHS * _BATCHES)

    def rate(count: Any) -> Any:
        return numbers["lr"] * cosine(count)

    if name == "sgd":
        decay = optax.add_decayed_weights(numbers["decay"])
        return optax.chain(decay, optax.sgd(rate, numbers["momentum"]))
    return getattr(optax, name)(rate, b1=numbers["momentum"], weight_decay=numbers["decay"])


def _loss(weights: list, x: Any, y: Any) -> Any:
    for w, b in weights[:-1]:
        x = jax.nn.relu(x @ w + b)
    w, b = weights[-1]
    return optax.softmax_cross_entropy_with_integer_labels(x @ w + b, y).mean()


@functools.partial(jax.jit, static_argnums=0)
def _start(name: str, numbers: dict[str, Any], key: Any) -> Any:
    shapes = list(itertools.pairwise(_WIDTHS))
    layers = zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    weights = [(jax.random.normal(own, (m, n)) / m**0.5, jnp.zeros(n)) for own, (m, n) in layers]
    return weights, _optimizer(name, numbers).init(weights)


@functools.partial(jax.jit, static_argnums=0)
def _epoch(name: str, numbers: dict[str, Any], state: Any, key: Any) -> Any:
    x, x_valid, y, y_valid = map(jnp.asarray, _digits())

    def update(state: Any, rows: Any) -> Any:
        weights, moments = state
        gradient = jax.grad(_loss)(weights, x[rows], y[rows])
        changes, moments = _optimizer(name, numbers).update(gradient, moments, weights)
        return (optax.apply_updates(weights, changes), moments), None

    batches = jax.random.permutation(key, len(x)).reshape(_BATCHES, _BATCH)
    state, _ = jax.lax.scan(update, state, batches)
    return state, _loss(state[0], x_valid, y_valid)


def train(params: dict[str, Any]) -> Iterator[float]:
    name = params["optimizer"]
    numbers = {key: value for key, value in params.items() if key != "optimizer"}
    first, *keys = jax.random.split(jax.random.key(lgp.current().seed), _EPOCHS + 1)
    state = _start(name, numbers, first)
    for key in keys:
        state, loss = _epoch(name, numbers, state, key)
        yield float(loss)


def table(config: ConfigDict, session: Session) -> Report:
    def one(seed: int) -> Run:
        settings = {"max_steps": _EPOCHS, "seed": seed} | comparison.study_settings(config)
        study = tuners.new_study(_SPACE, compare="optimizer", **settings)
        study.optimize(train, total_steps=config.total_steps, progress=False)
        study.confirm(train, top=1, seeds=config.confirm_seeds, progress=False)
        found = study.comparison()
        return found.table()._asdict() | {"warnings": found.warnings}

    runs = session.map(one, seed=comparison.seeds(config))
    caption = "The validation loss of an MLP on scikit-learn's digits."
    tables = {f"seed_{run['seed']}": Table(caption, run["header"], run["rows"]) for run in runs}
    return Report(tables, notes=[warning for run in runs for warning in run["warnings"]])
