import warnings

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, ParameterGrid, RandomizedSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

import lazygp_jax as lgp
from lazygp_jax.integrations.sklearn import LazyGPSearchCV

X, Y = load_iris(return_X_y=True)
IS_1_9 = hasattr(RandomizedSearchCV, "set_callbacks")
needs_1_9 = pytest.mark.skipif(not IS_1_9, reason="needs scikit-learn 1.9")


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
    assert vars(ours).keys() == vars(theirs).keys() | {"stopping", "defaults"}
    assert ours.cv_results_.keys() >= theirs.cv_results_.keys()
    tried = ours.cv_results_["params"]
    assert np.isfinite(ours.cv_results_["mean_test_accuracy"]).all()  # tol is never 0
    assert len(tried) == 10 and {len(params) for params in tried} == {3, 6}
    assert all(
        p.get("model__degree", 2) in (2, 3, 4) and p.get("model__max_depth", 1) % 2 for p in tried
    )
    assert ours.best_score_ == cross_val_score(ours.best_estimator_, X, Y, cv=3).mean() > 0.9
    assert [*map(str, clone(ours).fit(X, Y).cv_results_["params"])] == [*map(str, tried)]


@pytest.mark.filterwarnings("ignore:One or more of the")
@pytest.mark.parametrize("stopping", [None, pytest.param("halving", marks=needs_1_9)])
@pytest.mark.parametrize("seed", range(3))
def test_each_candidate_is_listed_once_whichever_fail_and_all_share_their_folds(seed, stopping):
    space = {"kernel": ["linear", "no such", "nor this"], "degree": [1, 2]}
    more = {"cv": KFold(3, shuffle=True), "random_state": seed, "stopping": stopping}
    more |= {"scoring": lambda model, x, y: {"a": model.score(x, y)}, "refit": "a"}
    with pytest.warns(FitFailedWarning, match="'kernel' parameter"):
        search = LazyGPSearchCV(SVC(), space, return_train_score=True, **more).fit(X, Y)
    table = search.cv_results_
    assert len(table["params"]) == 6 and all(
        each in table["params"] for each in ParameterGrid(space)
    )
    scores = table["split0_test_a"]
    assert list(np.isfinite(scores)) == [p["kernel"] == "linear" for p in table["params"]]
    assert np.nanmax(scores) == np.nanmin(scores)
    count = f"the {2 if stopping else 10} " if IS_1_9 else ""
    with pytest.raises(ValueError, match=f"All {count}fits failed"):
        LazyGPSearchCV(SVC(), {"kernel": ["no such", "nor this"]}, stopping=stopping).fit(X, Y)


class Even(stats.rv_discrete):
    def _pmf(self, k):
        return (k % 2 == 0) / 3


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (stats.rv_discrete(values=([0.1, 0.5, 0.9], [0.3, 0.3, 0.4])), [0.1, 0.5, 0.9]),
        (stats.rv_discrete(values=([16, 64, 256], [0.5, 0, 0.5]))(loc=1), [17, 257]),
        (Even(a=2, b=6), [2, 4, 6]),
        (stats.randint(1, 4), [1, 2, 3]),
    ],
)
def test_a_discrete_distribution_gives_only_its_own_values(given, values):
    search = LazyGPSearchCV(Ridge(), {"alpha": given}, cv=2, random_state=0).fit(X, Y)
    tried = sorted(params["alpha"] for params in search.cv_results_["params"])
    assert repr(tried) == repr(values)


class Listener:
    def __init__(self):
        self.heard = []

    def setup(self, estimator, context):
        pass

    teardown = on_fit_task_begin = setup

    def on_fit_task_end(self, estimator, context):
        self.heard.append((context.task_name, context.task_id, context.max_subtasks))


@needs_1_9
@pytest.mark.filterwarnings("ignore")
def test_a_callback_hears_what_it_hears_of_random_search():
    def heard(kind):
        listener = Listener()
        kind(Ridge(), {"alpha": [-1, 1, 10]}, n_iter=3, cv=2).set_callbacks(listener).fit(X, Y)
        return listener.heard

    assert heard(LazyGPSearchCV) == heard(RandomizedSearchCV)


@needs_1_9
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_poor_candidate_stops_after_its_first_folds(n_jobs):
    space = {"alpha": [1e-3, 1e3, 3e3, 1e4, 3e4, 1e5]}
    folds, listener = KFold(5, shuffle=True, random_state=0), Listener()
    search = LazyGPSearchCV(
        Ridge(), space, cv=folds, random_state=0, stopping="model", n_jobs=n_jobs
    )
    with joblib.parallel_config("threading"):
        table = clone(search).set_callbacks(listener).fit(X, Y).cv_results_
    made = table["n_splits"]
    fits = [task for task in listener.heard if task[0] == "candidate-split-evaluation"]
    assert len(fits) == made.sum() < 5 * 6
    for row, params in enumerate(table["params"]):
        plain = cross_val_score(Ridge(**params), X, Y, cv=folds)
        plain[made[row] :] = np.nan
        np.testing.assert_allclose([table[f"split{k}_test_score"][row] for k in range(5)], plain)
        np.testing.assert_allclose(table["mean_test_score"][row], plain.mean())
    assert table["params"][table["rank_test_score"].argmin()] == {"alpha": 1e-3}


def test_the_estimators_own_values_can_be_the_first_candidate():
    space = {
        "max_depth": [3, None],
        "min_samples_leaf": range(1, 9),
        "min_samples_split": stats.randint(2, 9),
        "max_features": np.linspace(0.1, 1, 10),
        "ccp_alpha": stats.loguniform(1e-4, 1),
        "min_impurity_decrease": lgp.Float(0, 0.1),
    }
    tree = DecisionTreeClassifier(max_features=0.3, ccp_alpha=0.003, random_state=0)
    search = LazyGPSearchCV(tree, space, n_iter=3, cv=3, defaults=True, random_state=0)
    results = clone(search).fit(X, Y).cv_results_
    assert results["params"][0] == {name: tree.get_params()[name] for name in space}
    assert results["mean_test_score"][0] == cross_val_score(tree, X, Y, cv=3).mean()


def test_the_defaults_choose_the_dict_that_holds_them_and_a_missing_one_is_named():
    rate = stats.loguniform(1e-2, 1e2)
    dicts = [{"kernel": ["linear"], "C": rate}, {"kernel": ["rbf"], "C": rate}]
    search = LazyGPSearchCV(SVC(C=2), dicts, n_iter=1, cv=2, defaults=True)
    assert search.fit(X, Y).best_params_ == {"kernel": "rbf", "C": 2}
    with pytest.warns(UserWarning, match="gamma='scale', C=2 is not among"):
        search.set_params(param_distributions={"gamma": rate, "C": [5, 7]}).fit(X, Y)
