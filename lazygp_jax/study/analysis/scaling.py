"""What a study with a `Scale` says of sizes that it has not run."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lazygp_jax.core.trial import Prediction, Trial, short
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space import baseline, nesting
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, NearOne, Parameter
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import leaders
from lazygp_jax.study.analysis.markup import Table

if TYPE_CHECKING:
    from lazygp_jax.search.scales.belief import Belief

Exponents = dict[str, dict[str, Prediction[float]]]  # by parameter, and then by scale

_NEGLIGIBLE = 0.01  # of a typical run's distance from the best

NO_SIZES = (
    "This study has no sizes. Give its space one, as in "
    "{'width': Scale([64, 128, 256], target=1024)}."
)


class Advice(NamedTuple):
    params: Params  # flat
    losses: np.ndarray  # quantiles


@float_errors.as_usual()
@blas.one_thread()
def belief(record: Record) -> Belief:
    """A ValueError says why there is none."""
    from lazygp_jax.search.scales import belief  # SciPy is slow to load

    if not record.space.scales:
        raise ValueError(NO_SIZES)
    if not record.history.n_complete:
        raise ValueError("The model needs at least one complete trial before it can predict.")
    return belief.of(record.history, record.max_steps)


def sizes_of(space: Space, at: Mapping[str, Any] | None = None) -> Params:
    """The targets, but for the sizes that `at` gives."""
    if not space.scales:
        raise ValueError(NO_SIZES)
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict of sizes, such as {{'width': 4096}}, not {at!r}.")
    given = nesting.flattened(at or {})
    for name in given.keys() - space.scales.keys():
        raise ValueError(f"at takes the sizes {list(space.scales)}, and {name!r} is not one.")
    targets = {name: kind.target for name, kind in space.scales.items()}
    return targets | space.accept(given, outside=True, partial=True)


def spelt(sizes: Params) -> str:
    return ", ".join(f"{name}={short(size)}" for name, size in sizes.items())


def runs_at(record: Record, sizes: Params) -> list[Trial]:
    """Those with a feasible result."""
    trials = record.trials.values()
    return [trial for trial in trials if trial.feasible and sizes.items() <= trial._params.items()]


@float_errors.as_usual()
@blas.one_thread()
def tried(record: Record, sizes: Params) -> list[Advice]:
    """The params that have a result at these sizes, in the model's order."""
    distinct = {record.space.key(run._params): run.flat_params for run in runs_at(record, sizes)}
    eligible = [params for params in distinct.values() if leaders.is_reliable(record, params)]
    eligible = [params for params in eligible if belief(record).ladder.has(params)]
    if not eligible:
        return []
    losses = belief(record).loss_quantiles(record.space.encode(eligible))
    return sorted(map(Advice, eligible, losses), key=lambda advice: advice.losses[1])


def _nearer_the_defaults(found: Belief, params: Params) -> Params:
    """With as many defaults as cost next to nothing, the cheapest first."""
    space = found.ladder.space

    def with_defaults(names: list[str]) -> Params:
        return baseline.filled(space, params | {name: space.defaults[name] for name in names})

    def costs(points: list[Params]) -> np.ndarray:
        losses = found.paired_losses(space.encode([params, *points]))
        return np.median(losses[:, 1:] - losses[:, :1], axis=0)

    names = baseline.changed(space, params)
    names = [names[i] for i in np.argsort(costs([with_defaults([name]) for name in names]))]
    points = [with_defaults(names[:count]) for count in range(len(names), 0, -1)]
    is_cheap = costs(points) <= _NEGLIGIBLE * float(found.evidence.scale.unit)
    cheap = itertools.compress(points, is_cheap)
    return next(filter(found.ladder.allows, cheap), params)


@float_errors.as_usual()
@blas.one_thread()
def advice(record: Record, sizes: Params) -> Advice:
    """Params that were run at these sizes have a model, so they stand unless the predicted optimum
    is clearly better."""
    found = belief(record)
    point = found.optimum(sizes)
    params = found.ladder.params(point, sizes)
    if record.space.defaults:
        params = _nearer_the_defaults(found, params)
        [point] = record.space.encode([params])
    [losses] = found.loss_quantiles(point[None])
    leader = next(iter(tried(record, sizes)), None)
    if leader and leader.losses[1] <= losses[2]:
        return leader
    return Advice(params, losses)


@float_errors.as_usual()
@blas.one_thread()
def exponents(record: Record) -> Exponents:
    """A category cannot slide, so it has none."""
    if record.space.compared:
        raise ValueError("Each method has its own exponents: see comparison()[method].scaling.")
    found = belief(record)
    ladder = found.ladder
    return {
        name: {
            scale: Prediction(*map(float, Prediction.of_losses(quantiles, 1)))
            for scale, quantiles in zip(ladder.scales, by_scale, strict=True)
        }
        for name, by_scale in zip(ladder.tuned, found.drift_quantiles(), strict=True)
        if not isinstance(ladder.space[name], Categorical)
    }


def measure(kind: Parameter) -> str:
    """What its figure among the `exponents` is."""
    if isinstance(kind, NearOne):
        return "exponent of 1 / (1 - value)"
    return "exponent" if getattr(kind, "log", False) else "change for a factor of e"


def table(record: Record) -> Table:
    rows = []
    for name, by_scale in exponents(record).items():
        for scale, (median, lower, upper) in by_scale.items():
            verdict = "rises" if lower > 0 else "falls" if upper < 0 else "may not move"
            figures = f"{median:+.2g}", f"{lower:+.2g} to {upper:+.2g}"
            rows.append([name, scale, measure(record.space[name]), *figures, verdict])
    return Table(["parameter", "size", "measure", "median", "95% interval", "its best value"], rows)


@float_errors.as_usual()
@blas.one_thread()
def _misled(record: Record) -> str | None:
    check = belief(record).check
    if not (check and check.is_misled):
        return None
    return (
        f"The small runs mislead: the params that they predict for {spelt(check.sizes)} are "
        f"about {check.regret:.2g} worse there than the best. So the advice is that size's "
        "best params, with no power law applied. Larger runs would help most."
    )


@float_errors.as_usual()
def cautions(record: Record) -> list[str]:
    """A sentence for each reason to doubt the advice."""
    if not (record.space.scales and record.history.n_complete):
        return []
    found = belief(record)
    misled = _misled(record)
    if misled:
        return [misled]
    if found.ladder.target in found.sizes_run:
        return []
    if found.sizes_disagree:
        return [
            "The small runs may mislead: the sizes disagree about which params are good, by more "
            "than a power law explains. Larger runs would help most."
        ]
    if len(found.sizes_run) == 1:
        return [
            f"Only {spelt(found.sizes_run[0])} has been run, so nothing is known of how the best "
            "params or their result change with size. A larger budget would show it."
        ]
    if found.check is None:
        return [
            "The change with size is unchecked: that takes a few runs at each of three sizes, so "
            "that the smaller two can predict the third."
        ]
    return []


def warn_if_misled(record: Record) -> None:
    misled = record.history.n_complete and _misled(record)
    if misled:
        warnings.warn(misled, stacklevel=3)
