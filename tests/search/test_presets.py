import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

import lazygp_jax as lgp
from lazygp_jax.core.history import History
from lazygp_jax.search import options, prior
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Space

SPACE = Space({"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)})


@pytest.mark.parametrize("preset", ["lazy_paper", "thesis", "accsmbo"])
def test_no_default_of_the_search_reaches_a_papers_preset(preset):
    left_to_the_user = {"strategy", "device", "dtype", "max_steps", "grace_steps", "stopping"}
    left_to_the_user |= {
        "resumable",
        "result",
        "keep_best",
        "repeats",
        "nested",
        "without",
        "parts",
        "compare",
        "result_is_inferred",
    }
    assert vars(options.Options()).keys() - options.PRESETS[preset].keys() == left_to_the_user


def test_the_thesis_preset_has_the_settings_that_the_thesis_lists():
    from lazygp_jax.exchange import bopt

    listed = {"acq_n_restarts": 25, "acq_xi": 0.001, "acquisition_fn": "ei", "ard": True}
    listed |= {"gamma_a": 1.0, "gamma_b": 0.001, "gamma_prior": True, "kernel": "Mat52"}
    wanted = bopt.options(listed | {"num_optimize_restarts": 10})
    assert len(wanted) == 9 and wanted.items() <= vars(options.resolve("thesis")).items()


@pytest.mark.parametrize("preset", ["thesis", "lazy_paper"])
def test_a_lengthscale_that_ran_off_does_not_reach_the_next_fit(preset):
    surrogate = Search(Problem(SPACE), options.resolve(preset, lag=1), 0).surrogate
    history = History(SPACE)
    for x, y in np.random.default_rng(0).random((25, 2)):
        history.observe({"x": x, "y": y}, np.sin(7 * x) + np.cos(6 * y), {})
    first = surrogate.current_fit(history)
    history.fit = dataclasses.replace(first, n=24, lengthscale={"x": 1e3, "y": 1e3}, noise=1.0)
    assert surrogate.current_fit(history) == first and max(first.lengthscale.values()) < 10


def test_accsmbos_prior_follows_the_histogram_on_a_linear_scale():
    past = 10 ** np.random.default_rng(0).uniform(-5, -1, 40)
    space, settings = Space({"x": lgp.Float(0, 1)}), [{"x": value} for value in past]
    belief = Search(Problem(space, prior=settings), options.resolve("accsmbo"), 0).acquisition.prior
    rng, edges = np.random.default_rng(1), np.array([1e-4, 1e-3, 1e-2, 1e-1])
    drawn = np.array([belief.draw(rng)["x"] for _ in range(2000)])
    below = norm.cdf(np.array([0, *edges, 1]), belief.centres, belief.bandwidth)
    by_density = ((below - below[:, :1]) / (below[:, -1:] - below[:, :1])).mean(0)[1:-1]
    for shares in by_density, (drawn[:, None] < edges).mean(0):
        np.testing.assert_allclose(shares, (past[:, None] < edges).mean(0), atol=0.08)


def test_a_few_or_partial_settings_keep_the_wide_bandwidth():
    settings = [{"x": 0.5 + 0.001 * i} for i in range(9)] + [{"y": 0.2}, {"y": 0.2001}]
    width = prior.Prior(SPACE, settings, adaptive=True).bandwidth
    assert (width[:9, 0] < 0.01).all() and (width[:, 1] == 0.1).all() and (width > 0).all()
