"""AccSMBO's Fig. 4: the acquisition, weighted by where good penalties were found before."""

from __future__ import annotations

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, panels
from experiments.harness.session import Run, Session
from experiments.papers.accsmbo.gradient_fit import WIDTH, rippled
from experiments.papers.accsmbo.searches import past_penalties
from lazygp_jax import Float, acquisition, gp
from lazygp_jax.acquisition.density import Density, log_density, log_weight
from lazygp_jax.objectives import data
from lazygp_jax.search import options, prior
from lazygp_jax.space.encoding import Space

_EDGES = (0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1)
_DRAWS = 2000
_RESOLUTION = 401
_BINS = 10


def _shares(past: list[float]) -> Table:
    """On the linear scale of the paper's searches, where nearly all are close to one end."""
    space = Space({"penalty": Float(0, 1)})
    rng = np.random.default_rng(0)
    columns = [past]
    for adaptive in (True, False):
        bumps = prior.Prior(space, [{"penalty": penalty} for penalty in past], adaptive)
        columns.append([bumps.draw(rng)["penalty"] for _ in range(_DRAWS)])
    shares = np.array([np.histogram(values, _EDGES)[0] / len(values) for values in columns])
    rows = [
        [f"{low:g} to {high:g}", *(f"{share:.0%}" for share in row)]
        for low, high, row in zip(_EDGES, _EDGES[1:], shares.T, strict=False)
    ]
    header = ["penalty", "past values", "the preset's density", "with a wide bandwidth"]
    return Table("Where the prior puts its weight on [0, 1].", header, rows)


def weighted_acquisition(config: ConfigDict, session: Session) -> Report:
    record = session.load(data.metalearning)
    space = Space({"penalty": Float(1e-7, 1e3, log=True)})
    unit = np.linspace(0, 1, _RESOLUTION)[:, None]
    penalties = [space.decode(x)["penalty"] for x in unit]

    @jax.enable_x64(True)
    def compute(seed: int) -> Run:
        past = past_penalties(record, config.prior_setting, seed)
        bumps = prior.Prior(space, [{"penalty": penalty} for penalty in past], adaptive=True)
        density = Density(
            *map(jax.numpy.asarray, (bumps.centres, bumps.bandwidth, prior.CONCENTRATION))
        )
        log_p = log_density(density, acquisition.box(0.0, 1.0), jax.numpy.asarray(unit))
        x = WIDTH * np.reshape(config.observed_at, (-1, 1))
        y = rippled(config, x)[0]
        state = gp.init(gp.Kernel(1.0, y.var() or 1.0, mean=y.mean(), family="rbf"), x, y)
        mean, variance = gp.predict(state, WIDTH * unit)
        log_ei = acquisition.log_expected_improvement(mean, variance, y.min())
        strengths = [prior.strength(options.resolve("accsmbo"), e) for e in range(config.epochs)]
        weighted = [np.exp(log_ei + log_weight(log_p, strength)) for strength in strengths]
        return {"past": past, "p": np.exp(log_p), "ei": np.exp(log_ei), "weighted": weighted}

    (run,) = session.map(compute, seed=[config.seed])
    figure, (plain, belief, both) = panels(3, sharex=True)
    plain.plot(penalties, run["ei"], "k")
    plain.set(title="Expected improvement", xscale="log")
    bins = np.geomspace(penalties[0], penalties[-1], _BINS + 1)
    belief.stairs(np.histogram(run["past"], bins)[0] * _BINS / len(run["past"]), bins, fill=True)
    belief.plot(penalties, run["p"], "k")
    belief.set(title=f"The prior, from {config.prior_setting}", ylabel="density over uniform")
    rows = []
    curves = {f"epoch {e}": curve for e, curve in enumerate(run["weighted"])}
    for label, curve in (curves | {"no prior": run["ei"]}).items():
        both.plot(penalties, curve, "-" if label in curves else "k--", label=label)
        change = np.abs(np.subtract(curve, run["ei"])).max() / max(run["ei"])
        rows.append([label, f"{penalties[np.argmax(curve)]:.2g}", f"{change:.1%}"])
    both.set(title="The weighted acquisition", xlabel="penalty")
    both.legend(fontsize=8)
    header = ["acquisition", "its maximum is at", "greatest change, as a share of EI's peak"]
    tables = {"fig4": Table("The prior's effect.", header, rows), "shares": _shares(run["past"])}
    return Report(tables, {"fig4": figure})
