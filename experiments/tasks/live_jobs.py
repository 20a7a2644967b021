"""Small jobs that really train. Parameters are traced, so each compiles once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lazygp_jax import Float
from lazygp_jax.objectives import data

STEPS = 25
Params = dict[str, Any]

_BATCH = 48
_VALIDATION_ROWS = 800
_NOISE_ROWS = 4096
_ALPHABET = 27  # with the space
_BOOSTED_ROWS = 500  # the rest validate
_TREE_DEPTH = 3
_PAIRS = 24  # of opposite perturbations, in a step of evolution strategies
_EPISODES = 6
_POLICY_WIDTH = 5
_POLICY_ROWS = 5  # up to four inputs, and the output layer


class Job(NamedTuple):
    space: dict[str, Float]
    init: Callable[[Any, Params], Any]
    step: Callable[[Any, Params, Any], tuple[Any, Any]]  # state, params, number -> state, loss

    def train(self, params: Params, seed: int) -> Iterator[float]:
        p = {name: np.float32(value) for name, value in params.items()}
        state = self.init(np.uint32(seed), p)
        for number in range(STEPS):
            state, loss = self.step(state, p, np.int32(number))
            yield float(loss)

    def final_loss(self, params: Params, seed: int) -> float:
        return [*self.train(params, seed)][-1]


def log(low: float, high: float) -> Float:
    return Float(low, high, log=True)


def _layers(seed: Any, sizes: list[int], scale: Any) -> list:
    keys = jax.random.split(jax.random.key(seed), len(sizes) - 1)
    pairs = zip(keys, sizes, sizes[1:], strict=False)
    return [(scale * jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, m, n in pairs]


def _forward(weights: list, x: Any, mask: Any = 1.0) -> Any:
    for w, b in weights[:-1]:
        x = jax.nn.relu(x @ w + b) * mask
    return x @ weights[-1][0] + weights[-1][1]


def _cross_entropy(logits: Any, y: Any, smoothing: Any = 0.0) -> Any:
    targets = optax.smooth_labels(jax.nn.one_hot(y, logits.shape[-1]), smoothing)
    return optax.softmax_cross_entropy(logits, targets).mean()


def _squared(out: Any, y: Any, _: Any = 0.0) -> Any:
    return jnp.mean((out - y) ** 2)


def _network(
    space: dict[str, Float],
    x: Any,
    y: Any,
    sizes: list[int],
    optimiser: Callable[[Params, Callable], Any],
    schedule: Callable[[Any, Params], Any],
    *,
    loss: Callable[..., Any] = _cross_entropy,
    inputs: Callable[[Any], Any] = lambda rows: rows,
    batches: int = 12,
) -> Job:
    """An MLP. The last rows validate, and batches are drawn from the others."""
    x = jnp.asarray(x)
    y = jnp.asarray(y)
    rows = len(x) - _VALIDATION_ROWS
    rng = np.random.default_rng(0)  # a bank of noise, since drawing it would be most of the work
    uniform = jnp.asarray(rng.random((_NOISE_ROWS, sizes[1])), jnp.float32)
    normal = jnp.asarray(rng.normal(size=(_NOISE_ROWS, sizes[0])), jnp.float32)

    def chain(p: Params) -> Any:
        return optimiser(p, lambda count: p["lr"] * schedule((count + 0.5) / (batches * STEPS), p))

    def init(seed: Any, p: Params) -> Any:
        weights = _layers(seed, sizes, p.get("init", 1.0))
        return weights, chain(p).init(weights), seed

    def step(state: Any, p: Params, number: Any) -> Any:
        def batch_loss(weights: Any, chosen: Any) -> Any:
            rate = p.get("dropout", 0.0)
            bank = chosen[0] % (_NOISE_ROWS - _BATCH)
            mask = (jax.lax.dynamic_slice_in_dim(uniform, bank, _BATCH) >= rate) / (1 - rate)
            noise = p.get("noise", 0.0) * jax.lax.dynamic_slice_in_dim(normal, bank, _BATCH)
            out = _forward(weights, inputs(x[chosen]) + noise, mask)
            return loss(out, y[chosen], p.get("smoothing", 0.0))

        def update(carry: Any, chosen: Any) -> Any:
            weights, moments = carry
            gradient = jax.grad(batch_loss)(weights, chosen)
            changes, moments = chain(p).update(gradient, moments, weights)
            return (optax.apply_updates(weights, changes), moments), None

        weights, moments, seed = state
        key = jax.random.fold_in(jax.random.key(seed), number)
        order = jax.random.randint(key, (batches, _BATCH), 0, rows)
        (weights, moments), _ = jax.lax.scan(update, (weights, moments), order)
        return (weights, moments, seed), loss(_forward(weights, inputs(x[rows:])), y[rows:])

    return Job(space, jax.jit(init), jax.jit(step))


def _cosine(t: Any, p: Params) -> Any:
    decay = 0.5 + 0.5 * jnp.cos(np.pi * (t - p["warm_up"]) / (1 - p["warm_up"]))
    return jnp.where(t < p["warm_up"], t / p["warm_up"], decay)


def _triangle(t: Any, p: Params) -> Any:
    return jnp.minimum(t / p["warm_up"], (1 - t) / (1 - p["warm_up"]))


def _adamw(p: Params, rate: Callable) -> Any:
    return optax.adamw(rate, 1 - p["beta1"], 1 - p.get("beta2", 0.01), weight_decay=p["decay"])


def _sgd(p: Params, rate: Callable) -> Any:
    return optax.chain(optax.add_decayed_weights(p["decay"]), optax.sgd(rate, 1 - p["beta1"]))


def _standardised(x: Any) -> Any:
    return ((x - x.mean(0)) / (x.std(0) + 1e-9)).astype(np.float32)


def _shuffled(count: int, *arrays: Any) -> list:
    order = np.random.default_rng(0).permutation(len(arrays[0]))[:count]
    return [array[order] for array in arrays]


def _digits(folder: Path, count: int) -> list:
    images, labels = _shuffled(count, *data.mnist(folder)[:2])
    pixels = images.reshape(-1, 7, 4, 7, 4).mean(axis=(2, 4), dtype=np.float32).reshape(-1, 49)
    return [pixels / pixels.max(), labels]


def digits(folder: Path) -> Job:
    """Images; AdamW with a warm-up and a cosine schedule; it overfits."""
    space = {"lr": log(1e-5, 1), "warm_up": Float(0.02, 0.4), "beta1": log(0.01, 0.8)}
    space |= {"beta2": log(1e-4, 0.2), "decay": log(1e-4, 3), "dropout": Float(0, 0.8)}
    x, y = _digits(folder, 2000)
    return _network(space | {"noise": Float(0, 0.6)}, x, y, [49, 48, 10], _adamw, _cosine)


def photos(folder: Path) -> Job:
    """Images; SGD with momentum, whose rate drops twice."""
    images, labels = _shuffled(4000, *data.cifar10(folder, prefer_subset=True)[:2])
    x = _standardised(images.reshape(-1, 4, 8, 4, 8, 3).mean(axis=(2, 4)).reshape(-1, 48))
    space = {"lr": log(1e-4, 3), "beta1": log(0.01, 1), "decay": log(1e-6, 0.3)}
    space |= {"drop": log(0.01, 1), "init": log(0.03, 5), "smoothing": Float(0, 0.5)}

    def drops(t: Any, p: Params) -> Any:
        so_far = jnp.where(t > 0.8, 2.0, jnp.where(t > 0.5, 1.0, 0.0))
        return p["drop"] ** so_far

    return _network(space, x, labels, [48, 48, 10], _sgd, drops)


def _parkinsons(folder: Path, count: int) -> list:
    x, y = data.parkinsons(folder)[:2]
    return _shuffled(count, _standardised(x), _standardised(y[:, None]))


def voices(folder: Path) -> Job:
    """A table; RMSprop at a constant rate, so its curves are noisy."""
    space = {"lr": log(1e-5, 0.3), "beta2": log(1e-3, 0.5), "beta1": log(0.02, 1)}
    space |= {"eps": log(1e-9, 1), "init": log(0.05, 5), "dropout": Float(0, 0.6)}

    def rmsprop(p: Params, rate: Callable) -> Any:
        return optax.rmsprop(rate, 1 - p["beta2"], p["eps"], momentum=1 - p["beta1"])

    x, y = _parkinsons(folder, 5000)
    return _network(space, x, y, [19, 32, 32, 1], rmsprop, lambda t, p: 1.0, loss=_squared)


def _posts(folder: Path) -> list[dict]:
    import bz2
    import json

    with bz2.open(folder / "20news/20news_bydate.jsonl.bz2", "rt") as file:
        return [json.loads(line) for line, _ in zip(file, range(3500), strict=False)]


def _letters_of(posts: list[dict]) -> np.ndarray:
    text = " ".join(" ".join(post["text"].lower().split()[40:]) for post in posts)
    return np.array([ord(c) - 96 if c != " " else 0 for c in text if c == " " or "a" <= c <= "z"])


def _one_hot(rows: Any) -> Any:
    return jax.nn.one_hot(rows, _ALPHABET).reshape(len(rows), -1)


def letters(folder: Path) -> Job:
    """A language model of three letters; one pass, with a warm-up and a linear decay."""
    codes = _letters_of(_posts(folder)[::20])
    [windows] = _shuffled(100_000, np.lib.stride_tricks.sliding_window_view(codes, 4))
    space = {"lr": log(1e-5, 1), "warm_up": Float(0.02, 0.6), "beta1": log(0.01, 0.8)}
    space |= {"beta2": log(1e-4, 0.5), "decay": log(1e-4, 3), "init": log(0.03, 10)}
    x = windows[:, :3]
    y = windows[:, 3]
    return _network(space, x, y, [3 * _ALPHABET, 32, _ALPHABET], _adamw, _triangle, inputs=_one_hot)


def topics(folder: Path) -> Job:
    """Text; SGD at a constant rate on a few hundred posts, which it overfits."""
    from sklearn.decomposition import TruncatedSVD
    from sklearn.feature_extraction.text import TfidfVectorizer

    posts = _shuffled(1400, np.array(_posts(folder)))[0]
    words = TfidfVectorizer(max_features=3000).fit_transform([post["text"] for post in posts])
    x = _standardised(TruncatedSVD(48, random_state=0).fit_transform(words))
    y = np.unique([post["label"] for post in posts], return_inverse=True)[1]
    space = {"lr": log(1e-4, 3), "beta1": log(0.01, 1), "decay": log(1e-6, 0.3)}
    space |= {"dropout": Float(0, 0.9), "noise": Float(0, 2), "smoothing": Float(0, 0.5)}
    return _network(space, x, y, [48, 48, y.max() + 1], _sgd, lambda t, p: 1.0)


def autoencoder(folder: Path) -> Job:
    """Images through a bottleneck; Lion with one cycle."""
    space = {"lr": log(1e-5, 0.3), "warm_up": Float(0.05, 0.8), "beta1": log(0.01, 0.8)}
    space |= {"beta2": log(1e-3, 0.5), "decay": log(1e-3, 10), "init": log(0.03, 5)}

    def lion(p: Params, rate: Callable) -> Any:
        return optax.lion(rate, 1 - p["beta1"], 1 - p["beta2"], weight_decay=p["decay"])

    x, _ = _digits(folder, 20_000)
    return _network(space, x, x, [49, 16, 49], lion, _triangle, loss=_squared)


def inpainting(folder: Path) -> Job:
    """The lower part of a digit from its upper part; Adagrad, which is held and then decayed."""
    space = {"lr": log(1e-4, 10), "accumulator": log(1e-8, 1), "hold": Float(0, 0.95)}
    space |= {"init": log(0.03, 5), "dropout": Float(0, 0.6), "decay": log(1e-7, 0.01)}

    def adagrad(p: Params, rate: Callable) -> Any:
        scaled = optax.adagrad(rate, p["accumulator"])
        return optax.chain(optax.add_decayed_weights(p["decay"]), scaled)

    def held(t: Any, p: Params) -> Any:
        return jnp.minimum((1 - t) / (1 - p["hold"]), 1)

    x, _ = _digits(folder, 6000)
    return _network(space, x[:, :28], x[:, 28:], [28, 32, 32, 21], adagrad, held, loss=_squared)


def spelling(folder: Path) -> Job:
    """A missing letter from its neighbours; Nesterov's momentum, clipped, with a root decay."""
    codes = _letters_of(_posts(folder)[7::20])
    [windows] = _shuffled(20_000, np.lib.stride_tricks.sliding_window_view(codes, 3))
    space = {"lr": log(1e-3, 30), "warm_up": log(0.01, 0.7), "beta1": log(0.01, 1)}
    space |= {"clip": log(0.01, 10), "init": log(0.03, 10), "smoothing": Float(0, 0.5)}

    def nesterov(p: Params, rate: Callable) -> Any:
        descent = optax.sgd(rate, 1 - p["beta1"], nesterov=True)
        return optax.chain(optax.clip_by_global_norm(p["clip"]), descent)

    def root(t: Any, p: Params) -> Any:
        return jnp.minimum(t / p["warm_up"], jnp.sqrt(p["warm_up"] / t))

    sizes = [2 * _ALPHABET, 32, _ALPHABET]
    return _network(space, windows[:, ::2], windows[:, 1], sizes, nesterov, root, inputs=_one_hot)


def trees(folder: Path) -> Job:
    """Gradient boosting with oblivious trees of depth 3, two for each step."""
    x, y = _parkinsons(folder, 1100)
    edges = np.quantile(x, np.arange(1, 6) / 6, axis=0)
    splits = jnp.asarray((x[:, None] > edges).reshape(len(x), -1), jnp.float32)
    y = jnp.asarray(y[:, 0])
    space = {
        "lr": log(1e-3, 2),
        "l2": log(1e-2, 1e3),
        "rows": Float(0.05, 1),
        "columns": Float(0.03, 1),
    }
    space |= {"clip": log(0.03, 5), "jitter": log(1e-2, 30)}

    def tree(out: Any, key: Any, p: Params) -> Any:
        draws = jax.random.uniform(key, (_BOOSTED_ROWS + 2 * _TREE_DEPTH * splits.shape[1],))
        used = draws[:_BOOSTED_ROWS] < p["rows"]
        column_draws, jitters = draws[_BOOSTED_ROWS:].reshape(2, _TREE_DEPTH, -1)
        stats = jnp.stack(
            [(y - out)[:_BOOSTED_ROWS].clip(-p["clip"], p["clip"]) * used, used], axis=1
        )
        leaves = jnp.ones((len(out), 1))
        for allowed, luck in zip(column_draws < p["columns"], jitters, strict=True):
            by_leaf = (stats[:, :, None] * leaves[:_BOOSTED_ROWS, None]).reshape(500, -1)
            right = (by_leaf.T @ splits[:_BOOSTED_ROWS]).reshape(2, leaves.shape[1], -1)
            left = by_leaf.sum(0).reshape(2, -1, 1) - right
            gain = sum((side[0] ** 2 / (side[1] + p["l2"])).sum(0) for side in (left, right))
            chosen = splits[:, jnp.argmax(jnp.where(allowed, gain + p["jitter"] * luck, -1)), None]
            leaves = jnp.hstack([leaves * chosen, leaves * (1 - chosen)])
        total, count = stats.T @ leaves[:_BOOSTED_ROWS]
        return out + p["lr"] * leaves @ (total / (count + p["l2"]))

    def step(state: Any, p: Params, number: Any) -> Any:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(state[1]), number))
        out = jax.lax.scan(lambda out, key: (tree(out, key, p), None), state[0], keys)[0]
        return (out, state[1]), jnp.mean((out - y)[_BOOSTED_ROWS:] ** 2)

    return Job(space, jax.jit(lambda seed, p: (jnp.zeros(len(y)), seed)), jax.jit(step))


def _evolved(dynamics: Callable, start: Any, horizon: int) -> Job:
    """Evolution strategies on a small policy. The loss is its mean cost in six fixed episodes."""
    space = {
        "lr": log(1e-3, 3),
        "sigma": log(3e-3, 3),
        "beta1": log(0.02, 1),
        "decay": log(1e-4, 1),
    }
    space |= {"init": log(0.01, 3), "anneal": log(0.01, 1)}
    start = jnp.asarray(start, jnp.float32)
    shape = (_POLICY_ROWS, _POLICY_WIDTH)

    def costs(weights: Any, states: Any) -> Any:
        """Weights are [inputs, width, episodes], and states [variables, episodes]."""

        def move(state: Any, _: Any) -> Any:
            def act(seen: Any) -> Any:
                hidden = jnp.tanh((weights[: len(seen)] * seen[:, None]).sum(0))
                return jnp.tanh((hidden * weights[-1]).sum(0))

            return dynamics(state, act)

        return jax.lax.scan(move, states, None, horizon)[1].mean(0)

    def chain(p: Params) -> Any:
        return _adamw(p, lambda count: p["lr"] * p["anneal"] ** (count / STEPS))

    def init(seed: Any, p: Params) -> Any:
        weights = p["init"] * jax.random.normal(jax.random.key(seed), shape)
        return weights, chain(p).init(weights), seed

    def step(state: Any, p: Params, number: Any) -> Any:
        weights, moments, seed = state
        key = jax.random.fold_in(jax.random.key(seed), number)
        noise = jax.random.normal(key, (*shape, _PAIRS))
        tried = weights[..., None] + p["sigma"] * jnp.concatenate([noise, -noise], axis=-1)
        found = costs(tried, jnp.tile(start, 2 * _PAIRS // _EPISODES))
        gap = found[:_PAIRS] - found[_PAIRS:]
        gradient = noise @ gap / (_PAIRS * gap.std() + 1e-9)
        changes, moments = chain(p).update(gradient, moments, weights)
        weights = optax.apply_updates(weights, changes)
        return (weights, moments, seed), costs(weights[..., None], start).mean()

    return Job(space, jax.jit(init), jax.jit(step))


def pendulum() -> Job:
    """Reinforcement learning: swing a pendulum up."""

    def dynamics(state: Any, act: Callable) -> Any:
        angle, speed = state
        torque = 2 * act(jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4]))
        speed = (speed + 0.1 * (15 * jnp.sin(angle) + 3 * torque)).clip(-8, 8)
        return jnp.stack([angle + 0.1 * speed, speed]), 1 - jnp.cos(angle) + 0.02 * speed**2

    return _evolved(dynamics, [np.linspace(-2.8, 2.8, _EPISODES), np.zeros(_EPISODES)], horizon=50)


def cart() -> Job:
    """Reinforcement learning: balance a pole, and bring its cart home."""

    def dynamics(state: Any, act: Callable) -> Any:
        place, speed, angle, spin = state
        push = 10 * act(state * jnp.array([[0.5], [0.5], [3], [0.5]]))
        spin = (spin + 0.05 * (15 * jnp.sin(angle) - 1.5 * push * jnp.cos(angle))).clip(-10, 10)
        speed = speed + 0.05 * push
        state = jnp.stack([place + 0.05 * speed, speed, angle + 0.05 * spin, spin])
        return state, jnp.tanh(4 * angle**2 + 0.3 * place**2)

    start = np.random.default_rng(0).uniform(-1, 1, (4, _EPISODES)) * [[1.5], [0.5], [0.3], [0.5]]
    return _evolved(dynamics, start, horizon=60)


def mountain() -> Job:
    """Reinforcement learning: rock a weak car out of a valley, and stop it on the crest."""

    def dynamics(state: Any, act: Callable) -> Any:
        place, speed = state
        push = act(jnp.stack([place + 0.5, 20 * speed, jnp.ones_like(place)]))
        speed = (speed + 0.003 * push - 0.005 * jnp.cos(3 * place)).clip(-0.07, 0.07)
        place = (place + 2 * speed).clip(-1.2, 1.0)
        return jnp.stack([place, speed]), jnp.tanh(abs(place - 0.52))

    return _evolved(dynamics, [np.linspace(-0.8, -0.2, _EPISODES), np.zeros(_EPISODES)], horizon=80)


_ON_DATA = {
    job.__name__: job
    for job in (digits, photos, voices, letters, topics, autoencoder, inpainting, spelling, trees)
}
# What each reads under --data_dir.
FOLDERS = {
    "digits": "mnist",
    "photos": "cifar10",
    "voices": "parkinsons",
    "letters": "20news",
    "topics": "20news",
    "autoencoder": "mnist",
    "inpainting": "mnist",
    "spelling": "20news",
    "trees": "parkinsons",
}
_SIMULATED = {job.__name__: job for job in (pendulum, cart, mountain)}


@functools.cache
def load(name: str, data_dir: Path | None) -> Job:
    if name in _SIMULATED:
        return _SIMULATED[name]()
    assert data_dir is not None
    return _ON_DATA[name](data_dir)
