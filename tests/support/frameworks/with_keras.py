import os

os.environ.setdefault("KERAS_BACKEND", "jax")

import keras

from lazygp_jax.integrations.keras import LazyGPCallback
from tests.support.frameworks.task import STEPS, VALID, X, squared_error

metric = squared_error


def new_model():
    layer = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros", name="layer")
    return keras.Sequential([keras.Input((1,)), layer])


def fit(watch, rate=1, steps=STEPS, patience=None, after=None, plateau=False, gather=None, **more):
    def see(epoch, logs):
        if "val_loss" in logs:
            watch.see(epoch + 1, predict(model))

    model = after or new_model()
    rate *= 0.02 * (gather or 1)
    model.compile(keras.optimizers.SGD(rate, 0.3, gradient_accumulation_steps=gather), "mse")
    callbacks = [LazyGPCallback()] * watch.ours + [keras.callbacks.LambdaCallback(on_epoch_end=see)]
    if patience:
        callbacks += [keras.callbacks.EarlyStopping(patience=patience, restore_best_weights=True)]
    if plateau:
        callbacks += [keras.callbacks.ReduceLROnPlateau(factor=0.5, patience=1, min_delta=9)]
    more |= {"validation_data": (X, VALID), "shuffle": False}
    watch.history = model.fit(X, X, 4, steps, 0, callbacks, **more).history
    return model


def go_on(watch):
    return fit(watch, rate=0.5, after=fit(watch, steps=2), initial_epoch=2)


def predict(model):
    return X * model.get_weights()[0]


def load(folder, is_best):
    model = new_model()
    model.load_weights(folder / f"{'best' if is_best else 'latest'}.weights.h5")
    return predict(model)
