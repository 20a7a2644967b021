"""The search space, its encoding, and the strategies that choose points in it."""
