"""One run of a Study, kept on disk so that an interruption costs at most the trial under way."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from experiments.harness import clock
from experiments.harness.session import Run, Session
from lazygp_jax import Study, Trial
from lazygp_jax.space.encoding import Params, Space

# The lazy GP paper's two methods, and ours.
LAZY_ARMS: dict[str, dict[str, Any]] = {
    "naive": {"preset": "lazy_paper", "lag": 1},
    "lazy": {"preset": "lazy_paper"},
    "default": {},
}


def random_points(space: Mapping[str, Any], count: int, seed: int) -> list[Params]:
    checked = Space(space)
    rng = np.random.default_rng(seed)
    return [checked.from_unit(rng.random(len(space))) for _ in range(count)]


def model_device(session: Session) -> Any:
    """The GP wants float64, which a TPU lacks, so there it stays on the host."""
    return "cpu" if session.device.platform == "tpu" else session.device


@contextlib.contextmanager
def stopwatch() -> Iterator[list[float]]:
    """Afterwards the list holds the seconds taken, or NaN if JAX compiled anything meanwhile."""
    reading: list[float] = []
    events: list[str] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_time_span_listener(listen)
    start = clock.now()
    try:
        yield reading
    finally:
        seconds = clock.now() - start
        jax.monitoring.unregister_event_time_span_listener(listen)
        reading.append(math.nan if any("/compile/" in event for event in events) else seconds)


def fill_gaps(seconds: Sequence[float]) -> np.ndarray:
    """Give each step without a reading the time of its neighbours."""
    times = np.array(seconds, float)
    known = np.flatnonzero(~np.isnan(times))
    return np.interp(np.arange(len(times)), known, times[known]) if len(known) else times


def _evaluate(objective: Callable[[Params], Any], params: Params) -> tuple[float, Any]:
    returned = objective(params)
    return returned if isinstance(returned, tuple) else (returned, None)


def _ask(study: Study, count: int, log: Path) -> list[Trial]:
    with stopwatch() as seconds:
        trials = study.ask(count)
    with log.open("a") as file:
        file.writelines(f"{trial.id} {seconds[0] / count}\n" for trial in trials)
    return trials


def search(
    session: Session,
    space: Mapping[str, Any],
    objective: Callable[[Params], Any],
    *,
    rounds: int,
    width: int = 1,
    start: Sequence[Params] = (),
    **settings: Any,
) -> Run:
    """Evaluate `start`, then `rounds` times choose `width` trials together and evaluate them.

    Returns each trial's "params" and "values", those of `start` first. For the rest there are also
    the seconds spent "choosing" (compilation aside) and "evaluating". `settings` go to `Study`.
    """
    folder = session.scratch()
    study = Study(space, directory=folder / "study", device=model_device(session), **settings)
    log = folder / "seconds.txt"
    log.touch()
    for params in start[len(study.trials) :]:
        value, grad = _evaluate(objective, params)
        study.add(params, value, grad=grad)

    def having(*states: str) -> list[Trial]:
        return [trial for trial in study.trials if trial.state in states]

    done = len(having("complete", "failed")) - len(start)
    batch = having("running")
    with tqdm(total=rounds * width, initial=done, unit="trial", leave=False, delay=2) as bar:
        while done < rounds * width:
            for trial in batch or _ask(study, width - done % width, log):
                began = clock.now()
                value, grad = _evaluate(objective, trial.params)
                study.tell(trial, value, grad=grad, run_time=clock.now() - began)
                done += 1
                bar.update()
            batch = []

    trials = having("complete", "failed")
    seconds = dict(line.partition(" ")[::2] for line in log.read_text().splitlines())
    return {
        "params": [trial.params for trial in trials],
        "values": [math.nan if trial.value is None else trial.value for trial in trials],
        "choosing": fill_gaps(
            [float(seconds.get(str(t.id)) or "nan") for t in trials[len(start) :]]
        ),
        "evaluating": [trial.run_time for trial in trials[len(start) :]],
    }
