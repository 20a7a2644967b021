"""Ready bilevel problems. Each takes a training and a held-out split, as pairs (x, y).

The hyperparameters are natural logarithms, and the losses are sums, as in the HOAG paper. A problem
has the dtype of its training features, as far as JAX's float64 setting allows. To score a third
split, make the problem again with that split held out, and call its `outer`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from lazygp_jax.bilevel.problem import Equation, Problem, PyTree
from lazygp_jax.objectives.sparse import SparseMatrix, float_dtype

Split = tuple[Any, Any]
Features = Array | SparseMatrix
Hyper = dict[str, Any]


def _checked(split: Split, name: str) -> tuple[Any, np.ndarray]:
    if not isinstance(split, tuple | list) or len(split) != 2:
        raise ValueError(f"{name} must be a pair (features, targets).")
    x: Any = (
        scipy.sparse.csr_array(split[0])
        if scipy.sparse.issparse(split[0])
        else np.asarray(split[0])
    )
    y = np.asarray(split[1])
    if x.ndim < 2 or y.shape != x.shape[:1] or not len(y):
        raise ValueError(
            f"{name} needs a row of features for each target, and at least one: "
            f"the shapes are {x.shape} and {y.shape}."
        )
    for part, values in (("features", x.data if scipy.sparse.issparse(x) else x), ("targets", y)):
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"The {part} of {name} must be finite numbers; encode or drop others.")
    return x, y


def _load(train: Split, held_out: Split, *, tabular: bool = True) -> tuple[list, list]:
    """The features of both splits on the device, and their targets."""
    xs, ys = zip(_checked(train, "train"), _checked(held_out, "held_out"), strict=True)
    if xs[0].shape[1:] != xs[1].shape[1:] or (tabular and xs[0].ndim != 2):
        raise ValueError(
            "train and held_out must be tables with the same columns, "
            f"but their shapes are {xs[0].shape} and {xs[1].shape}."
        )
    dtype = float_dtype(xs[0].dtype)
    features = [
        SparseMatrix.from_scipy(x, dtype) if scipy.sparse.issparse(x) else jnp.asarray(x, dtype)
        for x in xs
    ]
    return features, list(ys)


def _require_dense(features: list, model: str) -> None:
    if any(isinstance(x, SparseMatrix) for x in features):
        raise ValueError(f"{model} takes dense features; convert them with toarray().")


def _classes(targets: list[np.ndarray]) -> tuple[list[Array], int]:
    both = np.concatenate(targets)
    if both.min() < 0 or np.any(both != both.astype(int)):
        raise ValueError("Labels must be whole numbers from 0; number the classes so.")
    return [jnp.asarray(y.astype(np.int32)) for y in targets], int(both.max()) + 1


def _times(x: Features, weights: Array) -> Array:
    if isinstance(x, SparseMatrix):
        return x @ weights
    return jnp.matmul(x, weights, precision="highest")


def _penalised(loss: Callable, weights: Array, hyper: Hyper) -> Array:
    return loss(weights, hyper) + jnp.sum(jnp.exp(hyper["log_penalty"]) * weights**2)


def _least_penalty(factor: float, hyper: Hyper) -> Array:
    return factor * jnp.exp(jnp.min(hyper["log_penalty"]))


def _penalised_problem(losses: list[Partial], weights: Array, log_penalty: Array) -> Problem:
    inner, mu = Partial(_penalised, losses[0]), Partial(_least_penalty, 2.0)
    return Problem(inner, losses[1], weights, {"log_penalty": log_penalty}, mu)


def _logistic_loss(x: Features, signs: Array, weights: Array, hyper: Hyper) -> Array:
    return jnp.sum(jax.nn.softplus(-signs * _times(x, weights)))


def logistic_regression(train: Split, held_out: Split) -> Problem:
    """Eq. 4: logistic loss + exp(log_penalty)·‖w‖², with no intercept. Sparse data stays sparse.

    Labels are 0 and 1, or -1 and 1. scikit-learn's C is 1 / (2·exp(log_penalty)).
    """
    features, targets = _load(train, held_out)
    labels = set(np.unique(np.concatenate(targets)).tolist())
    if not (labels <= {0, 1} or labels <= {-1, 1}):
        raise ValueError(f"Labels must be 0 and 1, or -1 and 1, not {sorted(labels)[:10]}.")
    dtype = features[0].dtype
    losses = [
        Partial(_logistic_loss, x, jnp.asarray(np.where(y > 0, 1, -1), dtype))
        for x, y in zip(features, targets, strict=True)
    ]
    return _penalised_problem(losses, jnp.zeros(features[0].shape[1], dtype), jnp.zeros((), dtype))


def _cross_entropy(logits: Array, labels: Array) -> Array:
    return jnp.sum(optax.softmax_cross_entropy(logits, jax.nn.one_hot(labels, logits.shape[-1])))


def _multinomial_loss(x: Features, labels: Array, weights: Array, hyper: Hyper) -> Array:
    return _cross_entropy(_times(x, weights), labels)


def multinomial_regression(train: Split, held_out: Split, *, per_weight: bool = True) -> Problem:
    """Softmax regression on weights [features, classes], with a log_penalty for each or for all."""
    features, targets = _load(train, held_out)
    labels, n_classes = _classes(targets)
    losses = [Partial(_multinomial_loss, x, y) for x, y in zip(features, labels, strict=True)]
    weights = jnp.zeros((features[0].shape[1], n_classes), features[0].dtype)
    return _penalised_problem(losses, weights, weights if per_weight else weights[0, 0])


@jax.jit
def _squared_distances(a: Array, b: Array) -> Array:
    a, b = a - b.mean(0), b - b.mean(0)  # an offset would cancel badly below
    return jnp.maximum(jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * _times(a, b.T), 0)


def _misfit(distances: Array, y: Array, weights: Array, hyper: Hyper) -> Array:
    return _times(jnp.exp(-jnp.exp(hyper["log_gamma"]) * distances), weights) - y


def _ridge_residual(distances: Array, y: Array, weights: Array, hyper: Hyper) -> Array:
    return _misfit(distances, y, weights, hyper) + jnp.exp(hyper["log_penalty"]) * weights


def _squared_error(distances: Array, y: Array, weights: Array, hyper: Hyper) -> Array:
    return jnp.sum(_misfit(distances, y, weights, hyper) ** 2)


def kernel_ridge(train: Split, held_out: Split) -> Problem:
    """Eq. 5: (K + exp(log_penalty)·I) w = y, where K = exp(-exp(log_gamma)·‖a - b‖²)."""
    features, targets = _load(train, held_out)
    _require_dense(features, "Kernel ridge")
    x, dtype = features[0], features[0].dtype
    own, other = (_squared_distances(rows, x) for rows in features)
    own = jnp.fill_diagonal(own, 0, inplace=False)
    y, held_y = (jnp.asarray(values, dtype) for values in targets)
    return Problem(
        Equation(Partial(_ridge_residual, own, y)),
        Partial(_squared_error, other, held_y),
        jnp.zeros_like(y),
        {"log_gamma": jnp.asarray(-np.log(x.shape[1]), dtype), "log_penalty": jnp.zeros((), dtype)},
        Partial(_least_penalty, 1.0),
    )


def _network_loss(apply: Callable, x: Array, labels: Array, params: PyTree, hyper: Hyper) -> Array:
    return _cross_entropy(apply({"params": params}, x), labels)


def _decayed(loss: Callable, params: PyTree, hyper: Hyper) -> Array:
    return loss(params, hyper) + sum(
        jnp.exp(hyper[name]) * jnp.sum(leaf**2)
        for name, layer in params.items()
        for leaf in jax.tree.leaves(layer)
    )


def network_weight_decay(model: Any, train: Split, held_out: Split, key: Array) -> Problem:
    """A Flax classifier, `model(x) -> logits`, with a log weight decay under each layer's name.

    Its loss is not convex, so solve it with `damping`, and prefer smooth activations to ReLU.
    """
    features, targets = _load(train, held_out, tabular=False)
    _require_dense(features, "A network")
    labels, n_classes = _classes(targets)
    logits, variables = model.init_with_output(key, features[0][:1])
    if set(variables) != {"params"}:
        raise ValueError(f"The model must have params and no other state: {list(variables)}.")
    if logits.ndim != 2 or logits.shape[1] < n_classes:
        raise ValueError(f"The model must give {n_classes} logits a row, not {logits.shape[1:]}.")
    dtype = features[0].dtype
    params = jax.tree.map(lambda leaf: leaf.astype(dtype), variables["params"])
    losses = [
        Partial(_network_loss, Partial(model.apply), x, y)
        for x, y in zip(features, labels, strict=True)
    ]
    hyper = {name: jnp.zeros((), dtype) for name in params}
    return Problem(Partial(_decayed, losses[0]), losses[1], params, hyper)
