"""What a stopping rule is, and how rules compare curves."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core import contexts
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.decisions import Outlook, Stop
from lazygp_jax.core.history import History
from lazygp_jax.space.encoding import Params

Rule = Callable[[Curve, History], Any]  # a true answer stops the run, and text is its reason

RECENT_RUNS = 200  # a rule compares with no more, which bounds the cost of a report
ROUNDING = 1e-9


class Limits(NamedTuple):
    max_steps: int
    grace_steps: int
    resumable: bool


class Policy:
    """All that a rule can decide. It keeps no state, since an ask may run beside a report."""

    can_resume = False  # if so, a resumable study pauses the runs that it would stop

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        raise NotImplementedError

    def judge_all(
        self, runs: Sequence[Curve], history: History, outlook: Outlook
    ) -> list[Stop | None]:
        """The same answers, which a rule may have a quicker way to find."""
        return [self.judge(curve, history, outlook) for curve in runs]

    def choose(self, history: History, outlook: Outlook) -> int | None:
        """The id of a paused trial that is a better use of the next steps than a new one."""
        return None

    def is_full_run_due(self, history: History) -> bool:
        """Whether the next run is to be let finish, whatever its curve."""
        return False


class ByRule(Policy):
    """Follows a plain function, which may also have a `choose`."""

    def __init__(self, rule: Rule) -> None:
        self._rule: Any = rule
        self.can_resume = getattr(rule, "choose", None) is not None

    def judge(self, curve: Curve, history: History, outlook: Outlook) -> Stop | None:
        answer = self._rule(curve, history)
        if not answer:
            return None
        return Stop(str(answer) if isinstance(answer, str) else "the stopping rule ended it")

    def choose(self, history: History, outlook: Outlook) -> int | None:
        return self._rule.choose(history, outlook)


def _step_at(curve: Curve, progress: float) -> float:
    return progress * (curve.length or 1) + ROUNDING


def loss_at(curve: Curve, progress: float, history: History) -> float:
    """What the run had reached by this share of its length."""
    place = bisect.bisect_right(curve.steps, _step_at(curve, progress)) - 1
    return min(curve.losses[: place + 1]) if history.keeps_best else curve.losses[place]


def recent_rivals(params: Params, history: History) -> list[int]:
    """The places of the latest results in the context of these params."""
    is_rival = contexts.of_history(history).index == contexts.number_of(history, params)
    return np.flatnonzero(is_rival)[-RECENT_RUNS:].tolist()


def losses_at(progress: float, params: Params, history: History) -> list[float]:
    """Of the recent rivals that got that far, and are not running."""
    losses = []
    for place in recent_rivals(params, history):
        curve = history.results[place].curve
        if curve is None or place in history.superseded:
            continue
        if curve.progress >= progress - ROUNDING and curve.steps[0] <= _step_at(curve, progress):
            losses.append(loss_at(curve, progress, history))
    return losses
