"""The methods that the AccSMBO paper compares against. Each returns the penalties that it tried."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import scipy.stats
from sklearn.ensemble import RandomForestRegressor

from experiments.tasks.penalty import Loss

_TREES = 10
_CANDIDATES = 1000


def smac_search(
    loss: Loss, low: float, high: float, epochs: int, challengers: int, seed: int
) -> list[float]:
    """The SMAC package as the paper sets it: a random forest, expected improvement, the intensify
    process, a start at the highest penalty, and so many challengers between two fits."""
    import ConfigSpace
    import smac

    space = ConfigSpace.ConfigurationSpace(seed=seed)
    space.add(ConfigSpace.Float("penalty", (low, high), default=high))
    count = 1 + epochs * challengers
    tried = []
    facade = smac.AlgorithmConfigurationFacade
    with tempfile.TemporaryDirectory() as folder:
        scenario = smac.Scenario(
            space, deterministic=True, n_trials=count, seed=seed, output_directory=Path(folder)
        )
        optimiser = facade(
            scenario,
            lambda config, seed=0: loss(config["penalty"])[0],
            config_selector=facade.get_config_selector(scenario, retrain_after=challengers),
            logging_level=False,
        )
        for _ in range(count):
            trial = optimiser.ask()
            tried.append(float(trial.config["penalty"]))
            optimiser.tell(trial, smac.runhistory.TrialValue(loss(tried[-1])[0]), save=False)
    return tried


def forest_search(
    loss: Loss, low: float, high: float, epochs: int, challengers: int, seed: int
) -> list[float]:
    """SMAC's scheme on scikit-learn's forest, and not the SMAC package: challengers alternate
    between the highest expected improvement and a uniform draw."""
    rng = np.random.default_rng(seed)
    tried = [high]
    for _ in range(epochs):
        values = np.array([loss(penalty)[0] for penalty in tried])
        forest = RandomForestRegressor(_TREES, random_state=int(rng.integers(2**31)))
        forest.fit(np.reshape(tried, (-1, 1)), values)
        candidates = rng.uniform(low, high, _CANDIDATES)
        by_tree = np.array([tree.predict(candidates[:, None]) for tree in forest.estimators_])
        deviation = np.maximum(by_tree.std(axis=0), 1e-12)
        z = (values.min() - by_tree.mean(axis=0)) / deviation
        improvement = deviation * (z * scipy.stats.norm.cdf(z) + scipy.stats.norm.pdf(z))
        ranked = candidates[np.argsort(-improvement, kind="stable")]
        tried += [rng.uniform(low, high) if i % 2 else ranked[i // 2] for i in range(challengers)]
    return tried


def fixed_step_hoag(loss: Loss, low: float, high: float, steps: int, step: float) -> list[float]:
    """HOAG as this paper sets it: exact gradients and a fixed step, so plain projected descent."""
    tried = [high]
    for _ in range(steps):
        tried.append(float(np.clip(tried[-1] - step * loss(tried[-1])[1], low, high)))
    return tried
