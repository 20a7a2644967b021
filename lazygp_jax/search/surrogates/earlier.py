"""What earlier studies say about this one's space, and how far each is borne out."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from lazygp_jax.bo import ensemble, recipe
from lazygp_jax.search.problem import Earlier
from lazygp_jax.space.encoding import Space

_KERNELS = 8  # that each earlier study's model averages over
_KINDS = np.array([0.6, 0.1, 0.3])  # the prior chances that one is related, reversed or unrelated
_STRENGTHS = np.array([0.4, 0.8, 1.6])  # what a related one's scores may be worth in this study's
# Beside the earlier scores' variance of 1: that of what is new here, of noise, and of a weight.
_NEW, _NUGGET, _DOUBT = 0.5, 0.02, 0.1
_STRETCHES = np.geomspace(
    0.1, 2, 9
)  # the tried points are no fair sample, so their scale is unknown


def normal_scores(losses: np.ndarray) -> np.ndarray:
    """From ranks, so that no study's scale matters. NaN is worst."""
    losses = np.where(np.isnan(losses), np.inf, losses)
    ordered = np.sort(losses)
    middle = np.searchsorted(ordered, losses) + np.searchsorted(ordered, losses, "right")
    return special.ndtri(middle / (2 * len(losses)))


class _Model:
    """One earlier study's scores, over the parameters that it shares with this space."""

    def __init__(self, space: Space, study: Earlier, typical: np.ndarray) -> None:
        self._shared = shared = np.array([any(name in p for p in study.params) for name in space])
        x, y = space.encode(study.params)[:, shared], np.array(study.scores)
        self._data = data = ensemble.Points(x, y, np.ones(len(y)), space.categorical[shared])
        self._kernels = ensemble.sample_kernels(
            np.random.default_rng(0), data, typical[shared], _KERNELS
        )
        self._fits = [data.fit(kernel) for kernel in self._kernels]
        self.log_scale = np.log(typical)
        self.log_scale[shared] = np.mean([np.log(kernel.scale) for kernel in self._kernels], 0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        data, x = self._data, x[:, self._shared]
        means = [
            ensemble.mean(found, ensemble.correlation(x, data.x, kernel.scale, data.categorical))
            for kernel, found in zip(self._kernels, self._fits, strict=True)
        ]
        return np.mean(means, axis=0)


class EarlierStudies:
    def __init__(self, space: Space, studies: Sequence[Earlier]) -> None:
        self._categorical = space.categorical
        self._typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        self._models = [_Model(space, study, self._typical) for study in studies]

    def scores(self, x: np.ndarray) -> np.ndarray:
        """What each expects at the points, [studies, m]."""
        return np.array([model(x) for model in self._models])

    def _own(self, a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return ensemble.correlation(a, b, scale, self._categorical)

    def trust(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The chance that each is related less that of its being reversed, given these scores."""
        evidence = np.zeros((len(self._models), 3))
        if len(y) > 1 and np.ptp(y):
            # Half is rough, since no study can tell the order of points that crowd together.
            own = self._own(x, x, self._typical) + np.eye(len(y))
            expected = self.scores(x)[:, None, None]
            found = ensemble.fit(own, y - np.outer([1, -1, 0], _STRENGTHS)[..., None] * expected)
            evidence = special.logsumexp(found.log_evidence, axis=-1)
        return special.softmax(np.log(_KINDS) + evidence, axis=1) @ [1, -1, 0]

    def posterior(
        self, x: np.ndarray, y: np.ndarray, running: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """This study's scores, as a weighted sum of the earlier ones plus a GP. It gives their mean
        and variance at any points, as they will be once the running trials have ended."""
        trust, n, known = self.trust(x, y), len(y), np.vstack([x, running])
        share = trust / max(abs(trust).sum(), 1)
        logs = [model.log_scale - np.log(self._typical) for model in self._models]
        scale, at_known = self._typical * np.exp(abs(share) @ logs), self.scores(known)

        def covariance(at: np.ndarray, scores: np.ndarray) -> np.ndarray:
            return _NEW * self._own(at, known, scale) + _DOUBT * scores.T @ at_known

        joint = covariance(known, at_known) + _NUGGET * np.eye(len(known))
        residuals = _STRETCHES[:, None] * y - share @ at_known[:, :n]
        found = ensemble.fit(joint[:n, :n], residuals)
        misfit = (found.weights * residuals).sum(1)
        weights = ensemble.shares(max(n - 1, 0) * np.log(_STRETCHES) - 0.5 * misfit)
        later = ensemble.fit(joint, np.zeros(len(known)))._replace(variance=np.ones(()))

        def predict(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cross = covariance(at, scores := self.scores(at))
            variance = ensemble.predict(later, cross, _NEW + _DOUBT * (scores**2).sum(0))[1]
            return share @ scores + weights @ ensemble.mean(found, cross[:, :n]), variance

        return predict
