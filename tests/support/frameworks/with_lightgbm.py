import lightgbm

from lazygp_jax.integrations.lightgbm import LazyGPCallback
from tests.support.frameworks.task import STEPS, VALID, X, squared_error

metric = squared_error
SETTINGS = {"min_data_in_leaf": 1, "min_data_in_bin": 1, "verbose": -1, "num_threads": 1}
SETTINGS |= {"boost_from_average": False}


def fit(watch, rate=1, steps=STEPS, patience=None, after=None, estimator=False, **settings):
    def see(env):
        watch.see(
            env.iteration + 1, predict(lightgbm.Booster(model_str=env.model.model_to_string()))
        )

    ours = LazyGPCallback()
    callbacks = [see, *[ours] * watch.ours]
    callbacks += [lightgbm.early_stopping(patience, verbose=False)] if patience else []
    settings = SETTINGS | {"learning_rate": 0.2 * rate} | settings
    start = ours.checkpoint or after
    if estimator:
        model = lightgbm.LGBMRegressor(n_estimators=steps, **settings)
        model.fit(X, X[:, 0], eval_set=[(X, VALID[:, 0])], callbacks=callbacks, init_model=start)
        watch.history = model.evals_result_["valid_0"]
        return model.booster_
    data, valid = lightgbm.Dataset(X, X[:, 0]), lightgbm.Dataset(X, VALID[:, 0])
    return lightgbm.train(settings, data, steps, [valid], callbacks=callbacks, init_model=start)


def go_on(watch):
    return fit(watch, rate=0.5, steps=4, after=fit(watch, steps=2))


def cross_validate(callbacks, patience):
    settings = SETTINGS | {"learning_rate": 0.9, "early_stopping_round": patience}
    data = lightgbm.Dataset(X, X[:, 0] % 0.3)
    return lightgbm.cv(settings, data, STEPS, stratified=False, callbacks=callbacks)[
        "valid l2-mean"
    ]


def callback():
    return LazyGPCallback()


def predict(model):
    return model.predict(X, num_threads=1)


def load(folder, is_best):
    return predict(lightgbm.Booster(model_file=folder / ("best.txt" if is_best else "model.txt")))
