"""macOS, on a stand-in, and multi-host JAX, on two real processes."""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp

ROOT = Path(__file__).parents[2]

ON_MACOS = """
import os, subprocess, sys, time, lazygp_jax as lgp
assert not hasattr(os, "waitid")

def tuned(name, objective, **how):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=name)
    study.optimize(objective, 1, progress=False, **how)
    return study.trials[0]

def is_gone(name):
    command = ["ps", "-o", "stat=", "-p", open(name).read().strip()]
    return subprocess.run(command, capture_output=True).stdout.strip()[:1] in (b"", b"Z")

def orphan(name):
    return f"(sleep 60 >/dev/null 2>&1 & echo $! > {name}.pid); "

def job(script):
    return lgp.Program(["sh", "-c", script], workdir=".")

assert tuned("job", job(orphan("job") + "echo RESULT=1")).value == 1
assert "time limit" in tuned("slow", job(orphan("slow") + "sleep 60"), trial_timeout=1).reason
paused = job("(sleep 1; kill -CONT 0) & kill -STOP $$; echo RESULT=2")
assert tuned("paused", paused).value == 2
assert tuned("worker", lambda p: os.system(orphan("worker")), n_parallel=2).value == 0
hung = tuned("hung", lambda p: os.system(orphan("hung") + "sleep 60"), trial_timeout=1)
assert "time limit" in hung.reason
assert [n for n in ("job", "slow", "worker", "hung") if not is_gone(n + ".pid")] == []

from lazygp_jax.runtime import step_keys
assert step_keys.machine()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in is for Linux")
def test_jobs_and_workers_run_and_are_tidied_up_on_macos(tmp_path):
    python = tmp_path / "python"
    start = shlex.join([sys.executable, str(ROOT / "tests/support/as_macos.py"), str(python)])
    python.write_text(f'#!/bin/sh\nexec {start} "$@"\n')
    python.chmod(0o755)
    done = subprocess.run(
        [python, "-c", ON_MACOS], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


JOIN = """
import functools, sys, jax, jaxlib._jax as xla
# Gloo would otherwise listen at whatever address this machine's name has.
xla.make_gloo_tcp_collectives = functools.partial(
    xla.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate",
    coordinator_bind_address=sys.argv[1],
)
"""


def test_one_host_asks_and_the_other_follows(tmp_path):
    section = (ROOT / "docs/parallel.md").read_text().partition("## JAX on several hosts")[2]
    [recipe] = re.findall(r"^```py\n(.*?)^```$", section, re.M | re.S)
    spy = (
        "    print('ran', repr(params['x']), epoch)\n    assert params['x'] != 0.5\n    return loss"
    )
    script = JOIN + recipe.replace("    return loss", spy)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", script, address, rank],
            cwd=tmp_path,
            env=direct | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        ran = [re.findall(r"ran (\S+) (\d+)", host.communicate(timeout=120)[0]) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0]
    trials = lgp.Study.load(tmp_path / "pod").trials
    assert ran[0] == ran[1] == [(repr(t.params["x"]), str(t.step)) for t in trials]
    assert {t.state for t in trials} == {"complete", "stopped", "failed"}
    assert len(trials) == 12 and trials[-1].origin == "model"
