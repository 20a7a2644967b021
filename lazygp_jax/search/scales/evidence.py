"""A scaled study's results as the model takes them, and its kernel as the journal keeps it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lazygp_jax.bo import scaling as compression
from lazygp_jax.core.history import History, KernelFit
from lazygp_jax.models import scaling
from lazygp_jax.models.seeds import Units
from lazygp_jax.search.scales.ladder import Ladder
from lazygp_jax.search.surrogates import training
from lazygp_jax.search.surrogates.training import TrainingData

_POOR = Units(centre=0.0, unit=1.0, edge=3.0)  # beyond three typical gaps, a run is simply poor
_OPENING = 8  # first results, which say where runs begin to count as diverged
_BEST_SHARE = 0.5  # of the runs that are kept of a size; the others are spread over its ranks
_NUMBERS = ("log_bowl", "log_reach", "log_own", "log_wall_noise")


class Evidence(NamedTuple):
    runs: scaling.Runs
    prior: scaling.Prior
    sizes: np.ndarray  # [sizes, scales]: the log sizes that have runs
    bests: np.ndarray  # the least loss at each
    scale: compression.Scale

    def losses(self, gaps: np.ndarray, size: int) -> np.ndarray:
        """Past the worst run they grow only in proportion. There is no compression to undo."""
        worst = self.runs.gap.max(initial=_POOR.edge)
        with np.errstate(over="ignore"):
            excess = self.scale.loss(_POOR.losses(np.minimum(gaps, worst)))
            return self.bests[size] + excess * np.maximum(gaps / worst, 1)


def results(history: History, max_steps: int | None, *, running: bool) -> TrainingData:
    return training.gather(history, max_steps, np.arange(len(history)), 0, running=running)


def _kept(size: np.ndarray, gap: np.ndarray, room: int) -> np.ndarray:
    """At most `room` rows. A size with few runs keeps them all."""
    counts = np.bincount(size)
    if counts.sum() <= room:
        return np.arange(len(size))
    quotas = np.arange(2, counts.max() + 1)
    fits = np.minimum(counts, quotas[:, None]).sum(axis=1) <= room
    quota = quotas[max(fits.sum() - 1, 0)]
    kept = []
    for rows in (np.flatnonzero(size == each) for each in range(len(counts))):
        ranked = rows[np.argsort(gap[rows], kind="stable")]
        n_best = max(int(_BEST_SHARE * quota), 1)
        spread = np.linspace(n_best, len(ranked) - 1, quota - n_best).round().astype(int)
        kept.append(ranked if len(ranked) <= quota else ranked[[*range(n_best), *spread]])
    return np.sort(np.concatenate(kept))


def gather(ladder: Ladder, data: TrainingData, room: int) -> Evidence:
    """Some run must have a value. A size at which none has is left out."""
    s = ladder.log_sizes_of(data.x)
    sizes = np.unique(s[~data.failed], axis=0)
    points = ladder.for_the_model(data.x, sizes)
    rows = np.flatnonzero(points.size != scaling.UNSEEN)
    size = points.size[rows]
    losses = data.outputs[rows, 0]
    bests = np.array([np.nanmin(losses[size == each]) for each in range(len(sizes))])
    with np.errstate(over="ignore"):
        excess = losses - bests[size]
        scale = compression.fit(excess, _OPENING)
        # Later runs crowd round the best, so the first ones say what a typical gap is.
        opening = compression.fit(excess[:_OPENING], _OPENING)
        scale = scale._replace(unit=max(scale.unit, opening.unit))
        gap = _POOR.of_losses(scale.gap(excess))
    gap = np.where(np.isnan(gap), np.nanmax(gap, initial=_POOR.edge), gap)  # a failure is the worst
    uncertainty = np.zeros(len(rows)) if data.uncertainty is None else data.uncertainty[rows]
    kept = _kept(size, gap, room)
    runs = scaling.Runs(points.at(rows[kept]), gap[kept], uncertainty[kept])
    return Evidence(runs, ladder.prior(len(sizes)), sizes, bests, scale)


def recorded(ladder: Ladder, evidence: Evidence, kernel: scaling.Kernel, n: int) -> KernelFit:
    """In each parameter's own units, so that it outlasts a change of range."""
    lengthscale = np.ones(len(ladder.space))
    lengthscale[~ladder.is_size] = np.exp(kernel.log_lengthscale)
    ratios = zip(evidence.sizes, kernel.log_offset_ratios.tolist(), strict=True)
    return KernelFit(
        n=n,
        lengthscale=dict(
            zip(ladder.space, (lengthscale * ladder.space.stretch).tolist(), strict=True)
        ),
        variance=1.0,
        noise=float(np.exp(kernel.log_noise)),
        mean=0.0,
        slope_noise=1.0,
        offset=float(np.exp(kernel.log_offset)),
        uncertainty_scale=float(np.exp(kernel.log_forecast_noise)),
        scaling={
            "drift": {
                name: dict(zip(ladder.scales, (row * unit).tolist(), strict=True))
                for name, row, unit in zip(
                    ladder.tuned, kernel.drift, ladder.drift_units, strict=True
                )
            },
            "offsets": {_label(ladder, s): ratio for s, ratio in ratios},
            **{name: float(getattr(kernel, name)) for name in _NUMBERS},
        },
    )


def _label(ladder: Ladder, s: np.ndarray) -> str:
    return " ".join(f"{size:.6g}" for size in ladder.sizes_at(s).values())


def kernel_of(ladder: Ladder, evidence: Evidence, fit: KernelFit | None) -> scaling.Kernel:
    """The reverse of `recorded`. What the fit lacks, such as a new size, is the prior's."""
    if fit is None or fit.scaling is None or not fit.offset:
        return evidence.prior.median
    drifts = fit.scaling["drift"]
    drift = [
        [drifts.get(name, {}).get(size, 0.0) for size in ladder.scales] for name in ladder.tuned
    ]
    ratios = [fit.scaling["offsets"].get(_label(ladder, s), 0.0) for s in evidence.sizes]
    return scaling.Kernel(
        drift=np.array(drift) / ladder.drift_units[:, None],
        log_lengthscale=np.log(fit.scales(ladder.space)[~ladder.is_size]),
        log_noise=np.log(fit.noise),
        log_forecast_noise=np.log(fit.uncertainty_scale),
        log_offset=np.log(fit.offset),
        log_offset_ratios=np.array(ratios),
        **{name: np.asarray(fit.scaling[name]) for name in _NUMBERS},
    )
