"""Jobs on this machine, and the driver that keeps them going."""

import os
import signal
import subprocess
import sys

import pytest

import lazygp_jax as lgp
from lazygp_jax.runners.jobs.tracking import Jobs, notes_for
from lazygp_jax.storage.directory import Directory
from lazygp_jax.study.control.controller import Controller
from tests.support.shell import ECHO_X, is_running, kill_group, wait_until


def test_values_reach_the_program_as_literal_arguments(lazygp):
    odd = "$(touch pwned) `id`; 'a\" * \\ é"
    program = 'printf "%s\\n" "$@" "$PWD" > seen; echo RESULT=1'
    lazygp("init", "--param", f"my s:discrete:{odd}", lazygp.script(program), "-n", "two words")
    os.chdir("/")
    assert "Every point" in lazygp("run", "--n_iter=2").out
    seen = (lazygp.folder / "seen").read_text().splitlines()
    assert seen == ["-n", "two words", f"--my s={odd}", str(lazygp.folder)]
    assert not (lazygp.folder / "pwned").exists()


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        ("echo RESULT=1; echo 'no GPU' >&2; exit 3", "exit status 3: no GPU"),
        ("echo done", "no result"),
        ("echo RESULT=nan", "the result was nan"),
        ("echo 'RESULT=tensor([0.5, 1])'", "'tensor([0.5, 1])', is not a number"),
        ("echo RESULT=1; kill -9 $$", "signal 9"),
    ],
)
def test_a_failure_keeps_its_reason_and_its_log(lazygp, program, reason):
    lazygp.init(f"echo hello; {program}")
    lazygp.fails("run-single", "--wait")
    [trial] = lazygp.trials()
    assert (trial["state"], trial["value"]) == ("failed", None) and reason in trial["reason"]
    assert "hello" in (lazygp.study / trial["output"]).read_text()
    assert trial["output"] in lazygp("exp").out


def test_run_stops_and_shows_why_when_the_first_trials_all_fail(lazygp):
    lazygp.init("echo 'No module named torch' >&2; exit 1")
    said = lazygp.fails("run", "--n_iter=50")
    assert "  No module named torch" in said and "4.log" in said
    assert lazygp.states() == ["failed"] * 5
    (lazygp.folder / "my train.sh").unlink()
    assert "could not start" in lazygp.fails("run", "--n_iter=1")


def test_the_time_limit_ends_the_whole_process_group(lazygp):
    child = "(trap '' TERM; exec sleep 600) & echo $! > started-0"
    lazygp.init(f"{child}; echo RESULT=1; sleep 600", "--timeout=600")
    lazygp.fails("run", "--n_iter=1", "--timeout=1")
    [trial] = lazygp.trials()
    assert trial["state"] == "failed" and "time limit" in trial["reason"]
    wait_until(lambda: not is_running(lazygp.pid_of(0)))


def test_jobs_outlive_the_driver_and_count_towards_n_parallel(lazygp):
    lazygp.init(lazygp.gated())
    first = lazygp.spawn("run", "--n_iter=9", "--n_parallel=2")
    pids = [lazygp.pid_of(0), lazygp.pid_of(1)]
    kill_group(first)
    second = lazygp.spawn("run", "--n_iter=2", "--n_parallel=3")
    lazygp.pid_of(2)
    assert lazygp.states() == ["running"] * 3 and all(map(is_running, pids))
    second.send_signal(signal.SIGINT)
    assert second.wait() == 130 and "--n_iter 0" in second.log.read_text()
    lazygp.release()
    said = lazygp("run", "--n_iter=1").out
    trials = lazygp.trials()
    assert [t["value"] for t in trials] == [t["params"]["x"] for t in trials] and len(trials) == 4
    assert f"value {max(t['value'] for t in trials)}" in said


def test_a_run_in_the_background_is_deaf_to_a_ctrl_c_for_the_foreground(lazygp):
    lazygp.init(lazygp.gated())
    ignoring = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]
    driver = lazygp.spawn("run", "--n_iter=1", prefix=ignoring)
    lazygp.pid_of(0)
    driver.send_signal(signal.SIGINT)
    lazygp.release()
    assert driver.wait() == 0 and lazygp.states() == ["complete"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_job_that_is_cancelled_or_vanishes_is_lost_and_its_program_ends(lazygp, number):
    lazygp.init(lazygp.gated())
    lazygp("run-single")
    program = lazygp.pid_of(0)
    os.kill(int(lazygp.trials()[0]["notes"]["job_id"]), number)
    wait_until(lambda: lazygp.states() == ["lost"] and not is_running(program))


def test_a_reused_process_id_is_not_taken_for_the_job(lazygp):
    lazygp.init(lazygp.gated())
    lazygp("run-single")
    lazygp.pid_of(0)
    pid, journal = lazygp.trials()[0]["notes"]["job_id"], lazygp.study / "journal.jsonl"
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        os.kill(int(pid), signal.SIGKILL)
        journal.write_text(journal.read_text().replace(f'"{pid}"', f'"{stranger.pid}"'))
        wait_until(lambda: lazygp.states() == ["lost"])
        lazygp("clean", "--yes")
        assert stranger.poll() is None


def test_a_report_that_shows_up_late_is_still_taken(lazygp):
    lazygp.init()
    lazygp("run-single")
    [report] = wait_until(lambda: list(lazygp.study.glob("jobs/*.report")))
    hidden = report.rename(lazygp.folder / "hidden")
    wait_until(lambda: lazygp.states() == ["lost"])
    hidden.rename(report)
    assert lazygp.states() == ["complete"]


def test_a_flood_of_output_is_read_in_bounded_memory(lazygp):
    flood = "head -c 100M /dev/zero; yes 'a progress bar' | tr '\\n' '\\r' | head -c 100M"
    peak = "awk '/VmHWM/ {print \"RESULT=\" $2}' /proc/$PPID/status"
    lazygp.init(f"{flood}; printf '\\377\\n'; {peak}")
    try:
        lazygp("run", "--n_iter=1")
        assert (lazygp.study / "output/0.log").stat().st_size > 200 * 2**20
        assert lazygp.trials()[0]["value"] < 50_000  # kB, of the process that read it
    finally:
        (lazygp.study / "output/0.log").unlink()


def test_printed_gradients_are_kept_and_a_bad_one_costs_nothing(lazygp):
    lazygp.init(f"{ECHO_X}; echo GRAD:x=-2.5; echo GRAD:typo=1")
    assert "typo" in lazygp("run", "--n_iter=1").out
    assert lgp.Study.load(lazygp.study).best.grad == {"x": -2.5}


def test_the_model_stays_on_the_cpu_and_jobs_keep_their_environment(lazygp):
    program = lazygp.script(
        f"env | grep -E '^(JAX|XLA|TF|TPU)_' | sort > env-$LAZYGP_TRIAL; {ECHO_X}"
    )
    lazygp("init", "--param=x:float:0:1", "--param=y:float:0:1", program)
    # JAX would fail to start on this platform, were it let to try.
    driver = lazygp.spawn("run", "--n_iter=6", env=os.environ | {"JAX_PLATFORMS": "cuda"})
    assert driver.wait() == 0, driver.log.read_text()
    assert lazygp.trials()[5]["origin"] == "model"
    first, last = ((lazygp.folder / f"env-{i}").read_text() for i in (0, 5))
    assert first == last and "JAX_PLATFORMS=cuda" in last


def test_fifty_kills_of_the_driver_lose_and_double_no_finished_trial(lazygp):
    lazygp.init(f'sleep 0.05; echo "$LAZYGP_TRIAL ${{1#*=}}" >> ledger; {ECHO_X}')
    # Forked after the imports, so that the moments fall in the driver's work.
    killer = """
import os, random, signal, sys, time, filelock, tqdm
from lazygp_jax.cli.main import main
moments = random.Random(0)
open("ledger", "x").close()
for kill in range(50):
    before = os.path.getsize("ledger")
    if not (pid := os.fork()):
        os._exit(main(["run", "-C", sys.argv[1], "--n_iter=99", "--n_parallel=3"]))
    while kill % 8 == 0 and os.path.getsize("ledger") == before:  # a slow machine gets results too
        assert os.waitpid(pid, os.WNOHANG) == (0, 0)
        time.sleep(0.01)
    time.sleep(moments.uniform(0, 0.25))
    os.kill(pid, signal.SIGKILL)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
"""
    subprocess.run([sys.executable, "-c", killer, lazygp.study], check=True, capture_output=True)
    lazygp("run", "--n_iter=1")
    ledger = [line.split() for line in (lazygp.folder / "ledger").read_text().splitlines()]
    trials = lazygp.trials()
    complete = [(t["id"], t["value"]) for t in trials if t["state"] == "complete"]
    assert sorted((int(i), float(x)) for i, x in ledger) == complete and len(complete) > 5
    assert len({x for _, x in ledger}) == len(ledger)
    assert all(t["state"] == "complete" or "before it had submitted" in t["reason"] for t in trials)


RUNNER = """
import pathlib, subprocess
from lazygp_jax.runners import Status, Unreachable

class Flaky:
    def __init__(self, options):
        self.calls = pathlib.Path(options[0])
        self.children = {}

    def submit(self, job):
        self.children[job.name] = subprocess.Popen([job.script], start_new_session=True)
        if len(self.children) == 1:
            raise Unreachable("the answer got lost")
        return "id"

    def poll(self, jobs):
        with self.calls.open("a") as calls:
            print(len(jobs), file=calls)
        return {name: Status("running") for name, c in self.children.items() if c.poll() is None}

    def cancel(self, jobs):
        pass
"""


def test_a_runner_of_ones_own_is_polled_in_batches_and_never_given_a_job_twice(lazygp, monkeypatch):
    (lazygp.folder / "flaky.py").write_text(RUNNER)
    monkeypatch.syspath_prepend(lazygp.folder)
    program = f"echo ran >> ledger; until grep -q 3 calls; do sleep 0.1; done; {ECHO_X}"
    lazygp.init(program, "--runner=flaky:Flaky", "--runner_option=calls", "--timeout=60")
    said = lazygp("run", "--n_iter=3", "--n_parallel=3", "--sleep=0.1").out
    assert "unreachable" in said and lazygp.states() == ["complete"] * 3
    assert (lazygp.folder / "ledger").read_text() == "ran\n" * 3


def test_a_trial_that_a_live_driver_has_only_just_asked_for_is_not_polled(lazygp, monkeypatch):
    lazygp.init()
    store, program = Directory(lazygp.study), lgp.Study.load(lazygp.study).jobs.program
    running = Jobs.running

    def after_an_ask(self):
        Controller(store).ask(1, lambda trial_id: notes_for(trial_id, program))
        return running(self)

    monkeypatch.setattr(Jobs, "running", after_an_ask)
    assert lgp.Study.load(lazygp.study).jobs._jobs.submitted() == [] and store.record.running
