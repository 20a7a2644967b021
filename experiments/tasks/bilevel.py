"""The HOAG paper's tasks, and scikit-learn as the independent judge of a hyperparameter."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression

from lazygp_jax.bilevel import Problem
from lazygp_jax.objectives import bilevel, data
from lazygp_jax.objectives.bilevel import Split

BOUNDS = (-12.0, 12.0)
_POSITIVE_GROUPS = 10  # of the 20 newsgroups
LOADERS = {"20news": data.newsgroups, "real-sim": data.real_sim, "parkinsons": data.parkinsons}

# Hyperparameters are listed in the order of their names, as JAX flattens them.
Point = Sequence[float]


class Task(NamedTuple):
    """The inner loss sees `train`, the outer loss `held_out`, and no method sees `unseen`."""

    train: Split
    held_out: Split
    unseen: Split
    regression: bool = False

    def problem(self) -> Problem:
        make = bilevel.kernel_ridge if self.regression else bilevel.logistic_regression
        return make(self.train, self.held_out)


def thirds(dataset: data.Dataset, rows: int, seed: int) -> list[Split]:
    """At most `rows` rows, from the training and test parts alike, in three random parts."""
    x = dataset.x
    y = dataset.y
    if dataset.x_test is not None:
        stack = scipy.sparse.vstack if scipy.sparse.issparse(x) else np.concatenate
        x = stack([x, dataset.x_test])
        y = np.concatenate([y, dataset.y_test])
    order = np.random.default_rng(seed).permutation(len(y))[:rows]
    return [(x[part], y[part]) for part in np.array_split(order, 3)]


def make_task(name: str, dataset: data.Dataset, rows: int, seed: int) -> Task:
    splits = thirds(dataset, rows, seed)
    if name == "20news":
        splits = [(x, np.where(y < _POSITIVE_GROUPS, 1, -1)) for x, y in splits]
    if name == "parkinsons":
        mean = splits[0][0].mean(0)
        deviation = splits[0][0].std(0)
        splits = [((x - mean) / np.where(deviation > 0, deviation, 1), y) for x, y in splits]
    return Task(splits[0], splits[1], splits[2], regression=name == "parkinsons")


def logistic_loss(model: Any, split: Split) -> float:
    return float(np.logaddexp(0, -split[1] * model.decision_function(split[0])).sum())


def judge(task: Task) -> Callable[[Point], list[float]]:
    """Gives the losses on `held_out` and `unseen` of the model trained to convergence."""
    logistic = LogisticRegression(
        fit_intercept=False, solver="newton-cg", tol=1e-10, warm_start=True
    )
    known: dict[tuple, list[float]] = {}

    def measure(point: Point) -> list[float]:
        splits = task.held_out, task.unseen
        if task.regression:
            gamma, alpha = np.exp(point)
            model = KernelRidge(kernel="rbf", gamma=gamma, alpha=alpha).fit(*task.train)
            return [float(np.sum((model.predict(x) - y) ** 2)) for x, y in splits]
        logistic.set_params(C=0.5 * np.exp(-point[0])).fit(*task.train)
        return [logistic_loss(logistic, split) for split in splits]

    def losses(point: Point) -> list[float]:
        key = tuple(np.round(point, 5))  # closer points differ by less than the plots resolve
        if key not in known:
            known[key] = measure(key)
        return known[key]

    return losses


def search_with_sklearn(task: Task) -> dict[str, Any]:
    """The least held-out loss: by Brent's method, or by Nelder and Mead's from a coarse grid."""
    losses = judge(task)
    if task.regression:
        start = min(itertools.product(np.linspace(-9, 3, 4), repeat=2), key=losses)
        found = scipy.optimize.minimize(
            lambda point: losses(point)[0],
            start,
            method="Nelder-Mead",
            bounds=[BOUNDS] * 2,
            options={"initial_simplex": start + np.eye(3, 2), "xatol": 0.01, "fatol": np.inf},
        )
    else:
        found = scipy.optimize.minimize_scalar(
            lambda point: losses([point])[0], bounds=BOUNDS, options={"xatol": 1e-3}
        )
    return {"point": np.atleast_1d(found.x), "least": found.fun}
