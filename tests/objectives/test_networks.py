import flax.linen as nn
import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits

from lazygp_jax.objectives import networks, training

GOOD = {"keep1": 0.9, "keep2": 0.9, "lr": 0.05, "weight_decay": 1e-4, "momentum": 0.9}


class Linear(nn.Module):
    @nn.compact
    def __call__(self, images, hyper, *, train):
        return nn.Dense(10, use_bias=False, kernel_init=nn.initializers.ones)(images[:, :, 3, 0])


@pytest.fixture(scope="module")
def digits():
    pixels, labels = load_digits(return_X_y=True)
    images = (pixels.reshape(-1, 8, 8, 1) / 8 - 1).astype(np.float32)
    return training.Examples(images, labels).take(slice(601))


@pytest.mark.parametrize(
    ("model", "shape", "count"),
    [(networks.LeNet(), (28, 28, 1), 61_706), (networks.ResNet(), (32, 32, 3), 464_154)],
)
def test_the_networks_have_their_published_sizes(model, shape, count):
    images = np.zeros((1, *shape), np.float32)
    variables = jax.eval_shape(lambda: model.init(jax.random.key(0), images, GOOD, train=False))
    assert sum(leaf.size for leaf in jax.tree.leaves(variables["params"])) == count


def test_a_resnet_has_depth_6n_plus_2():
    with pytest.raises(ValueError, match=r"6n \+ 2"):
        networks.ResNet(30)


def test_pooling_agrees_with_flax():
    x = np.random.default_rng(0).normal(size=(2, 7, 10, 3)).astype(np.float32)
    np.testing.assert_array_equal(networks._max_pool(x), nn.max_pool(x, (2, 2), (2, 2)))


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("sides", [(1, 1), (3, 4)])
def test_the_convolution_of_tiny_images_agrees_with_flax(sides, stride):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, *sides, 3)).astype(np.float32)
    variables = {"params": {"kernel": rng.normal(size=(3, 3, 3, 5)).astype(np.float32)}}
    theirs = nn.Conv(5, (3, 3), stride, padding=1, use_bias=False)
    ours = theirs.clone(conv_general_dilated=networks._convolve)
    expected = jax.jit(theirs.apply)(variables, x)
    np.testing.assert_allclose(jax.jit(ours.apply)(variables, x), expected, atol=1e-5)


def test_training_is_sgd_with_momentum_and_weight_decay(digits):
    params = {"lr": 0.3, "weight_decay": 0.1, "momentum": 0.5}
    trained = training.train(Linear(), digits, params, epochs=3, batch_size=1000)
    x, weights, velocity = digits.images[:, :, 3, 0], np.ones((8, 10)), 0
    for _ in range(3):
        odds = np.exp(x @ weights)
        errors = odds / odds.sum(1, keepdims=True) - np.eye(10)[digits.labels]
        velocity = 0.5 * velocity + x.T @ errors / len(x) + 0.1 * weights
        weights = weights - 0.3 * velocity
    np.testing.assert_allclose(trained["params"]["Dense_0"]["kernel"], weights, atol=1e-5)


def test_lenet_learns_and_a_new_trial_does_not_recompile(digits, caplog):
    def score(**changes):
        schedule = {"folds": 3, "epochs": 8, "batch_size": 32}
        return training.cross_validate(networks.LeNet(3), digits, GOOD | changes, **schedule)

    assert score() > 0.85
    with jax.log_compiles():
        assert score(keep1=0.01, keep2=0.01, lr=1e-4, weight_decay=0, momentum=0) < 0.3
    assert "Compiling" not in caplog.text


def test_a_resnet_learns_and_keeps_batch_statistics(digits):
    model = networks.ResNet(8)
    variables = training.train(model, digits.take(slice(400)), GOOD, epochs=4, batch_size=20)
    assert np.abs(variables["batch_stats"]["BatchNorm_0"]["mean"]).max() > 0.01
    assert training.accuracy(model, variables, digits.take(slice(400, None)), GOOD) > 0.7


def test_each_fold_is_scored_once_by_a_model_that_never_saw_it(monkeypatch):
    held_out = []

    def accuracy(model, seen, part, params):
        assert len(seen) == 6 and not seen & set(part.labels)
        held_out.extend(part.labels)
        return len(held_out)

    monkeypatch.setattr(training, "train", lambda model, data, params, **_: set(data.labels))
    monkeypatch.setattr(training, "accuracy", accuracy)
    rows = training.Examples(np.zeros((10, 1)), np.arange(10))
    assert training.cross_validate(None, rows, {}, folds=3, epochs=1) == np.mean([3, 6, 9])
    assert len(set(held_out)) == 9
    with pytest.raises(ValueError, match="folds must be"):
        training.cross_validate(None, rows, {}, folds=1, epochs=1)
