"""AccSMBO's problem: a logistic regression's validation loss, as a function of its L2 penalty.

The curve is smooth and has one variable, so it is computed once, on a fine grid of penalties with
its derivatives, and every search reads it from there.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict
from scipy.interpolate import CubicHermiteSpline

from experiments.harness.session import Run
from lazygp_jax import bilevel
from lazygp_jax.objectives import data
from lazygp_jax.objectives.bilevel import logistic_regression

Loss = Callable[[float], tuple[float, float]]  # a penalty's loss, and the loss's derivative

_TRAINING_SHARE = 0.7


def validation_loss(source: data.Dataset, most_rows: int, split_seed: int) -> Loss:
    """Eq. 5 on one random split, summed over the validation rows."""
    rows = np.random.default_rng(split_seed).permutation(len(source.y))[:most_rows]
    parts = np.split(rows, [int(_TRAINING_SHARE * len(rows))])
    x = source.x
    scales = np.ones(())
    if isinstance(x, np.ndarray):
        # pc4's columns span six decades, and some are nearly collinear. Whitening them, and scaling
        # each weight's penalty to match, leaves the problem as it is and lets the solver converge.
        _, lengths, directions = np.linalg.svd(x[parts[0]], full_matrices=False)
        scales = np.hypot(lengths, 1)
        x = x @ directions.T / scales
    with jax.enable_x64(True):
        problem = logistic_regression(*((x[part], source.y[part]) for part in parts))
        objective = bilevel.study_objective(
            problem._replace(hyper0={"log_penalty": jnp.zeros(scales.shape)}),
            lambda params: {"log_penalty": jnp.log(params["penalty"] / scales**2)},
            tolerance=1e-7,
            max_iterations=5000,
        )

    def loss(penalty: float) -> tuple[float, float]:
        value, gradient = objective({"penalty": float(penalty)})
        return float(value), float(gradient["penalty"])

    return loss


def _spline(table: Run) -> CubicHermiteSpline:
    """Of the penalty's logarithm."""
    penalties = np.array(table["penalties"])
    return CubicHermiteSpline(np.log(penalties), table["values"], penalties * table["slopes"])


def interpolated(table: Run) -> Loss:
    spline = _spline(table)

    def loss(penalty: float) -> tuple[float, float]:
        place = math.log(penalty)
        return float(spline(place)), float(spline(place, 1)) / penalty

    return loss


def tabulate(source: data.Dataset, config: ConfigDict, high: float) -> Run:
    loss = validation_loss(source, config.most_rows, config.split_seed)
    penalties = np.geomspace(config.least_penalty, high, config.table_points)
    values, slopes = np.transpose([loss(penalty) for penalty in penalties[::-1]])[:, ::-1]
    table = {"penalties": penalties, "values": values, "slopes": slopes}
    between = np.sqrt(penalties[1:] * penalties[:-1])[[0, len(penalties) // 2, -1]]
    return table | {"error": max(abs(interpolated(table)(p)[0] / loss(p)[0] - 1) for p in between)}


def optimum(table: Run) -> Run:
    spline = _spline(table)
    places = np.append(spline.derivative().roots(extrapolate=False), spline.x)
    best = places[np.nanargmin(spline(places))]
    return {"value": float(spline(best)), "penalty": math.exp(best)}
