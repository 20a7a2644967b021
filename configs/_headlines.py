"""What the configs of our own results have in common."""

from ml_collections import ConfigDict

from configs import BySize, sized


def beside_peers(size: str, experiment: str, one_task: str, peers: tuple[str, ...]) -> ConfigDict:
    """The smoke size only shows that it runs: one task, no model, and the last peer."""
    return sized(
        size,
        f"benchmarks.headlines.{experiment}",
        tasks=BySize((one_task,), ("held_out",), ("development", "held_out")),
        strategy=BySize("random", "gp", "gp"),
        peers=BySize(peers[-1:], peers, peers),
        seeds=BySize(1, 5, 10),
    )
