"""A study's GP: feeds a history to the compiled functions, on the chosen device and dtype."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import threadpoolctl

from lazygp_jax import gp
from lazygp_jax.acquisition.density import Density
from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.search import escape, kernel_fits, prior, proposal, rows
from lazygp_jax.search.compilation import draw_key_data
from lazygp_jax.search.factor_cache import FactorCache
from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.options import Options
from lazygp_jax.space.encoding import Params, Space

_QUERY_BLOCK = 256  # queries are padded to whole blocks, so that their number never recompiles
_THREADED_FROM = 2048
_BLAS_LOCK = threading.RLock()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, and must be loaded to be found)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS threads wait for each other by spinning. Beside a training job that made a small fit 30
    times slower. The limit is the whole process's, so the lock sees that it is always restored."""
    with _BLAS_LOCK, _blas().limit(limits=1):
        yield


def _find_device(name: str) -> Any:
    platform, _, index = name.partition(":")
    try:
        return jax.local_devices(backend=platform)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        raise ValueError(
            f"JAX has no device {name!r} here. Install a JAX that supports it, or use device='cpu'."
        ) from None


class Model:
    def __init__(self, space: Space, options: Options, past: prior.Prior | None) -> None:
        self.space, self.options = space, options
        self._device, self._dtype = _find_device(options.device), np.dtype(options.dtype)
        self._factor, self._restart_factor = FactorCache(self._dtype), FactorCache(self._dtype)
        columns = [np.array(column) for column in zip(*space.axes, strict=True)]
        with self._own_settings(0):
            self._domain = Domain(*map(self._on_device, columns))
            self._density = None
            if past:
                fields = past.centres, past.bandwidth, prior.LOYALTY
                self._density = Density(*map(self._on_device, fields))

    def _on_device(self, values: Any) -> jax.Array:
        array = np.asarray(values)
        return jax.device_put(array if array.dtype == bool else array.astype(self._dtype))

    @contextlib.contextmanager
    def _own_settings(self, n: int) -> Iterator[None]:
        """Settings that last for one call of ours."""
        with (
            _one_blas_thread() if n < _THREADED_FROM else contextlib.nullcontext(),
            jax.enable_x64(self._dtype == np.float64),
            jax.default_device(self._device),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
        ):
            yield

    def _rows(self, history: History) -> rows.Rows:
        with_slopes = self.options.gradients == "exact" and history.n_slopes > 0
        return rows.build(
            history.observations(), with_slopes=with_slopes, squeeze=self.options.warp
        )

    def refit(self, history: History, rng: np.random.Generator) -> KernelFit:
        start = kernel_fits.initial(self.space, self.options, len(history))
        if self.options.lag == math.inf or len(history) < 2:
            return start
        with self._own_settings(len(history)):
            last = history.fit or start
            return kernel_fits.refit(last, self._rows(history), self.space, self.options, rng)

    def _condition(
        self, history: History, fit: KernelFit, running: Sequence[Params], factor: FactorCache
    ) -> tuple[rows.Rows, gp.State, proposal.Evidence]:
        seen = self._rows(history)
        x, along = np.vstack([seen.x, self.space.encode(running)]), seen.along
        if along is not None:
            along = np.concatenate([along, np.full(len(running), -1)])
        kernel = kernel_fits.to_kernel(fit, self.space, self.options)
        fitted = int(np.searchsorted(seen.result, fit.n))
        state = factor.state(kernel, x, along, fitted, len(seen.x))
        gradients = None
        if self.options.gradients == "multikernel" and history.n_slopes:
            gradients = rows.padded(seen.gradients, state.capacity, self._dtype)
        evidence = proposal.Evidence(
            rows.padded(seen.gap, state.capacity, self._dtype),
            None if seen.slopes is None else rows.padded(seen.slopes, state.capacity, self._dtype),
            np.int32(len(seen.x)),
            None if fit.offset is None else self._dtype.type(fit.offset),
            gradients,
        )
        return seen, state, evidence

    def _goal(self, history: History, move: escape.Move) -> proposal.Goal:
        options, number = self.options, self._dtype.type
        strength = number(prior.strength(options, history.epoch()) if self._density else 0)
        region = number(move.lower), number(move.upper), np.bool_(move.explore)
        return proposal.Goal(
            number(options.xi), number(options.beta), self._density, strength, *region
        )

    def propose(
        self, history: History, move: escape.Move, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[np.ndarray, bool, np.ndarray]]:
        """Promising points, best first: coordinates, whether a local maximum, loss quantiles."""
        assert history.fit is not None
        told, fit, factor = history, history.fit, self._factor
        if move.restart is not None:
            told, factor = move.restart, self._restart_factor
            fit = kernel_fits.for_restart(self.space, len(told))
        with self._own_settings(len(told)):
            seen, state, evidence = self._condition(told, fit, [*told.pending.values()], factor)
            proposed = proposal.propose(
                draw_key_data(rng),
                state,
                evidence,
                self._domain,
                self._goal(history, move),
                name=self.options.acquisition,
                n_starts=max(self.options.n_starts, 2 ** math.ceil(math.log2(2 * count))),
            )
            x, score, is_peak, gaps = map(np.asarray, proposed)
        usable = np.isfinite(score) & np.isfinite(x).all(axis=1)
        return zip(x[usable].astype(float), is_peak[usable], seen.losses(gaps[usable]), strict=True)

    def inspect(
        self, history: History, fit: KernelFit, x: np.ndarray, *, running: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss's 2.5%, 50% and 97.5% quantiles [m, 3] and the acquisition [m] at x [m, d].

        With `running`, the running trials shrink the variance, as they do when a point is chosen.
        EI and PI come as logarithms.
        """
        quantiles, utility = np.empty((len(x), 3)), np.empty(len(x))
        with self._own_settings(len(history)):
            pending = [*history.pending.values()] if running else []
            seen, state, evidence = self._condition(history, fit, pending, self._factor)
            for start in range(0, len(x), _QUERY_BLOCK):
                part = slice(start, start + _QUERY_BLOCK)
                block = rows.padded(x[part], _QUERY_BLOCK, self._dtype)
                found = proposal.inspect(
                    state,
                    evidence,
                    self._domain,
                    self._goal(history, escape.usual(self.space)),
                    block,
                    name=self.options.acquisition,
                )
                quantiles[part], utility[part] = (np.asarray(a)[: len(x[part])] for a in found)
        return seen.losses(quantiles), utility
