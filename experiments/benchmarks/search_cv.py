"""`LazyGPSearchCV` beside `RandomizedSearchCV`, on data sets that come with scikit-learn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import loguniform, randint
from sklearn import datasets
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

from experiments.harness.tables import markdown
from lazygp_jax.integrations.sklearn import LazyGPSearchCV


def _svm(model: Any, **more: Any) -> tuple[Any, dict[str, Any]]:
    space = {"C": loguniform(1e-3, 1e3), "gamma": loguniform(1e-5, 10), **more}
    name = type(model).__name__.lower()
    return make_pipeline(StandardScaler(), model), {f"{name}__{k}": v for k, v in space.items()}


_TREE = {"max_depth": range(1, 21), "min_samples_leaf": randint(1, 40)}
_TREE |= {"ccp_alpha": loguniform(1e-5, 0.1), "criterion": ["gini", "entropy"]}
TASKS = {
    "breast_cancer": _svm(SVC()),
    "wine": _svm(SVC()),
    "iris": _svm(SVC()),
    "diabetes": _svm(SVR(), epsilon=loguniform(0.01, 100)),
    "digits": (DecisionTreeClassifier(random_state=0), _TREE),
}


def table(seeds: Sequence[int]) -> str:
    rows = []
    for name, task in TASKS.items():
        data = getattr(datasets, f"load_{name}")(return_X_y=True)
        ours, theirs = (
            np.array(
                [kind(*task, n_iter=30, cv=3, random_state=s).fit(*data).best_score_ for s in seeds]
            )
            for kind in (LazyGPSearchCV, RandomizedSearchCV)
        )
        counts = f"{(ours > theirs).sum()}, {(ours == theirs).sum()}, {(ours < theirs).sum()}"
        rows.append([name, f"{ours.mean():.4f}", f"{theirs.mean():.4f}", counts])
    return markdown(["data", "ours", "random search", "seeds won, tied, lost"], rows)
