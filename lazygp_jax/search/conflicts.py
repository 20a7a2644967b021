"""The pairs of a study's settings that do not work together."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from lazygp_jax.search.options import Options, is_part, resolve
from lazygp_jax.search.problem import Problem

_OF_A_FIT = ("ard", "fit_mean", "kernel_prior", "gamma_a", "gamma_b", "fit_restarts", "refit")
_OF_THE_LAZY_GP = (
    *("kernel", "raw_units", "warp", "lag", "surrogate", "gradients", "device", "dtype"),
    *("acquisition", "xi", "beta", "n_starts", "escape", "batch"),
)
_OF_A_PRIOR = ("prior_rate", "prior_decay", "prior_bandwidth")
_OF_A_SEARCH = ("n_initial", "acquisition", "xi", "beta", "n_starts", "escape", "batch", "prior")


def _refuse_beside_a_scale(options: Options, problem: Problem) -> None:
    if len(problem.space) == len(problem.space.scales):
        raise ValueError("The space has only sizes. Add the parameters that are to be tuned.")
    if problem.n_objectives > 1:
        raise ValueError("A Scale does not work with several objectives. Tune one of them.")
    if problem.n_constraints:
        raise ValueError(
            "A Scale does not work with a constraint on a metric, as small runs cannot show "
            "whether the target meets it. Constrain the params instead."
        )
    if options.repeats:
        raise ValueError(
            "A Scale does not work with repeats. Its model allows for noise, so leave repeats out."
        )


def refuse(options: Options, problem: Problem) -> None:
    """Raise ValueError if there can be no such study."""
    if problem.space.scales:
        _refuse_beside_a_scale(options, problem)
    if options.compare and problem.n_objectives > 1:
        raise ValueError("compare does not work with several objectives. Compare by one of them.")
    if options.result == "best" and problem.n_objectives > 1:
        raise ValueError(
            "result='best' does not work with several objectives, as no one step is best. Return "
            "the metrics of the step that you keep."
        )
    if options.repeats and (problem.n_objectives > 1 or options.strategy != "gp"):
        raise ValueError(
            "repeats needs one objective and strategy='gp', whose model chooses what to repeat. "
            "Leave it out, and enqueue the params that you want to run again."
        )
    if options.max_steps is None:
        if options.grace_steps or options.stopping not in (Options.stopping, "none"):
            raise ValueError("grace_steps and stopping need max_steps, the length of a full run.")
    elif problem.n_objectives > 1 and options.stopping not in ("model", "none"):
        raise ValueError(
            "This stopping rule does not work with several objectives. Set stopping to 'model', "
            "or to 'none' to keep the curves and stop nothing."
        )


def _unread(options: Options, problem: Problem) -> Iterator[tuple[tuple[str, ...], str]]:
    """The settings that no part reads, and why."""

    def shown(name: str) -> str:
        value = getattr(options, name)
        return f"your own {name}" if is_part(value) else f"{name}={value!r}"

    if problem.space.scales:
        yield _OF_THE_LAZY_GP + _OF_A_FIT, "a Scale"
    if options.strategy != "gp":
        yield _OF_A_SEARCH + _OF_A_PRIOR, shown("strategy")
    if options.strategy not in ("gp", "random"):
        yield ("design",), shown("strategy")
    if options.acquisition not in ("ei", "pi"):
        yield ("xi",), shown("acquisition")
    if options.acquisition != "ucb":
        yield ("beta",), shown("acquisition")
    if options.lag == math.inf:
        yield _OF_A_FIT, shown("lag")
    if options.kernel_prior != "gamma":
        yield ("gamma_a", "gamma_b"), shown("kernel_prior")
    if options.refit == "width" and options.gradients != "multikernel":
        yield ("refit",), shown("gradients")
    if problem.n_objectives > 1 and options.gradients != "ignore":
        yield ("gradients",), "several objectives"
    if not (problem.prior or problem.earlier or problem.space.defaults):
        yield _OF_A_PRIOR, "no prior"
    if options.stopping == "none":
        yield ("grace_steps",), shown("stopping")


def warn_of_unread(preset: str, chosen: Mapping[str, Any], problem: Problem) -> None:
    """Earlier releases took these pairs, so a program that has one must keep running."""
    options = resolve(preset, **chosen)
    usual = resolve(preset)
    given = {name for name in chosen if getattr(options, name) != getattr(usual, name)}
    given |= {"prior"} if problem.prior or problem.earlier else set()
    for names, cause in _unread(options, problem):
        for name in sorted(given.intersection(names)):
            given.remove(name)
            warnings.warn(
                f"{name} does not work with {cause}, and is not used. Leave one of them out.",
                stacklevel=3,
            )
    if problem.earlier and problem.space.scales and options.strategy == "gp":
        warnings.warn(
            "An earlier study does not work with a Scale, and is not used. Give its best params "
            "as the prior instead.",
            stacklevel=3,
        )
