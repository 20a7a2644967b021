"""The loop that runs trials: its plan, the driver, and what the driver watches over."""

# Pickles and programs of the first release look for these here.
from lazygp_jax.study.loop.outages import FAILURES_BEFORE_STOPPING as FAILURES_BEFORE_STOPPING
from lazygp_jax.study.loop.outages import ObjectiveError as ObjectiveError
