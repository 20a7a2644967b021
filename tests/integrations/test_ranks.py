"""Data-parallel training, in two processes that meet on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lazygp_jax as lgp
from tests.integrations.test_frameworks import close, framework, run
from tests.support.frameworks.ranks import RATES
from tests.support.frameworks.task import Watch, rule
from tests.support.shell import is_running, kill_group, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
ROOT = Path(__file__).parents[2]
STEPS = [1, 2, 3, 4, 5, 6]


@pytest.fixture(autouse=True)
def on_loopback(monkeypatch):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "WANDB_MODE": "offline"}
    here = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    for name, value in (offline | here | {"OMP_NUM_THREADS": "1"}).items():
        monkeypatch.setenv(name, value)


def torchrun():
    meeting = ["--master-addr=127.0.0.1", f"--master-port={os.environ['MASTER_PORT']}"]
    options = ["--nproc-per-node=2", "--rdzv-backend=static", "--local-addr=127.0.0.1", *meeting]
    return [sys.executable, "-m", "torch.distributed.run", *options]


def plain_run(case, rate):
    """In one process, with batches as large as those of both ranks."""
    if case == "own_loop":
        return [(k, np.mean([2 * rate * fold for fold in STEPS[:k]])) for k in STEPS], None
    library, watch = framework(case), Watch(ours=False)
    library.fit(watch, rate)
    return [(step, library.metric(each)) for step, each in watch.seen], watch.seen


@pytest.mark.parametrize("cases", [["lightning"], ["transformers", "lightning", "own_loop"]])
def test_all_ranks_have_one_trial_and_stop_together(cases, tmp_path):
    launcher = torchrun() if len(cases) > 1 else [sys.executable]  # then Lightning starts rank 1
    command = [*launcher, "-m", "tests.support.frameworks.ranks", tmp_path, *cases]
    script = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, start_new_session=True)
    try:
        script.communicate(timeout=400)  # which waits for each rank
    finally:
        kill_group(script)
    assert script.returncode == 0
    if len(cases) > 1:
        first, second = ((tmp_path / f"refusals-{n}.txt").read_text() for n in (0, 1))
        for cause in ("have different trials", "failed on rank 0 alone"):
            assert cause in first and cause in second
        assert "failed here, and not on rank 0" in second and "leave out n_parallel" in second
    for case in cases:
        first, second = (json.loads((tmp_path / f"{case}-{n}.json").read_text()) for n in (0, 1))
        assert first == second
        calls = [(trial_id, steps) for trial_id, _, steps in first["trained"]]
        assert calls == [(0, STEPS), (1, STEPS[:3]), (2, STEPS[:3]), (2, STEPS[3:])]
        states = [state for state, *_ in first["trials"]]
        assert states == ["complete", "paused", "complete", "failed"]
        for rate, (_, curve, folder) in zip(RATES, first["trials"], strict=False):
            expected, seen = plain_run(case, rate)
            close(curve, expected[: 3 if rate == RATES[1] else 6])
            if seen:
                close(framework(case).load(Path(folder), is_best=False), seen[len(curve) - 1][1])


def test_lightnings_spawned_ranks_report_to_the_trial_and_stop_together():
    library = framework("lightning")
    expected, seen = plain_run("lightning", 1)
    trial = run(
        lambda: library.fit(Watch(ours=True), devices=2, strategy="ddp_spawn"),
        stopping=rule(3, resumes=False),
    )
    assert trial.state == "stopped"
    close(trial.curve, expected[:3])
    close(library.load(trial.directory, is_best=False), seen[2][1])


EACH_RANK_REPORTS = """
import os, time
import lazygp_jax as lgp

rank = int(os.environ["RANK"])
(lgp.current().directory / f"rank{rank}").write_text(str(os.getpid()))
for step in range(3):
    lgp.report(step + 100 * rank)
time.sleep(300)
"""


def test_of_a_program_under_torchrun_one_rank_reports_and_all_stop(tmp_path):
    def once_both_run(curve, history):
        return curve.steps[-1] == 3 and wait_until(lambda: len(pids()) == 2)

    def pids():
        return [path.read_text() for path in (tmp_path / "study").glob("trials/0/rank*")]

    (tmp_path / "train.py").write_text(EACH_RANK_REPORTS)
    more = {"max_steps": 9, "stopping": once_both_run, "directory": tmp_path / "study"}
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", **more)
    study.optimize(lgp.Program([*torchrun(), "train.py"], workdir=str(tmp_path)), 1, progress=False)
    [trial] = study.trials
    assert (trial.state, trial.curve) == ("stopped", [(1, 0), (2, 1), (3, 2)])
    assert len(pids()) == 2 and not any(map(is_running, pids()))
