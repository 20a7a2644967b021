import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, RandomizedSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

import lazygp_jax as lgp
from lazygp_jax.integrations.sklearn import LazyGPSearchCV

X, Y = load_iris(return_X_y=True)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "name"), [(Ridge(), "alpha"), (LogisticRegression(), "C")])
def test_it_passes_the_estimator_checks_that_random_search_passes(estimator, name):
    def passed(kind):
        search = kind(
            estimator, {name: [0.1, 1.0]}, n_iter=2, cv=2, random_state=0, error_score="raise"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = check_estimator(search, on_fail=None)
        return {check["check_name"] for check in found if check["status"] == "passed"}

    assert len(theirs := passed(RandomizedSearchCV)) > 30 and passed(LazyGPSearchCV) >= theirs


def test_the_spaces_that_people_type_in_a_pipeline_with_several_scorers():
    pipeline = Pipeline([("scale", StandardScaler()), ("model", SVC())])
    svm = {"model__C": stats.loguniform(1e-2, 1e2), "model__gamma": lgp.Float(1e-3, 1, log=True)}
    svm |= {"model__degree": stats.randint(2, 5), "model__tol": stats.expon(scale=1e-3)}
    svm |= {"model__class_weight": [None, {0: 2}], "model__coef0": np.linspace(0, 1, 3)}
    tree = {"model": [DecisionTreeClassifier(random_state=0)], "model__max_depth": range(1, 9, 2)}
    spaces = [svm, tree | {"scale": ["passthrough", StandardScaler()]}]
    more = {"scoring": ["f1_macro", "accuracy"], "refit": "accuracy", "random_state": 0, "cv": 3}
    ours = clone(LazyGPSearchCV(pipeline, spaces, n_iter=10, **more)).fit(X, Y)
    theirs = RandomizedSearchCV(pipeline, tree, n_iter=1, **more).fit(X, Y)
    assert vars(ours).keys() == vars(theirs).keys()
    tried = ours.cv_results_["params"]
    assert len(tried) == 10 and {len(params) for params in tried} == {3, 6}
    assert all(
        p.get("model__degree", 2) in (2, 3, 4) and p.get("model__max_depth", 1) % 2 for p in tried
    )
    assert ours.best_score_ == cross_val_score(ours.best_estimator_, X, Y, cv=3).mean() > 0.9
    assert [*map(str, clone(ours).fit(X, Y).cv_results_["params"])] == [*map(str, tried)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_candidates_that_fail_are_listed_and_all_share_their_folds(seed):
    space = {"kernel": ["linear", "no such", "nor this"], "degree": [1, 2]}
    search = LazyGPSearchCV(SVC(), space, cv=KFold(3, shuffle=True), random_state=seed).fit(X, Y)
    scores = search.cv_results_["split0_test_score"]
    assert (
        len(scores) == 6 and np.isnan(scores).sum() >= 3 and np.nanmax(scores) == np.nanmin(scores)
    )
    with pytest.raises(ValueError, match="fits failed"):
        LazyGPSearchCV(SVC(), {"kernel": ["no such", "nor this"]}).fit(X, Y)
