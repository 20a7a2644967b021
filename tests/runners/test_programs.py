"""Ordinary programs, tuned as they are."""

import errno
import fcntl
import json
import os
import signal
import sys
import time

import pytest

from lazygp_jax.runners import Job, durations
from lazygp_jax.runners.jobs import local
from tests.support.shell import ECHO_X, is_running, wait_until

SHOW = 'printf "%s\\n" "$@" > seen; echo RESULT=1'

ARGPARSE = """
import argparse, json, numpy as np
parser = argparse.ArgumentParser()
parser.add_argument("--shift", type=float)
parser.add_argument("--version", choices=["3.9", "3.10", "010"])
parser.add_argument("--amp", action="store_true")
parser.add_argument("--note")
print(json.dumps(vars(arguments := parser.parse_args())))
print(f"RESULT={np.float64(arguments.shift + arguments.amp)!r}")
"""

HYDRA = """
import json, hydra
from omegaconf import OmegaConf

@hydra.main(version_base=None, config_path=".", config_name="config")
def main(config):
    print(json.dumps(OmegaConf.to_container(config, resolve=True)))
    print(f"RESULT={config.model.lr}")

main()
"""


def seen(lazygp):
    return (lazygp.folder / "seen").read_text().splitlines()


def logged(lazygp, trial):
    return json.loads((lazygp.study / trial["output"]).read_text().splitlines()[0])


@pytest.mark.parametrize("style", ["equals", "space"])
def test_an_argparse_program(lazygp, style):
    (lazygp.folder / "train.py").write_text(ARGPARSE)
    params = ["shift:discrete:-1e-05", "version:discrete:3.10:010", "amp:flag", "note:discrete:-x"]
    flags = [f"--arg_style={style}", "--random_search_only", *(f"--param={p}" for p in params)]
    lazygp("init", *flags, sys.executable, "train.py")
    lazygp("run", "--n_iter=4", "--n_parallel=2")
    trials = lazygp.trials()
    got = {(given["version"], given["amp"]) for given in (logged(lazygp, t) for t in trials)}
    assert got == {(version, amp) for version in ("3.10", "010") for amp in (False, True)}
    assert [t["value"] for t in trials] == [t["params"]["amp"] - 1e-5 for t in trials]


def test_a_hydra_program(lazygp):
    pytest.importorskip("hydra")
    odd = ["a,b", "x=y (z)", "it's", "back\\'slash\\ ", "${oc.env:HOME}", "\\${a}", "é [", "a:b"]
    (lazygp.folder / "train.py").write_text(HYDRA)
    (lazygp.folder / "opt").mkdir()
    (lazygp.folder / "opt/sgd.yaml").write_text("momentum: 0.5")
    (lazygp.folder / "config.yaml").write_text(
        "defaults: [_self_, {opt: null}]\nmodel: {lr: 1, layers: [], cap: 1, amp: 0}"
    )
    params = ["model.lr:logscale_float:1e-9:1e-6", "model.layers:discrete:[64, 32]"]
    params += ["model.cap:discrete:null", "model.amp:flag", "opt:discrete:sgd"]
    params += [f"+s{i}:discrete:" + text.replace(":", "\\:") for i, text in enumerate(odd)]
    lazygp(
        "init", "--arg_style=hydra", *(f"--param={p}" for p in params), sys.executable, "train.py"
    )
    lazygp("run", "--n_iter=2")
    for trial in lazygp.trials():
        lr, amp = trial["params"]["model.lr"], trial["params"]["model.amp"]
        assert trial["value"] == lr
        assert logged(lazygp, trial) == {
            "model": {"lr": lr, "layers": [64, 32], "cap": None, "amp": amp},
            "opt": {"momentum": 0.5},
        } | {f"s{i}": text for i, text in enumerate(odd)}


@pytest.mark.parametrize(
    ("choices", "passed"), [("3.1:3.10", {"3.1", "3.10"}), ("1e-3:+5", {"1e-3", "+5"})]
)
def test_a_choice_is_passed_as_it_was_typed(lazygp, choices, passed):
    lazygp.init('echo "${1#*=}" >> seen; echo RESULT=1', params=[f"v:discrete:{choices}"])
    lazygp("run", "--n_iter=2")
    assert set(seen(lazygp)) == passed


def test_environment_variables(lazygp, monkeypatch):
    monkeypatch.setenv("AMP", "inherited")
    program = 'echo "$# $TEXT ${AMP-unset}" >> seen; echo RESULT=1'
    lazygp.init(program, "--arg_style=env", params=["TEXT:discrete:$(id) *", "AMP:flag"])
    lazygp("run", "--n_iter=2")
    assert sorted(seen(lazygp)) == ["0 $(id) * 1", "0 $(id) * unset"]


@pytest.mark.parametrize("words", [[], ["--config={params}"]])
def test_a_json_file(lazygp, words):
    program = lazygp.script('cat "${1#--config=}" > seen; echo RESULT=$#')
    lazygp("init", "--arg_style=json", "--param=x:float:0:1", "--param=on:flag", program, *words)
    lazygp("run", "--n_iter=1")
    [trial] = lazygp.trials()
    assert json.loads(seen(lazygp)[0]) == trial["params"] and trial["value"] == 1
    assert not list(lazygp.study.glob("jobs/*"))


def test_placeholders(lazygp):
    params = ["--param=s:discrete:{n} $(id)", "--param=n:discrete:07", "--param=rest:int:1:1"]
    words = ["-c", "{s}", "runs/{n}-{n}", "{other}", "${n}", "{amp}"]
    lazygp("init", *params, "--param=amp:flag", lazygp.script(SHOW), *words)
    lazygp("manual-run", "--wait", "--s={n} $(id)", "--n=7", "--rest=1", "--amp=true")
    assert seen(lazygp) == ["-c", "{n} $(id)", "runs/07-07", "{other}", "${n}", "--amp", "--rest=1"]


def test_no_value_is_put_into_code(lazygp):
    code = 'echo {s} "$1" > seen; echo RESULT=1'
    said = lazygp("init", "--param=s:discrete:;touch pwned", "sh", "-ec", code, "sh", "{s}").out
    lazygp("run", "--n_iter=1")
    assert seen(lazygp) == ["{s} ;touch pwned"] and "{s} is in code" in said


def test_exported_functions_reach_the_program(lazygp, monkeypatch):
    monkeypatch.setenv("BASH_FUNC_module%%", "() { echo RESULT=$1\n}")
    lazygp("init", "--param=x:float:0:1", "bash", "-c", "module 7")
    lazygp("run", "--n_iter=1")
    assert lazygp.trials()[0]["value"] == 7


def test_init_says_what_becomes_of_scheduler_lines(lazygp):
    assert "--array=1-3 cannot" in lazygp.fails(
        "init", "--param=x:int:0:1", "--runner=slurm", lazygp.script("#SBATCH --array=1-3")
    )
    assert "ignored without --runner slurm" in lazygp.init("#SBATCH --mem=1G").out
    lazygp.study = lazygp.folder / "other"
    said = lazygp.init("#SBATCH -J mine --output=%j.out\n#SBATCH -c 2", "--runner=slurm").out
    assert "apply to each job, but for -J, --output" in said


ESCAPEES = """
(env -i setsid sh -c "trap '' TERM; echo \\$\\$ > started-daemon; exec sleep 600" >/dev/null 2>&1 &)
until [ -s started-daemon ]; do sleep 0.05; done
echo $PPID > started-supervisor
"""


@pytest.mark.parametrize("end", ["result", "timeout", "delete", "job", "group", "supervisor"])
def test_all_that_a_trial_started_ends_with_it(lazygp, end):
    lazygp.init(ESCAPEES + lazygp.gated(), "--kill_wait=0.2")
    lazygp("run-single", *["--timeout=2"] * (end == "timeout"))
    daemon, job = lazygp.pid_of("daemon"), int(lazygp.trials()[0]["notes"]["job_id"])
    if end == "result":
        lazygp.release()
    elif end == "delete":
        lazygp("delete", "0")
    elif end != "timeout":
        pids = {"job": job, "group": -job, "supervisor": lazygp.pid_of("supervisor")}
        os.kill(pids[end], signal.SIGKILL)
    wait_until(lambda: not is_running(daemon))
    states = {"result": ["complete"], "timeout": ["failed"], "delete": []}.get(end, ["lost"])
    wait_until(lambda: lazygp.states() == states)


def test_a_program_ends_though_both_of_its_jobs_processes_are_killed_at_once(lazygp):
    lazygp.init(f"echo $PPID > started-supervisor; {lazygp.gated()}")
    lazygp("run-single")
    program, job = lazygp.pid_of(0), int(lazygp.trials()[0]["notes"]["job_id"])
    for number in (signal.SIGSTOP, signal.SIGKILL):
        os.kill(job, number), os.kill(lazygp.pid_of("supervisor"), number)
    wait_until(lambda: lazygp.states() == ["lost"])
    lazygp("run", "--n_iter=0")  # `exp` only looks, and ends no process
    wait_until(lambda: not is_running(program))


@pytest.mark.parametrize(("handler", "state"), [("echo RESULT=2", "complete"), ("true", "lost")])
def test_a_killed_job_counts_only_if_it_answers_with_a_result(lazygp, handler, state):
    lazygp.init(f"echo RESULT=1; trap '{handler}; exit 0' TERM; sleep 0.3; {lazygp.gated()}")
    lazygp("run-single")
    lazygp.pid_of(0)
    os.kill(int(lazygp.trials()[0]["notes"]["job_id"]), signal.SIGTERM)
    wait_until(lambda: lazygp.states() == [state])


def test_a_pattern_that_starts_anywhere_does_not_stall_the_job(lazygp):
    code = "print(('x' * 100_000 + '\\n') * 300, '\\r' + 'y' * 100_000, 'acc=0.5', 'z' * 0)"
    flags = ["--param=x:int:0:1", "--result_regex=.*acc=(.*)", "--timeout=1m"]
    lazygp("init", *flags, sys.executable, "-c", code)
    lazygp("run", "--n_iter=1")
    assert lazygp.trials()[0]["value"] == 0.5


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("4h", 14400), ("1h 30min", 5400), ("1-00:00:05", 86405), ("1e3", 1000), (0.5, 0.5)],
)
def test_durations(text, seconds):
    assert durations.seconds("timeout", text) == seconds


@pytest.mark.parametrize("text", ["", "4 fortnights", "-1h", "1:30", "nan", 0, True, [1], "1h30"])
def test_what_is_no_duration(text):
    with pytest.raises(ValueError, match="timeout must be .* such as 90m"):
        durations.seconds("timeout", text)


def test_a_local_job_is_followed_where_there_are_no_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    name = f"lazygp-0-{time.time_ns():x}"
    job = Job(name, tmp_path / f"{name}.sh", tmp_path / "log", "me")
    job.script.write_text(f"until [ -e {tmp_path}/go ]; do sleep 0.05; done; {ECHO_X}")
    runner = local.Local([])
    runner.submit(job)
    try:
        wait_until(lambda: runner.poll([job]))
    finally:
        (tmp_path / "go").touch()
    wait_until(lambda: not runner.poll([job]))
