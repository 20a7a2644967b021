"""Many processes on one directory, and what their deaths leave behind."""

import errno
import subprocess
import sys
import textwrap

import pytest

import lazygp_jax as lgp
from lazygp_jax.storage import locks
from tests.support.shell import wait_until

OPEN = """
import os, signal, sys, time, lazygp_jax as lgp
def opened(**options):
    space = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
    return lgp.Study(space, direction="minimize", seed=0, directory=sys.argv[1], **options)
"""


def python(code, path):
    command = [sys.executable, "-c", OPEN + textwrap.dedent(code), path]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_eight_processes_with_one_seed_lose_nothing_and_get_distinct_points(tmp_path):
    code = """
        print(flush=True), input()
        study = opened(n_initial=29)  # each process that needs the model spends seconds compiling
        for _ in range(4):
            trial = study.ask()
            print(study.tell(trial, trial.params["x"] + trial.params["y"] ** 2).id, trial.value)
    """
    workers = [python(code, tmp_path) for _ in range(8)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    told = [line.split() for worker in workers for line in worker.communicate()[0].splitlines()]
    assert [worker.returncode for worker in workers] == [0] * 8
    trials = lgp.Study.load(tmp_path).trials
    assert sorted((int(i), float(value)) for i, value in told) == [(t.id, t.value) for t in trials]
    assert len({tuple(t.params.values()) for t in trials}) == 32
    assert sum(t.origin == "model" for t in trials) == 3


def test_fifty_kills_lose_and_double_no_acknowledged_trial(tmp_path):
    code = """
        import itertools, random
        moments = random.Random(0)
        for kill in range(50):
            ready, started = os.pipe()
            if not (pid := os.fork()):
                study = opened(strategy="random")
                for told in itertools.count():
                    if told == kill % 2:  # so half come after a result, however slow the machine
                        os.write(started, b"!")
                    trial = study.ask()
                    study.tell(trial, trial.params["x"])
                    os.write(1, f"{trial.id} {trial.value}\\n".encode())
            os.read(ready, 1), time.sleep(moments.uniform(0, 0.03))
            os.kill(pid, signal.SIGKILL), os.waitpid(pid, 0)
    """
    told = [line.split() for line in python(code, tmp_path).communicate()[0].splitlines()]
    trials = lgp.Study.load(tmp_path).trials
    complete = {t.id: t.value for t in trials if t.state == "complete"}
    assert len(told) >= 25 and all(complete[int(i)] == float(value) for i, value in told)
    assert len(set(complete.values())) == len(complete) <= len(told) + 50
    assert {t.state for t in trials} == {"complete", "lost"}


def test_a_dead_lock_holder_blocks_nobody_and_its_trial_is_lost_and_retried(tmp_path):
    code = """
        study = opened()
        study.ask()
        with study._store.transaction():
            print(flush=True), input()
    """
    holder = python(code, tmp_path)
    holder.stdout.readline()
    study = lgp.Study.load(tmp_path)
    [trial] = study.trials  # reading needs no lock
    assert trial.state == "running"
    holder.kill(), holder.communicate()
    retry = study.ask()
    assert (trial.state, trial.reason) == ("lost", "its process died")
    assert (retry.origin, retry.params) == ("retry", trial.params)


@pytest.mark.parametrize(
    ("ending", "state"), [("pass", "running"), ("1 / 0", "lost"), ("os._exit(1)", "lost")]
)
def test_another_process_can_tell_a_trial_however_its_own_ended(tmp_path, ending, state):
    python(f"opened().ask(); {ending}", tmp_path).communicate()
    study = lgp.Study.load(tmp_path)
    assert study.trials[0].state == state
    study.tell(0, 1.5)
    assert {path.name for path in (tmp_path / "locks").iterdir()} == {"ask.lock", "journal.lock"}
    again = lgp.Study.load(tmp_path)
    assert (again.best.value, again.best.reason, again.ask().origin) == (1.5, None, "initial")


def test_a_forked_child_does_not_keep_a_dead_parents_trial_running(tmp_path):
    parent = python(
        "opened().ask()\nif not os.fork(): print(flush=True), sys.stdin.read()\nos._exit(0)",
        tmp_path,
    )
    parent.stdout.readline(), parent.wait()
    assert lgp.Study.load(tmp_path).trials[0].state == "lost"
    parent.communicate()


def test_a_mount_whose_locks_stay_on_one_host_is_pointed_out(tmp_path, recwarn):
    mounts = tmp_path / "mounts"
    mounts.write_text("s:/a / nfs rw,nolock 0 0\ns:/b /my\\040home nfs4 rw,local_lock=none 0 0\n")
    locks.warn_if_local(tmp_path / "/my home/study", mounts)
    assert not recwarn
    with pytest.warns(UserWarning, match="nolock.*one host only"):
        locks.warn_if_local(tmp_path / "/scratch/study", mounts)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524])
def test_without_flock_writers_still_take_turns_and_a_dead_one_is_noticed(tmp_path, number):
    without = f"""
        import fcntl
        def refuse(*_):
            raise OSError({number}, "no flock here")
        fcntl.flock = refuse
        study = opened(strategy="random")
    """
    dying = "    study.ask()\n        with study.locked(): os._exit(1)"
    python(without + dying, tmp_path).communicate()
    work = "    study.optimize(lambda params: 1, 10, progress=False)"
    workers = [python(without + work, tmp_path) for _ in range(2)]
    wait_until(lambda: len(lgp.Study.load(tmp_path, read_only=True).trials) > 1)
    study = lgp.Study.load(tmp_path)  # on a host that has flock
    study.optimize(lambda params: 1, 10)
    assert [(worker.communicate(), worker.returncode)[1] for worker in workers] == [0, 0]
    assert [trial.state for trial in study.trials] == ["lost"] + ["complete"] * 30


def test_an_inline_result_that_waits_for_the_lock_survives_a_kill(tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    code = "import lazygp_jax as lgp; lgp.Study.load('.').optimize(lambda _: float(input()), 1)"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdin=subprocess.PIPE) as run:
        try:
            wait_until(lambda: study.trials)
            with study.locked():
                run.stdin.write(b"7\n")
                run.stdin.flush()
                wait_until(lambda: list(tmp_path.glob("results/*.json")))
                run.kill()
        finally:
            run.kill()
    assert study.best.value == 7 and not list(tmp_path.glob("results/*"))
