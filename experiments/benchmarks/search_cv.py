"""`LazyGPSearchCV` beside `RandomizedSearchCV`, on data sets that come with scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy.stats import loguniform, randint
from sklearn import datasets
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from lazygp_jax.integrations.sklearn import LazyGPSearchCV

_FOLDS = 3


def _svm(model: Any, **more: Any) -> tuple[Any, dict[str, Any]]:
    space = {"C": loguniform(1e-3, 1e3), "gamma": loguniform(1e-5, 10), **more}
    name = type(model).__name__.lower()
    return make_pipeline(StandardScaler(), model), {f"{name}__{k}": v for k, v in space.items()}


_TREE = {
    "max_depth": range(1, 21),
    "min_samples_leaf": randint(1, 40),
    "ccp_alpha": loguniform(1e-5, 0.1),
    "criterion": ["gini", "entropy"],
}
_TASKS = {
    "breast_cancer": _svm(SVC()),
    "wine": _svm(SVC()),
    "iris": _svm(SVC()),
    "diabetes": _svm(SVR(), epsilon=loguniform(0.01, 100)),
    "digits": (DecisionTreeClassifier(random_state=0), _TREE),
}


def scores(config: ConfigDict, session: Session) -> Report:
    check_choices("data set", config.datasets, _TASKS)

    def run(dataset: str, seed: int) -> Run:
        data = getattr(datasets, f"load_{dataset}")(return_X_y=True)

        def best_score(kind: Any) -> float:
            search = kind(*_TASKS[dataset], n_iter=config.n_trials, cv=_FOLDS, random_state=seed)
            return search.fit(*data).best_score_

        return {"ours": best_score(LazyGPSearchCV), "random": best_score(RandomizedSearchCV)}

    runs = session.map(run, dataset=config.datasets, seed=comparison.seeds(config))
    rows = []
    for name in config.datasets:
        ours = np.array([each["ours"] for each in select(runs, dataset=name)])
        theirs = np.array([each["random"] for each in select(runs, dataset=name)])
        counts = map(np.count_nonzero, (ours > theirs, ours == theirs, ours < theirs))
        rows.append(
            [name, f"{ours.mean():.4f}", f"{theirs.mean():.4f}", ", ".join(map(str, counts))]
        )
    header = ["data", "ours", "random search", "seeds won, tied, lost"]
    return Report({"scores": Table(f"Mean best score. Seeds: {config.seeds}.", header, rows)})
