"""The commands that choose trials: run, run-single, manual-run and suggest."""

from __future__ import annotations

import sys

from lazygp_jax.cli import device, status
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.cli.driver import Driver
from lazygp_jax.exchange import cells
from lazygp_jax.runners import Unreachable
from lazygp_jax.runners.program import as_flags
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import locks
from lazygp_jax.storage.stores import Directory, Memory
from lazygp_jax.study import asking


def _define_job(flags: Flags) -> None:
    flags.number("timeout", None, "Seconds that each trial may run, in place of the stored limit.")
    flags.number("sleep", None, "Seconds between polls of the scheduler. Default: 10, or 1 locally")


def define_run(flags: Flags) -> None:
    flags.integer("n_iter", 20, "How many new trials to start.")
    flags.integer("n_parallel", 1, "How many jobs to keep going, earlier ones included.", least=1)
    _define_job(flags)


def define_single(flags: Flags) -> None:
    flags.switch("wait", "Wait for the trial, and exit with 1 unless it completes.")
    _define_job(flags)


def _driver(flags: Flags) -> Driver:
    store = Directory(flags.path)
    locks.warn_if_local(store.path)
    return Driver(store, flags.timeout, flags.sleep)


def _drive(flags: Flags, driver: Driver, n_iter: int, n_parallel: int, *, adopt: bool) -> None:
    try:
        driver.drive(n_iter, n_parallel, adopt=adopt)
    except KeyboardInterrupt:
        wait = flags.line("run", "--n_iter", "0")
        print(f"\nStopped. Jobs that have started go on; `{wait}` waits for them.", file=sys.stderr)
        raise


def run(flags: Flags) -> None:
    """Run trials, and wait for them and for any jobs already running.

    Jobs outlive this command. If it is killed, run it again and it collects them.
    """
    driver = _driver(flags)
    _drive(flags, driver, flags.n_iter, flags.n_parallel, adopt=True)
    if best := driver.store.record.best:
        print(status.best_line(best))
    elif driver.own_ended:
        raise ValueError(driver.explain_failures())


def _start_one(flags: Flags, driver: Driver, params: Params | None) -> int:
    driver.jobs.collect()
    with driver.store.transaction():
        [trial] = driver.ask(1, params)
    try:
        driver.jobs.submit(trial, driver.program())
    except Unreachable:
        driver.jobs.withdraw(trial)
        raise
    print(f"Started trial {trial.id} as job {trial.notes['job_id']}: {status.spelt(trial.params)}")
    print(f"Its log is {driver.store.path / trial.notes['output']}")
    if not flags.wait:
        return 0
    driver.watch([trial])
    _drive(flags, driver, 0, 1, adopt=False)
    return int(trial.state != "complete")


def run_single(flags: Flags) -> int:
    """Start one trial, however many are running."""
    return _start_one(flags, _driver(flags), None)


def _given_params(words: list[str], space: Space) -> Params:
    params, left = {}, list(words)
    while left:
        word = left.pop(0)
        spelt = word.removeprefix("--")
        names = [name for name in space if spelt == name or spelt.startswith(f"{name}=")]
        if not names:
            raise UsageError(f"{word} names no parameter; the space has {list(space)}.")
        name = max(names, key=len)
        if spelt == name and not left:
            raise UsageError(f"{word} needs a value.")
        text = left.pop(0) if spelt == name else spelt[len(name) + 1 :]
        try:
            params[name] = cells.value(space[name], text)
        except ValueError as error:
            raise UsageError(f"--{name}: {error}.") from None
    return space.accept(params)


def _clashes(space: Space) -> list[str]:
    """The parameters whose names manual-run would take for its own flags."""
    flags = Flags()
    define_single(flags)
    return [name for name in space if name in ("help", "nowait") or flags.is_flag(f"--{name}")]


def manual_run(flags: Flags) -> int:
    """Start one trial with the values that you give."""
    driver = _driver(flags)
    space = driver.store.settings.space
    try:
        params = _given_params(flags.rest, space)
    except ValueError as error:
        clashes = _clashes(space)
        hint = (
            f" --{clashes[0]} is also a flag, so put -- before the parameters." if clashes else ""
        )
        raise UsageError(f"{error}{hint}") from None
    return _start_one(flags, driver, params)


def suggest(flags: Flags) -> None:
    """Print the trial that would be next, as a manual-run line. Nothing is started."""
    store = Directory(flags.path)
    status.refresh(store)
    with store.reading() as record:
        now = {"op": "settings", **store.settings.plain()}
        rehearsal = Memory(store.settings, [*record.events, now])
    with device.confined_to(store.settings.options.device):
        [trial] = asking.ask(rehearsal, 1)
    if trial.prediction:
        median, lower, upper = trial.prediction
        print(f"# The model expects {median:.6g} (95%: {lower:.6g} to {upper:.6g}).")
    fence = ["--"] if _clashes(store.settings.space) else []
    print(flags.line("manual-run", *fence, *as_flags(trial.params)))
