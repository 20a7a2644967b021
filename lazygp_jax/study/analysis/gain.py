"""What the answer has gained over the defaults, and which of its changes matter."""

from __future__ import annotations

import math

import numpy as np

from lazygp_jax.core.fold import Fold
from lazygp_jax.core.gain import Change, Gain
from lazygp_jax.core.trial import Basis, Trial, short
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import confirmation, leaders, scaling
from lazygp_jax.study.analysis.markup import Table, exact, stated

_QUANTILES = (0.5, 0.025, 0.975)

# For the latest results: each gain that has been found, as views ask for it again and again.
_known: Fold[dict[tuple, Gain]] = Fold(lambda history, *premises: {})


def _baseline(record: Record) -> Trial | None:
    """The first run of the defaults that has a result."""
    wanted = baseline.known(record.space)
    runs = (trial for trial in record.trials.values() if trial.value is not None)
    return next((run for run in runs if baseline.matches(run._params, wanted)), None)


def _drawn_losses(record: Record, points: list[Params]) -> np.ndarray:
    """[draws, points]. The losses of one draw are of one function, so they can be subtracted."""
    if record.space.scales:
        return scaling.belief(record).paired_losses(record.space.encode(points))
    from lazygp_jax.study.analysis.surface import Surface  # SciPy is slow to load

    return Surface(record, record.goal.objectives[0]).losses(points)


def _figure(draws: np.ndarray) -> list[float]:
    # By this method the interval holds a further draw 95% of the time, however few there are.
    return np.quantile(draws, _QUANTILES, method="weibull").tolist()


def _observed(record: Record, run: Trial, params: Params) -> float:
    """The difference between two single runs."""
    values = confirmation.values_of(leaders.runs_of(record, params))
    return record.losses_of(run)[0] - min(record.sign * value for value in values)


def _confirmed(record: Record, start: Params) -> list[float]:
    """The defaults' mean less the published figure, with the doubts about both."""
    latest = confirmation.latest(record)
    assert latest is not None
    lower, figure, upper = latest.losses(record.sign)
    own = confirmation.values_of(leaders.runs_of(record, start))
    doubt = confirmation.pooled_half_width(own, latest.confirmation.rows[0].values)
    median = float(record.sign * np.mean(own) - figure)
    below = math.hypot(doubt, upper - figure)
    above = math.hypot(doubt, figure - lower)
    return [median, median - below, median + above]


def _found(record: Record, run: Trial, params: Params, basis: Basis) -> Gain:
    space = record.space
    start = run.flat_params | {name: params[name] for name in space.scales}
    if space.key(start) == space.key(params):
        return Gain(0.0, 0.0, 0.0, {})
    names = baseline.changed(space, params)
    undone = [baseline.filled(space, params | {name: space.defaults[name]}) for name in names]
    losses = _drawn_losses(record, [params, start, *undone])
    whole, *parts = map(_figure, (losses[:, 1:] - losses[:, :1]).T)
    median, lower, upper = whole
    if basis == "single run":
        median = _observed(record, run, params)
        lower = min(lower, median)
        upper = max(upper, median)
    elif basis == "confirmation" and not space.scales:  # there the defaults ran at a smaller size
        median, lower, upper = _confirmed(record, start)
    changes = {
        name: Change(space.defaults[name], params[name], *part)
        for name, part in zip(names, parts, strict=True)
    }
    by_size = sorted(changes.items(), key=lambda item: -item[1].median)
    return Gain(median, lower, upper, dict(by_size))


@float_errors.as_usual()
@blas.one_thread()
def of(record: Record, params: Params, basis: Basis) -> Gain | None:
    """Of the answer's flat params. None unless the defaults have a result."""
    run = _baseline(record) if record.space.defaults else None
    if run is None:
        return None
    known = _known(record.history, len(record.history))
    key = record.space.key(params), basis
    if key not in known:
        known[key] = _found(record, run, params, basis)
    return known[key]


def sentences(gain: Gain | None) -> str:
    if gain is None:
        return ""
    if gain == Gain(0.0, 0.0, 0.0, {}):
        return "These are the defaults: nothing has beaten them yet."
    said = [f"The gain over the defaults is {stated(gain.median, gain.lower, gain.upper)}."]
    if gain.lower <= 0:
        said.append("That may be no gain at all.")
    clear = [
        f"{name} from {short(change.default)} to {short(change.value)}"
        for name, change in gain.changes.items()
        if change.matters
    ]
    unclear = [name for name, change in gain.changes.items() if not change.matters]
    if clear:
        said.append(f"Changes that matter: {', '.join(clear)}.")
    if unclear:
        said.append(f"Changed, with no clear effect alone: {', '.join(unclear)}.")
    return " ".join(said)


def table(gain: Gain) -> Table:
    rows = [
        [name, exact(default), exact(value), stated(*loss)]
        for name, (default, value, *loss) in gain.changes.items()
    ]
    return Table(["changed", "default", "recommended", "lost if it alone goes back"], rows)
