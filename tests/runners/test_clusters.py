"""Studies on a real Slurm and a real Grid Engine."""

import time

import pytest

import lazygp_jax as lgp
from tests.support import cluster as clusters
from tests.support.shell import kill_group, wait_until


@pytest.fixture(scope="module", params=["slurm", "sge"])
def cluster(request):
    with clusters.running(request.param) as cluster:
        yield cluster


@pytest.fixture
def spawn(lazygp, cluster):
    lazygp.study = lazygp.folder / "100%j, a:b $HOME"
    return lambda *words: lazygp.spawn(*words, prefix=cluster.prefix, env=cluster.env)


def finished(process, status=0):
    assert process.wait(120) == status, process.log.read_text()
    return process.log.read_text()


def job_id(study, trial_id):
    return wait_until(
        lambda: study.trials[trial_id:] and study.trials[trial_id].notes.get("job_id")
    )


def test_a_study_with_cancelled_jobs_and_a_driver_restart(lazygp, cluster, spawn):
    option = {"slurm": "--sbatch=--export ALL,COLOUR=red", "sge": "--qsub=-v COLOUR=red"}
    program = lazygp.gated('echo "$COLOUR $2"; echo "RESULT=${1#*=}"')
    params = ("x:float:0:1", "s:discrete:$(touch pwned); 'a\"")
    lazygp.init(program, "--runner", cluster.kind, option[cluster.kind], params=params)
    study = lgp.Study.load(lazygp.study)
    first = spawn("run", "--n_iter=4", "--n_parallel=4")
    ids = [job_id(study, i) for i in range(4)]
    lazygp.pid_of(0), lazygp.pid_of(1)
    kill_group(first)

    cluster.cancel(ids[3])  # queued, since there are two slots
    cluster.cancel(ids[0])
    second = spawn("run", "--n_iter=2", "--n_parallel=2", "--sleep=0.3")
    wait_until(lambda: [t.state for t in study.trials].count("lost") == 2)
    assert len(study.trials) == 4, "the two jobs that remain fill both places"
    lazygp.release()
    assert "Best: trial" in finished(second)

    trials = study.trials
    assert [t.state for t in trials] == ["lost", "complete", "complete", "lost"] + ["complete"] * 2
    assert all("cancelled" in trials[i].reason for i in (0, 3))
    assert {t.params["x"] for t in trials[4:]} == {trials[i].params["x"] for i in (0, 3)}
    for trial in (t for t in trials if t.state == "complete"):
        assert trial.value == trial.params["x"]
        log = (lazygp.study / trial.notes["output"]).read_text()
        assert "red --s=$(touch pwned); 'a\"" in log
    assert not (lazygp.folder / "pwned").exists()
    queued = trials[2].notes["started"] - trials[2].created_at
    assert queued > 0.3
    assert trials[2].run_time == pytest.approx(
        trials[2].finished_at - trials[2].created_at - queued, abs=0.5
    )


def test_an_outage_and_a_requeue_fail_nothing(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(), "--runner", cluster.kind)
    study = lgp.Study.load(lazygp.study)
    driver = spawn("run", "--n_iter=1", "--sleep=0.2")
    lazygp.pid_of(0)
    (lazygp.folder / "started-0").unlink()
    cluster.requeue(job_id(study, 0))
    lazygp.pid_of(0)
    with cluster.unreachable():
        wait_until(lambda: "unreachable" in driver.log.read_text())
        other = spawn("run", "--n_iter=1", "--n_parallel=2", "--sleep=0.2")
        wait_until(lambda: len(study.trials) == 2)
        time.sleep(4)  # for the second driver's submission to fail too
        assert [t.state for t in study.trials] == ["running"] * 2
    lazygp.release()
    finished(driver), finished(other)
    assert [t.state for t in study.trials] == ["complete"] * 2


def test_refused_options_stop_the_run_and_leave_no_trial(lazygp, cluster, spawn):
    option = {"slurm": "--sbatch=-p nowhere", "sge": "--qsub=-q nowhere"}[cluster.kind]
    lazygp.init("true", "--runner", cluster.kind, option)
    said = finished(spawn("run", "--n_parallel=3"), status=1)
    assert "nowhere" in said and "Traceback" not in said
    assert lgp.Study.load(lazygp.study).trials == []


def test_clean_cancels_the_jobs(lazygp, cluster, spawn):
    lazygp.init(lazygp.gated(), "--runner", cluster.kind)
    finished(spawn("run-single"))
    lazygp.pid_of(0)
    finished(spawn("clean", "--yes"))
    wait_until(lambda: not cluster.queue())
    assert lgp.Study.load(lazygp.study).trials == []


@pytest.mark.parametrize("cluster", ["sge"], indirect=True)
def test_a_job_that_grid_engine_cannot_start_is_lost_and_removed(lazygp, cluster, spawn):
    lazygp.init("true", "--runner=sge", "--qsub=-wd /no/such/folder")
    finished(spawn("run-single", "--wait", "--sleep=0.3"), status=1)
    [trial] = lgp.Study.load(lazygp.study).trials
    assert trial.state == "lost" and "/no/such/folder" in trial.reason
    wait_until(lambda: not cluster.queue())
