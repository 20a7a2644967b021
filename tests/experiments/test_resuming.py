import json
import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from experiments.harness.usage import UsageError
from experiments.papers import searching
from lazygp_jax.objectives.functions import FUNCTIONS

LEVY = FUNCTIONS["levy5"]


def test_only_missing_runs_are_done(open_session):
    calls = []

    def run(seed):
        calls.append(seed)
        return {"square": np.array([seed**2])}

    open_session(seeds=2).map(run, seed=range(2))
    session = open_session(seeds=3)
    assert session.map(run, seed=range(3)) == [{"seed": s, "square": [s**2]} for s in range(3)]
    assert calls == [0, 1, 2]
    assert json.loads((session.folder / "config.json").read_text())["seeds"] == [0, 1, 2]


def test_runs_with_other_settings_are_kept_apart(open_session):
    open_session(epochs=1).map(lambda seed: {"epochs": 1}, seed=[0])
    with pytest.raises(UsageError, match="epochs = 1, and now it is 2"):
        open_session(epochs=2)
    assert open_session(epochs=1).map(None, seed=[0])[0]["epochs"] == 1
    afresh = open_session(epochs=2, fresh=True)
    assert afresh.map(lambda seed: {"epochs": 2}, seed=[0])[0]["epochs"] == 2


def test_runs_on_other_data_are_kept_apart(open_session):
    def loader(folder, copy):
        return SimpleNamespace(description=copy)

    session = open_session()
    session.load(loader, copy="a subset")
    session.map(lambda seed: {}, seed=[0])
    with pytest.raises(UsageError, match="a subset, and now it is the whole"):
        open_session().load(loader, copy="the whole")


@pytest.mark.parametrize(("width", "stop_at"), [(1, 1), (1, 7), (3, 6)])
def test_an_interrupted_search_goes_on_as_if_it_had_not_been(open_session, width, stop_at):
    def run(folder, objective):
        session, start = open_session(folder), searching.random_points(LEVY.space, 2, 0)
        settings = {"direction": "minimize", "preset": "lazy_paper", "rounds": 9 // width}

        def search(seed):
            return searching.search(
                session, LEVY.space, objective, width=width, start=start, seed=seed, **settings
            )

        return session.map(search, seed=[0])[0]

    calls = []

    def interrupted_once(params):
        calls.append(params)
        if len(calls) == stop_at + 1:
            raise KeyboardInterrupt
        return LEVY(params)

    with pytest.raises(KeyboardInterrupt):
        run("cut", interrupted_once)
    resumed, whole = run("cut", interrupted_once), run("whole", LEVY)
    assert resumed["params"] == whole["params"] and resumed["values"] == whole["values"]
    assert len(calls) == 2 + 9 + 1 and len(resumed["choosing"]) == 9


def test_a_step_that_compiles_is_not_timed():
    double, readings = jax.jit(lambda x: 2 * x), []
    for _ in range(2):
        with searching.stopwatch() as reading:
            double(np.ones(3))
        readings += reading
    assert math.isnan(readings[0]) and readings[1] > 0
    assert searching.fill_gaps([math.nan, 1, math.nan, 3]).tolist() == [1, 1, 2, 3]
