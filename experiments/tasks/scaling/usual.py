"""What a user would start each job of `jobs` from: the usual values of its kind of library."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

_ADAMW = {"lr": 1e-3, "decay": 0.01}  # PyTorch
_SGD = {"lr": 0.01, "one_minus_momentum": 0.1, "decay": 1e-4}  # Keras's rate, with the usual rest
_LECUN = 1.0  # Flax's initialiser, as a gain
_HE = math.sqrt(2)

VALUES: dict[str, dict[str, Any]] = {
    "width": _ADAMW | {"init": _LECUN, "one_minus_beta1": 0.1, "warm_up": 0.1},
    "mup": {"lr": 1e-3, "init": _LECUN, "input_rate": 1.0, "output_rate": 1.0},
    "depth": _SGD | {"branch": 1 / math.sqrt(64), "init": _LECUN},
    # Lion's rate in its paper, and the rest as in Optax.
    "length": {
        "lr": 1e-4,
        "decay": 1e-3,
        "init": _LECUN,
        "one_minus_beta2": 0.01,
        "schedule": "constant",
    },
    "width_and_tokens": _ADAMW
    | {"batch": 32, "init": _LECUN, "one_minus_beta2": 1e-3, "warm_up": 0.1},
    "misleading": _SGD | {"bandwidth": 3.0},  # about scikit-learn's gamma="scale"
    "convolutions": _SGD | {"init": _HE, "clip": 1.0},
    "recurrence": _ADAMW | {"loop_init": _LECUN, "entry_init": _LECUN},
    # XGBoost
    "boosting": {"lr": 0.3, "l2": 1.0, "row_share": 1.0, "split_share": 1.0, "least_leaf": 1},
}


def with_defaults(space: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: dataclasses.replace(kind, default=values[name]) for name, kind in space.items()}
