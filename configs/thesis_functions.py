"""Thesis: its GP against random search, by kernel and acquisition, on test functions."""

from ml_collections import ConfigDict

from configs import BySize, sized

_GP = [f"{kernel}_{name}" for kernel in ("matern52", "matern32", "rbf") for name in ("ei", "pi")]
_ARMS = (*_GP, "warm_start", "random", "default")


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.thesis.functions",
        arms=BySize(("matern52_ei", "rbf_pi", "random", "default"), _ARMS, _ARMS),
        functions=BySize(
            ("levy5",),
            ("branin", "levy5", "hartmann6"),
            ("branin", "levy5", "hartmann6", "rosenbrock4", "ackley10"),
        ),
        n_trials=BySize(8, 40, 100),
        seeds=BySize(1, 10, 20),
    )
