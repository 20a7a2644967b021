"""What AccSMBO's searches have in common."""

from ml_collections import ConfigDict

from configs import BySize, sized

# auto-sklearn records no logistic regression, and this is the nearest L2 penalty that it has.
PRIOR_SETTING = "classifier:mlp:alpha"
RIVALS = ("accsmbo", "smac", "hoag", "grid", "random", "default", "default_log")


def penalty_search(
    size: str,
    datasets: tuple[str, ...] | BySize,
    arms: tuple[str, ...] = RIVALS,
    cpu_seeds: int = 10,
) -> ConfigDict:
    return sized(
        size,
        "papers.accsmbo.searches.penalty_search",
        datasets=datasets,
        arms=arms,
        epochs=BySize(2, 8, 20),
        challengers=4,
        grid_points=BySize(3, 20, 20),
        hoag_step=1e-3,
        least_penalty=1e-5,  # the paper's 0 has no solution on separable data
        prior_setting=PRIOR_SETTING,
        margins=(0.1, 0.01, 0.001),
        most_rows=BySize(100, 3000, 100_000),
        split_seed=0,
        table_points=BySize(9, 81, 161),  # penalties at which the model is trained
        seeds=BySize(1, cpu_seeds, 10),
    )
