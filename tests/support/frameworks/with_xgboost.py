import xgboost

from lazygp_jax.integrations.xgboost import LazyGPCallback
from tests.support.frameworks.task import STEPS, VALID, X, squared_error


def metric(predictions):
    return squared_error(predictions) ** 0.5


def fit(watch, rate=1, steps=STEPS, patience=None, after=None, estimator=False, **settings):
    class See(xgboost.callback.TrainingCallback):
        def after_iteration(self, model, epoch, evals_log):
            watch.see(model.num_boosted_rounds(), predict(model))

    ours = LazyGPCallback(steps)
    callbacks = [See()]
    if patience:  # before ours, and it cuts the model short
        callbacks.append(xgboost.callback.EarlyStopping(rounds=patience, save_best=True))
    callbacks += [ours] * watch.ours
    settings = {"learning_rate": 0.25 * rate, "base_score": 0, "nthread": 1} | settings
    start = ours.checkpoint or after
    if estimator:
        model = xgboost.XGBRegressor(n_estimators=steps, callbacks=callbacks, **settings)
        model.fit(X, X, eval_set=[(X, VALID)], verbose=False, xgb_model=start)
        watch.history = model.evals_result()["validation_0"]
        return model.get_booster()
    more = {"evals": [(xgboost.DMatrix(X, VALID), "valid")], "verbose_eval": False}
    data = xgboost.DMatrix(X, X)
    return xgboost.train(settings, data, steps, callbacks=callbacks, xgb_model=start, **more)


def go_on(watch):
    return fit(watch, rate=0.5, steps=4, after=fit(watch, steps=2))


def cross_validate(callbacks, patience):
    more = {"callbacks": callbacks, "early_stopping_rounds": patience, "as_pandas": False}
    data = xgboost.DMatrix(X, X % 0.3)
    return xgboost.cv({"eta": 0.9, "nthread": 1}, data, STEPS, **more)["test-rmse-mean"]


def callback():
    return LazyGPCallback(STEPS)


def predict(model):
    return model.predict(xgboost.DMatrix(X))


def load(folder, is_best):
    return predict(xgboost.Booster(model_file=folder / ("best.ubj" if is_best else "model.ubj")))
