"""Calls the objective, wherever the trial runs."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable
from typing import Any

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import outcome

Objective = Callable[[Params], Any]


def evaluate(objective: Objective, space: Space, params: Params, label: str) -> dict[str, Any]:
    """The trial's ending. Errors are caught here, so a future raises only if its worker is gone.

    `label` makes each call unique: Dask would otherwise answer a repeated point from its cache.
    """
    start = time.monotonic()
    try:
        ending = outcome.returned(space, objective(params))
    except (Exception, SystemExit) as error:
        ending = outcome.raised(error, "".join(traceback.format_exception(error)))
    return ending | {"run_time": time.monotonic() - start}
