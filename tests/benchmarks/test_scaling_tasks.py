import functools
import math

import numpy as np
import optax
import pytest
from scipy.optimize import minimize

from experiments.benchmarks.scaling import honesty
from experiments.tasks.scaling import bowls, descent, grids, jobs, networks
from experiments.tasks.scaling.ladder import Ladder
from lazygp_jax.space.encoding import Space


@pytest.mark.parametrize(
    ("network", "shapes", "inputs", "n_outputs"),
    [
        (networks.layered, [(5, 4), (4,), (4, 3), (3,)], (6, 5), 6),
        (networks.layered, [(2, 4), (4,), (8, 3), (3,)], (6, 4), 6),
        (functools.partial(networks.residual, branch=0.7), [(3, 4, 4), (4, 3)], (6, 4), 6),
        (networks.recurrent, [(5, 4), (4, 4), (4, 3), (3,)], (2, 3, 5), 6),
    ],
)
@pytest.mark.parametrize("loss", [networks.cross_entropy, networks.squared])
def test_gradients_match_finite_differences(network, shapes, inputs, n_outputs, loss):
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=shape) for shape in shapes]
    x = rng.normal(size=inputs)
    is_regression = loss is networks.squared
    y = rng.normal(size=(n_outputs, 3)) if is_regression else rng.integers(3, size=n_outputs)
    outputs, backward = network(weights, x)
    for weight, gradient in zip(weights, backward(loss(outputs, y)[1]), strict=True):
        for index in np.ndindex(weight.shape):
            weight[index] += 1e-6
            above = loss(network(weights, x)[0], y)[0]
            weight[index] -= 2e-6
            below = loss(network(weights, x)[0], y)[0]
            weight[index] += 1e-6
            assert gradient[index] == pytest.approx((above - below) / 2e-6, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (lambda: descent.adamw(0.8, 0.9, 0.1), optax.adamw(1, 0.8, 0.9, weight_decay=0.1)),
        (lambda: descent.lion(0.8, 0.9, 0.1), optax.lion(1, 0.8, 0.9, weight_decay=0.1)),
        (
            lambda: descent.clipped(descent.sgd(0.8, 0.0), 2.0),
            optax.chain(optax.clip_by_global_norm(2.0), optax.sgd(1, 0.8)),
        ),
    ],
)
def test_optimisers_match_optax(make, reference):
    weights, *gradients = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    direction = make()
    state = reference.init(weights)
    for gradient in gradients:
        change, state = reference.update(gradient, state, weights)
        np.testing.assert_allclose(-direction(weights, gradient), change, rtol=1e-4)


def test_a_ladder_ties_its_scales_and_refuses_other_sizes():
    ladder = Ladder.of(N=(1, 2, 4), D=(10, 10, 40))
    [rule] = ladder.constraints()
    allowed = [(n, d) for n in (1, 2, 4) for d in (10, 40) if eval(rule, {"N": n, "D": d})]
    assert allowed == [(1, 10), (2, 10), (4, 40)]
    assert Ladder.of(N=(1, 2)).constraints() is None
    with pytest.raises(ValueError, match="not on this ladder"):
        ladder.size_of({"N": 1, "D": 40})


@pytest.mark.parametrize("name", [name for names in jobs.NAMES.values() for name in names])
def test_a_job_learns_repeatably_and_counts_its_cost(name, data_dir):
    job = jobs.load(name, data_dir)
    costs = [job.cost(size) for size in job.ladder.sizes]
    assert costs == pytest.approx([1 / 64, 1 / 16, 1 / 4, 1], rel=0.35)
    params = Space(job.space).from_unit(np.full(len(job.space), 0.6)) | job.ladder.small[-1]
    steps = list(job.train(params, seed=5))
    assert [step.cost for step in steps] == pytest.approx(np.arange(1, 11) / 10 * costs[2])
    assert steps[-1].value < steps[0].value
    assert job.final_loss(params, seed=5) == steps[-1].value != job.final_loss(params, seed=6)


def test_a_run_that_diverges_ends_there(data_dir):
    job = jobs.load("misleading", data_dir)
    params = {"lr": 30, "one_minus_momentum": 1, "decay": 1, "bandwidth": 1, "rows": 1024}
    steps = list(job.train(params, seed=5))
    assert steps[-1].value == math.inf and len(steps) < descent.STEPS


@pytest.mark.parametrize("name", [name for names in grids.NAMES.values() for name in names])
def test_a_grid_keeps_its_measurements_and_invents_no_better_loss(name, data_dir):
    task = grids.load(name, data_dir)
    ladder = task.ladder
    assert 2 <= task.cost(ladder.target) / task.cost(ladder.small[-1]) <= 8
    space = Space(task.space)
    points = [space.from_unit(unit) for unit in np.random.default_rng(0).random((50, 2))]
    for size, surface in zip(ladder.sizes, task.surfaces, strict=True):
        assert [surface(cell) for cell in surface.cells] == pytest.approx(surface.losses)
        assert min(task.loss(point | size) for point in points) > surface.losses.min()


def test_no_target_that_is_kept_aside_is_developed_on():
    def targets(group):
        return {(table, pairs[-1]) for table, pairs in grids.LADDERS[group].values()}

    assert not targets("aside") & targets("development")


@pytest.mark.parametrize("seed", range(6))
def test_a_made_up_optimum_follows_its_exponents_unless_it_jumps(seed):
    def slopes(task):
        def optimum(size):
            def loss(x):
                return task.loss(dict(zip(task.space, 10**x, strict=True)) | size)

            count = len(task.space)
            return minimize(loss, [-3] * count, bounds=[(-5, -1)] * count, tol=1e-14).x

        sizes = np.log10([size[bowls.SCALE] for size in task.ladder.sizes])
        optima = [optimum(size) for size in task.ladder.sizes]
        return np.diff(optima, axis=0) / np.diff(sizes)[:, None]

    smooth = honesty.draw("smooth", seed)
    assert np.abs(slopes(smooth) - [*smooth.exponents.values()]).max() < 0.01
    assert np.ptp(slopes(honesty.draw("jumping", seed)), axis=0).max() > 0.5
