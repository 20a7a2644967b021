"""`lazygp run` through outages, full disks and faulty edits, and on shared GPUs."""

import os
import subprocess

import pytest

import lazygp_jax as lgp
from tests.support.shell import ECHO_X, wait_until


def test_an_outage_stops_the_run_and_says_why(lazygp):
    lazygp.init(f'{ECHO_X}; rm "$0"')
    said = lazygp.fails("run", "--n_iter=30")
    assert "No such file" in said and "points that worked before" in said
    assert lazygp.states() == ["complete"] + ["failed"] * 7


def test_the_first_failure_of_each_kind_is_shown_and_all_are_counted(lazygp):
    lazygp.init(
        "case $LAZYGP_TRIAL in 1|2) echo one; echo KeyError: $$;; 3) echo two; echo OSError;; "
        "*) echo RESULT=1; exit;; esac; exit 1"
    )
    done = lazygp("run", "--n_iter=5")
    assert (done.err.count("  one\n"), done.err.count("  two\n")) == (1, 1)
    assert "2 complete, 3 failed" in done.out


def test_several_drivers_stop_at_the_total(lazygp):
    lazygp.init()
    drivers = [lazygp.spawn("run", "--total_trials=25", "--n_parallel=3") for _ in range(2)]
    assert [driver.wait() for driver in drivers] == [0, 0]
    assert "already has 25" in lazygp("run", "--total_trials=25").out
    assert lazygp.states() == ["complete"] * 25


@pytest.mark.parametrize(("gpus", "names"), [("0,2", ["4", "GPU-a"]), ("1,1", ["7", "7"])])
def test_each_job_gets_its_own_gpu_and_a_share_of_the_threads(lazygp, monkeypatch, gpus, names):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7,GPU-a")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    both = "until [ $(wc -l < seen) -ge 2 ]; do sleep 0.05; done"
    lazygp.init(f"echo $CUDA_VISIBLE_DEVICES $OMP_NUM_THREADS >> seen; {both}; {ECHO_X}")
    assert "There is no GPU 3" in lazygp.fails("run", "--gpus=3")
    assert "such as 0,1" in lazygp.fails("run", "--gpus=all")
    lazygp("run", f"--gpus={gpus}", "--n_iter=2", "--timeout=1m")
    seen = sorted(line.split() for line in (lazygp.folder / "seen").read_text().splitlines())
    assert [gpu for gpu, _ in seen] == names
    assert all(int(threads) <= max(1, os.cpu_count() // 2) for _, threads in seen)


@pytest.mark.parametrize("edit", ["timeout: soon", "timeout: [1]", "timeuot: 4"])
def test_a_faulty_edit_of_the_program_is_a_warning_to_a_running_study(lazygp, edit):
    lazygp.init(lazygp.gated())
    driver = lazygp.spawn("run", "--n_iter=3")
    lazygp.pid_of(0)
    lazygp.edit("timeout:", edit)
    lazygp.release()
    assert driver.wait() == 0 and driver.log.read_text().count("Going on with the earlier") == 1
    assert lazygp.states() == ["complete"] * 3
    assert "settings.yaml" in lazygp.fails("run")


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("steps", [[], ["--max_steps=2", "--stopping=none"]])
def test_a_full_disk_is_announced_and_loses_nothing(small_disk, lazygp, steps):
    lazygp.study = small_disk / "study"
    lazygp.init(lazygp.gated(f"echo RESULT=0; {ECHO_X}"), *steps)
    driver = lazygp.spawn("run", "--n_iter=4", "--n_parallel=2")
    lazygp.pid_of(0), lazygp.pid_of(1)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(2**20))
    lazygp.release()
    wait_until(lambda: "There is no room" in driver.log.read_text())
    (small_disk / "filler").unlink()
    assert driver.wait() == 0 and "room again" in driver.log.read_text()
    trials = lgp.Study.load(lazygp.study).trials
    assert [t.value for t in trials] == [t.params["x"] for t in trials] and len(trials) == 4
    assert [len(t.curve) for t in trials] == [len(steps)] * 4
