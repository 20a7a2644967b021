"""Checks lazygp on a machine with a GPU, and prints a population's speed there.

Each check runs in a fresh process, since JAX keeps the memory that it has taken.
"""

from __future__ import annotations

import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags, logging

import lazygp_jax as lgp

PLATFORM = flags.DEFINE_enum("platform", "gpu", ["gpu", "cpu"], "cpu only tries this script.")
WIDTH = flags.DEFINE_integer("width", 256, "Runs in the wide population.", lower_bound=2)
EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs in a full run.", lower_bound=2)
ONLY = flags.DEFINE_enum("only", None, ["demo", "population", "workers", "memory"], "One check.")

_DEMO = Path(__file__).with_name("demo.py")
_GENERATIONS = 4
_MODEL_TRIALS = 12  # enough for the model to choose some
_SAME_ACCURACY = 0.02  # a GPU rounds a batch of products in another way than a single one


class Failure(Exception):
    pass


def expect(is_so: object, otherwise: str) -> None:
    if not is_so:
        raise Failure(otherwise)


def device() -> Any:
    import jax

    found = jax.devices()[0]
    expect(
        found.platform == PLATFORM.value,
        f"JAX's default device is a {found.platform}. Install 'jax[cuda12]' or its like.",
    )
    return found


def expect_no_failures(study: lgp.Study) -> None:
    reasons = [trial.reason for trial in study.trials if trial.state in ("failed", "lost")]
    errors = [reason for reason in reasons if "the result was" not in str(reason)]  # not a NaN
    expect(not errors, f"{len(errors)} trials failed, such as: {errors[:1]}")


def demo(folder: Path) -> str:
    sizes = [f"--epochs={EPOCHS.value}", f"--n_trials={min(WIDTH.value, 50)}"]
    # The demo has flags of its own, so it needs its own process.
    command = [sys.executable, str(_DEMO), *sizes, f"--plot={folder / 'demo.png'}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    expect(done.returncode == 0, done.stderr[-2000:])
    [accuracy] = [line for line in done.stdout.splitlines() if "Held-out" in line]
    return f"{device().device_kind}. {accuracy}"


def population(folder: Path) -> str:
    import jax

    from lazygp_jax.objectives.digits import SPACE, Digits

    platform = device().platform
    digits = Digits(EPOCHS.value)
    job = lgp.Trainable(digits.init, digits.step)

    def tuned() -> lgp.Study:
        study = lgp.Study(SPACE, direction="maximize", max_steps=EPOCHS.value, seed=0, keep_best=1)
        steps = _GENERATIONS * WIDTH.value * EPOCHS.value
        study.optimize(job, total_steps=steps, n_parallel=WIDTH.value, progress=False)
        return study

    tuned()  # which compiles
    start = time.perf_counter()
    study = tuned()
    seconds = time.perf_counter() - start
    expect_no_failures(study)

    best = study.best
    first = digits.init(jax.random.key(best.seed), best.params)
    alone = float(jax.jit(digits.step)(first, best.params)[1])
    together = best.curve[0][1]
    expect(abs(alone - together) < _SAME_ACCURACY, f"Epoch 1 gave {together}, and alone {alone}.")
    places = {d.platform for leaf in jax.tree.leaves(job.load(study)) for d in leaf.devices()}
    expect(places == {platform}, f"The best state was loaded on {places}.")
    return f"{study.steps_used / seconds:,.0f} epochs a second, {WIDTH.value} runs wide"


def on_a_worker(platform: str, params: dict[str, float]) -> float:
    import jax.numpy as jnp

    loss = jnp.square(jnp.asarray(params["x"]) - 0.3)
    [place] = loss.devices()
    if place.platform != platform:
        raise RuntimeError(f"The worker computed on a {place.platform}.")
    return float(loss)


def workers(folder: Path) -> str:
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, directory=folder)
    gpus = [0, 0] if PLATFORM.value == "gpu" else None
    objective = functools.partial(on_a_worker, PLATFORM.value)
    study.optimize(objective, _MODEL_TRIALS, n_parallel=2, gpus=gpus, progress=False)
    expect_no_failures(study)
    stored = lgp.Study.load(folder).trials
    expect([t.value for t in stored] == [t.value for t in study.trials], "Results were not stored.")
    return f"{len(stored)} trials by two workers on one device"


def memory(folder: Path) -> str:
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0)
    study.optimize(lambda params: np.square(params["x"] - 0.3), _MODEL_TRIALS, progress=False)
    expect(any(trial.origin == "model" for trial in study.trials), "The model chose no trial.")
    usage = device().memory_stats()
    if usage is None:
        expect(PLATFORM.value == "cpu", "JAX does not tell this device's memory.")
        return "not measured, as JAX does not count a CPU's memory"
    taken = max(usage["peak_bytes_in_use"], usage.get("pool_bytes", 0))
    expect(not taken, f"The search took {taken:,} bytes of the GPU.")
    return "JAX holds none of it after a search. The driver's own context is not counted"


CHECKS = {check.__name__: check for check in (demo, workers, memory, population)}


def run_check(name: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            print(f"ok      {name}: {CHECKS[name](Path(folder))}")
        except (Failure, lgp.ObjectiveError) as failure:
            print(f"FAILED  {name}: {failure}")
            return False
    return True


def main(_: list[str]) -> int:
    logging.set_verbosity(logging.WARNING)
    if ONLY.value:
        return 0 if run_check(ONLY.value) else 1
    commands = [[sys.executable, *sys.argv, f"--only={name}"] for name in CHECKS]
    codes = [subprocess.run(command, check=False).returncode for command in commands]
    return 1 if any(codes) else 0


if __name__ == "__main__":
    app.run(main)
